import numpy as np
import onnxruntime
import pytest
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from vhbb_decorr import (
    AnalysisWarning,
    ConfigError,
    DecorrelatedClassifier,
    InputError,
    decorrelate,
    export_onnx,
)

FEATURES = ["jets", "mass", "shape"]


# One input and one protected column, since each other count would be compiled anew.
@parametrize_with_checks([DecorrelatedClassifier(protect=0, features=-1, steps=150)])
@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")  # many checks train on noise
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def sculpting(table, score):
    """The largest gap between the mass distributions of background that passes a cut and of all of it."""
    background = table["label"] == 0
    passing = background & (score > np.quantile(score[background], 0.75))
    return ks_2samp(table["mass"][passing], table["mass"][background]).statistic


@pytest.fixture(scope="module")
def fitted(toy):
    table = toy()
    return DecorrelatedClassifier("mass", steps=400).fit(table[FEATURES], table["label"])


def test_it_separates_new_events_and_keeps_their_mass_shape(fitted, toy):
    new = toy(20_000, seed=1)
    probability = fitted.predict_proba(new[FEATURES])[:, 1]
    assert roc_auc_score(new["label"], probability) > 0.76
    assert sculpting(new, probability) < 0.05 < 0.2 < sculpting(new, new["bdt"])
    for part in np.array_split(np.argsort(probability), 5):
        assert probability[part].mean() == pytest.approx(new["label"][part].mean(), abs=0.05)


def test_its_model_can_be_saved_applied_and_exported(fitted, toy, tmp_path):
    new = toy(500, seed=2)
    score = fitted.score_samples(new[FEATURES])
    fitted.model_.save(tmp_path)
    np.testing.assert_array_equal(decorrelate(new, model=tmp_path).scores, score)
    export_onnx(fitted.model_, tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(str(tmp_path / "m.onnx"))
    (exported,) = session.run(["score"], {name: new[name].to_numpy(float) for name in FEATURES})
    np.testing.assert_allclose(exported, score, atol=1e-4, rtol=0)


def test_in_a_pipeline_weights_decide_which_background_is_kept_flat(toy):
    table, other, new = toy(), toy(seed=3), toy(20_000, seed=1)
    # Half of the rows are wrong, and the same rows with negative weight cancel them.
    other["shape"] += other["mass"] / 30
    X = np.concatenate([part[FEATURES] for part in (table, other, other)])
    y = np.concatenate([part["label"] for part in (table, other, other)])
    pipeline = make_pipeline(StandardScaler(), DecorrelatedClassifier(1, steps=400))
    pipeline.fit(X, y, decorrelatedclassifier__sample_weight=np.repeat([1, 5, -5], len(table)))
    # Trainings give 0.04 to 0.06, and 0.49 if the signs are ignored.
    assert sculpting(new, pipeline.decision_function(new[FEATURES].to_numpy())) < 0.1


def test_names_pass_through_a_pipeline_that_keeps_them(toy):
    table = toy()
    pipeline = make_pipeline(StandardScaler(), DecorrelatedClassifier("mass", steps=400, folds=2))
    with pytest.raises(ConfigError, match="set_output"):
        pipeline.fit(table[FEATURES], table["label"])
    pipeline.set_output(transform="pandas").fit(table[FEATURES], table["label"])
    assert pipeline[-1].model_.protected == ("mass",)
    assert all(check["held_out"] for check in pipeline[-1].model_.info["checks"])
    assert pipeline[-1].model_.info["settings"]["paired"]


def test_protecting_nothing_is_not_silent(toy):
    table = toy()
    with pytest.warns(AnalysisWarning, match="No column is protected"):
        plain = DecorrelatedClassifier(steps=400).fit(table[FEATURES], table["label"])
    assert sculpting(table, plain.score_samples(table[FEATURES])) > 0.2


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"protect": "Mass"}, "Did you mean 'mass'"),
        ({"protect": [3]}, "not the position of one of 3"),
        ({"protect": [True, False, False]}, "not the position"),
        ({"protect": 1, "settings": {"hiden": (4,)}}, "Did you mean 'hidden'"),
        ({"protect": 1, "settings": {"seed": 1}}, "own parameters"),
        ({"protect": 1, "lam": -1}, "lam"),
    ],
)
def test_mistaken_parameters(toy, parameters, message):
    table = toy(50)
    with pytest.raises(ConfigError, match=message):
        DecorrelatedClassifier(**parameters).fit(table[FEATURES], table["label"])


def test_a_gap_is_named(toy):
    table = toy(50)
    table.loc[7, "shape"] = np.nan
    with pytest.raises(InputError, match=r"'shape' is missing .* row 7"):
        DecorrelatedClassifier("mass").fit(table[FEATURES], table["label"])


def test_placeholders_are_told_and_other_units_refused(toy):
    table = toy(2000)
    X = table[["mass", "shape"]].assign(shape=table["shape"].mask(table.index % 10 == 0, -999))
    with pytest.warns(AnalysisWarning) as caught:
        fitted = DecorrelatedClassifier("mass", method="quantile", steps=50).fit(X, table["label"])
    assert any("'shape'" in str(own.message) and "-999" in str(own.message) for own in caught)
    assert np.isfinite(fitted.score_samples(X)).all()
    with pytest.raises(InputError, match="other units"):
        fitted.predict(X.assign(mass=1000 * X["mass"]))
    with pytest.raises(InputError, match="NaN"):
        fitted.predict(X.assign(shape=X["shape"].mask(X.index == 3)))


@pytest.mark.parametrize(("signal", "other"), [("Higgs", "QCD"), ("Signal", "background")])
def test_words_that_may_sort_the_wrong_way_round_are_told(toy, signal, other):
    table = toy()
    with pytest.warns(AnalysisWarning, match=f"made flat on '{signal}'.* y == '{signal}'"):
        DecorrelatedClassifier("mass", steps=400).fit(
            table[FEATURES], np.where(table["label"], signal, other)
        )


@pytest.mark.filterwarnings("ignore:The network is overtrained")
def test_overfitting_a_small_table_leaves_little_bump_under_the_peak():
    def draw(count, seed):
        rng = np.random.default_rng(seed)
        y = rng.random(count) < 0.5
        mass = np.where(y, rng.normal(125, 10, count), 40 + rng.exponential(80, count))
        X = rng.normal(size=(count, 8)) + y[:, None] * np.linspace(0, 0.6, 8)
        return np.column_stack([X[:, 0] + mass / 100, X[:, 1:], mass]), y

    (X, y), ratios = draw(50_000, 99), []
    for seed in range(3):
        with pytest.warns(AnalysisWarning, match="only 1... effective background rows"):
            score = DecorrelatedClassifier(-1).fit(*draw(3000, seed)).score_samples(X)
        passes = score[~y] > np.quantile(score[y], 0.6)
        ratios.append(passes[np.abs(X[~y, -1] - 125) < 15].mean() / passes.mean())
    assert np.mean(ratios) < 1.45  # 2.3 if the transform is not calibrated


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_candidates_of_one_event_share_a_fold(toy):
    table = toy(600).assign(eventNumber=np.arange(600)).loc[np.repeat(np.arange(600), 3)]
    table["mass"] += np.tile([0, 0.1, 0.2], 600)
    rows = table[[*FEATURES, "eventNumber"]]
    model = DecorrelatedClassifier("mass", steps=20, folds=2).fit(rows, table["label"]).model_
    assert model.inputs == tuple(FEATURES) and not np.ptp(model.fold(rows).reshape(-1, 3), axis=1).any()
