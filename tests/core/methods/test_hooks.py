"""Reweightings, penalties that see the signal and transforms of any range, in real trainings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from tests.core.methods.textbook import FlatSignal, TextbookDdt
from tests.runs import QUICK, small_fileset, undertrained
from vhbb_decorr import (
    Analysis,
    AnalysisWarning,
    Classifier,
    ConfigError,
    DecorrelatedClassifier,
    MethodError,
    Model,
    Sample,
    TrainingData,
    TrainingSettings,
    Variable,
    check_method,
    decorrelate,
    export_onnx,
    fit_transform,
    train,
)
from vhbb_decorr.methods.recipe import resolve

TEXTBOOK = Path(__file__).with_name("textbook.py")


def toy(count=12_000, seed=0):
    """Signal lies higher in the mass m and in x."""
    rng = np.random.default_rng(seed)
    label = np.arange(count) % 2
    return pd.DataFrame({"label": label, "m": rng.normal(0.8 * label), "x": rng.normal(label)})


def trained(method, **settings):
    """The model, and new events with its scores."""
    table, fresh = toy(), toy(seed=1)
    data = TrainingData.from_columns(table, inputs=["m", "x"], protect=["m"], labels=table["label"])
    model = train(data, TrainingSettings(method=method, steps=300, hidden=(16,), split="none", **settings))
    return model, fresh.assign(score=model.score(fresh, np.arange(len(fresh)), unseen=True))


def correlation(table, label):
    own = table[table["label"] == label]
    return own["score"].corr(own["m"])


def test_planing_takes_from_the_network_what_the_mass_says():
    (_, plain), (_, planed) = trained("plain"), trained("planing")
    assert min(correlation(plain, 0), correlation(plain, 1)) > 0.45
    assert abs(correlation(planed, 0)) < 0.1
    assert roc_auc_score(planed["label"], planed["score"]) > 0.72


def test_a_model_whose_folds_follow_row_numbers_warns_when_it_is_given_event_numbers():
    model, table = trained("plain")
    with pytest.warns(AnalysisWarning, match="or else row numbers"):
        model.score(table.assign(run=1, luminosityBlock=1, event=table.index))


def test_planing_gives_both_classes_one_spectrum_with_signed_weights():
    rng, table = np.random.default_rng(0), toy(40_000)
    kind = (rng.random(len(table)) < 0.3 + 0.4 * table["label"]).to_numpy(float)
    weight = rng.choice([-1.0, 2.0], len(table), p=[0.1, 0.9]) * np.exp(0.2 * table["m"].to_numpy())
    is_signal, protected = table["label"].to_numpy() == 1, {"m": table["m"].to_numpy(), "kind": kind}
    variables = Variable("m"), Variable("kind", (0.0, 1.0))
    planed = resolve("planing").reweight(Sample(variables, protected, weight, is_signal))
    assert np.array_equal(np.sign(planed), np.sign(weight))
    for values in protected.values():
        means = [np.average(values[side], weights=planed[side]) for side in (is_signal, ~is_signal)]
        assert means[0] == pytest.approx(means[1], abs=0.01)


def test_a_finished_score_cannot_be_planed():
    table = toy(400)
    with pytest.raises(MethodError, match="no penalty or reweighting"):
        fit_transform(table["x"], table[["m"]], method="planing+quantile")
    with pytest.raises(ConfigError, match="must be a transform"):
        decorrelate(table, label="label", protect=["m"], score="x", method="planing+quantile")


def test_ddt_shifts_the_score_so_that_zero_keeps_a_fixed_share_at_every_mass():
    rng = np.random.default_rng(0)
    mass = rng.uniform(0, 3, (2, 60_000))
    score = rng.normal(5 * np.sin(2 * mass), 1 + mass)
    ddt = fit_transform(score[0], {"m": mass[0]}, method="ddt", options={"ddt": {"efficiency": 0.05}})
    found = ddt.apply(score[1], {"m": mass[1]})
    assert pd.Series(found > 0).groupby(mass[1] // 0.5).mean().to_numpy() == pytest.approx(0.05, abs=0.008)
    assert ddt.apply(score[1] + 2, {"m": mass[1]}) == pytest.approx(found + 2)


class Critic(FlatSignal):
    """The same with an adversary, which learns the slope and feels nothing of the background."""

    def adversary(self, variables, rng):
        return [np.zeros(1)]

    def penalty(self, batch, adversary):
        signal, (slope,) = batch.signal, tuple(adversary)
        centred = signal.protected[0] - signal.mean(signal.protected[0])
        return signal.mean(2 * slope * signal.standard_score() * centred - slope**2)


@pytest.mark.parametrize(("method", "settings"), [(FlatSignal, {}), (Critic, {"adversary_steps": 3})])
def test_a_plugin_flattens_the_signal(method, settings):
    _, found = trained(method, **settings)
    assert abs(correlation(found, 1)) < 0.08
    assert roc_auc_score(found["label"], found["score"]) > 0.72


def test_a_textbook_ddt_keeps_its_range_through_saving_and_onnx(tmp_path):
    model, found = trained(TextbookDdt)
    assert found["score"].min() < -20 and found["score"].max() > 20 and abs(correlation(found, 0)) < 0.05
    model.save(tmp_path)
    assert np.array_equal(Model.load(tmp_path).score(found, np.arange(len(found)), True), found["score"])
    assert export_onnx(model, tmp_path / "model.onnx") < 1e-3


@undertrained
@pytest.mark.parametrize("unit", [0.05, 30])
def test_a_textbook_ddt_gets_a_given_score_as_it_stands(unit):
    table = toy(2000).assign(tau=lambda own: 0.5 + unit * (own["x"] + own["m"]))
    flat = decorrelate(table, label="label", protect=["m"], score="tau", method=f"{TEXTBOOK}:TextbookDdt")
    held_out = flat.model.fold(table) == 0
    fitted = table[~held_out & (table["label"] == 0)]
    wanted = 100 * (table["tau"] - np.polyval(np.polyfit(fitted["m"], fitted["tau"], 1), table["m"]))
    assert flat.scores[held_out] == pytest.approx(wanted[held_out].to_numpy(), abs=1e-2 * unit)


@undertrained
def test_the_estimator_takes_a_score_of_any_range():
    table = toy(2000)
    estimator = DecorrelatedClassifier("m", method="ddt", steps=100).fit(table[["m", "x"]], table["label"])
    assert estimator.score_samples(table[["m", "x"]]).min() < 0
    assert estimator.score(table[["m", "x"]], table["label"]) > 0.62


@undertrained
def test_an_analysis_runs_on_a_score_of_any_range(reference, client, tmp_path):
    analysis = Analysis(tmp_path, QUICK, scheduler=client.scheduler.address)
    found = analysis.run(small_fileset(reference), method=TextbookDdt, categories=2, report=False)
    assert found["analyses"]["textbookddt"]["asimov_significance"] > 0
    scored = Classifier.load(tmp_path / "models/textbookddt").apply(analysis.events())
    assert scored["score"].min() < -1 and scored["score"].max() > 2
    assert set(scored["category"]) == {1, 2}


@pytest.mark.parametrize("method", ["planing+ddt", FlatSignal, f"{TEXTBOOK}:TextbookDdt"])
def test_they_pass_the_public_check(method):
    assert check_method(method) is None


def test_a_transform_is_fitted_without_the_events_whose_mass_is_a_placeholder():
    table = toy(2000)
    marked = table.assign(m=table["m"].where(table.index >= 300, -999))
    with pytest.warns(AnalysisWarning, match="300 events have a placeholder"):
        found = fit_transform(marked["x"], marked[["m"]])
    assert np.array_equal(found.table, fit_transform(table["x"][300:], table[300:][["m"]]).table)
