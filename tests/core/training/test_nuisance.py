import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from vhbb_decorr import (
    AnalysisWarning,
    ConfigError,
    DecorrelatedClassifier,
    InputError,
    Model,
    TrainingData,
    TrainingSettings,
    train,
)
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.training.nuisance import CELLS, Nuisance, contrasts, is_named_like_simulation

INPUTS = ["mass", "x", "y"]


def generated(count, seed):
    """The second generator shifts y as far as the signal does, and x is the same in both."""
    rng = np.random.default_rng(seed)
    label, other = rng.random(count) < 0.4, rng.random(count) < 0.5
    columns = {"mass": np.where(label, rng.normal(125, 10, count), rng.uniform(50, 200, count))}
    columns |= {"x": rng.normal(1.0 * label), "y": rng.normal(1.2 * label + 0.8 * other)}
    return pd.DataFrame(columns | {"label": label, "generator": np.where(other, "herwig", "pythia")})


def ratios(table, score):
    """Of the generators' efficiencies, in the background and in the signal."""
    passing = pd.Series(score > np.quantile(score[table["label"]], 0.6))
    kept = passing.groupby([table["label"], table["generator"]]).mean().unstack()
    return (kept["herwig"] / kept["pythia"]).to_numpy()


def prepared(table, **more):
    more = {"inputs": INPUTS, "protect": ["mass"], "nuisance": ["generator"]} | more
    return TrainingData.from_columns(table, labels=table["label"], **more)


def test_the_score_is_independent_of_a_label_that_it_never_reads(tmp_path):
    data, new = prepared(generated(16_000, 0)), generated(100_000, 1)
    found = {}
    for lam in 0, 1e-3, 100:
        train(data, TrainingSettings(nuisance_lam=lam, split="third", steps=1000)).save(tmp_path)
        model = Model.load(tmp_path)
        score = model.score(new[INPUTS], np.arange(len(new)), unseen=True)
        found[lam] = ratios(new, score), [text for text in model.info["warnings"] if "'generator'" in text]
    assert model.columns == tuple(INPUTS) and roc_auc_score(new["label"], score) > 0.74
    assert found[100][0] == pytest.approx([1, 1], abs=0.2) and not found[100][1]
    assert (found[0][0] > [2.5, 1.5]).all() and not found[0][1]
    assert "still depends on 'generator'" in found[1e-3][1][0]
    assert set(model.info["nuisance"]["generator"]["signal"]) == {"herwig", "pythia"}


def test_the_estimator_takes_new_rows_without_the_label():
    table, new = generated(16_000, 0), generated(100_000, 1)
    columns = ["mass", "generator", "x", "y"]
    fitted = DecorrelatedClassifier("mass", nuisance="generator", steps=1000).fit(
        table[columns], table["label"]
    )
    score = fitted.score_samples(new[INPUTS])
    assert ratios(new, score) == pytest.approx([1, 1], abs=0.2)
    assert np.array_equal(score[:50], fitted.score_samples(new[columns][:50]))
    assert np.array_equal(score[:50], fitted.model_.score(new[INPUTS][:50], unseen=True))


def test_a_protected_label_of_the_simulation_is_not_read():
    table = generated(16_000, 0)
    table["generator"] = (table["generator"] == "herwig") * 1
    estimator = DecorrelatedClassifier([0, "generator"], discrete="generator", steps=20)
    with pytest.warns(AnalysisWarning) as heard:
        model = estimator.fit(table.drop(columns="label"), table["label"]).model_
    assert any("'generator' is named like a label that only simulation has" in str(w.message) for w in heard)
    assert model.protected == ("mass",) and model.info["settings"]["nuisance"] == ["generator"]
    assert np.isfinite(model.score(table[INPUTS], unseen=True)).all()


def test_another_category_that_only_the_transform_reads_is_named():
    table = generated(500, 0).assign(kind=np.arange(500) % 2)
    data = prepared(table, protect=["mass", "kind"], discrete=["kind"], nuisance=[])
    assert data.protected_names == ("mass", "kind") and "reads 'kind'" in data.remarks[0]
    assert not prepared(table, inputs=["x", "kind"], protect=["mass", "kind"], discrete=["kind"]).remarks
    names = ["isHerwig", "gen_pt", "JES", "mcChannel", "n_jets", "energy", "similarity", "era"]
    assert list(map(is_named_like_simulation, names)) == [True] * 4 + [False] * 4


@pytest.mark.parametrize("kind", ["levels", "continuous", "missing"])
def test_contrasts_see_a_dependence_on_the_label_and_none_on_the_mass(kind):
    rng, count = np.random.default_rng(0), 40_000
    rank, is_signal, weight = rng.random(count), rng.random(count) < 0.5, rng.choice([-1.0, 2, 1, 1], count)
    values = rng.normal(rank) if kind == "continuous" else 1.0 * (rng.random(count) < rank)
    given = np.where(is_signal & (kind == "missing"), np.nan, values)
    label = Nuisance.of("label", given, is_signal, False)
    columns, cells = contrasts([label], np.arange(count), weight, is_signal, rank[:, None])
    assert len(cells) == 2 * CELLS and columns[is_signal].any() == (kind != "missing")
    for cell in cells[CELLS:]:
        seen = [np.average(columns[cell].T * x[cell], 1, np.abs(weight[cell])) for x in (1 + rank, values)]
        assert np.linalg.norm(seen[0]) < 1e-6 and np.linalg.norm(seen[1]) > 0.05


def test_what_cannot_work_is_refused():
    table = generated(500, 0)
    with pytest.raises(InputError, match="never reads the nuisance 'x'"):
        prepared(table, nuisance=["x"])
    with pytest.raises(InputError, match="varies neither"):
        prepared(table.assign(generator=table["label"]))
    with pytest.raises(ConfigError, match="No penalty acts on trees"):
        train(prepared(table), TrainingSettings(trees=5))
    with pytest.raises(ConfigError, match="do not have it as one"):
        train(prepared(table, nuisance=[]), TrainingSettings(nuisance="generator"))
    with pytest.raises(ConfigError, match="never reads the nuisance 'mass'"):
        validate(TrainingSettings, {"protect": "mass", "nuisance": "mass"}, "training")
