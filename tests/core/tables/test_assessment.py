import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from tests.core.toy_analysis import toy_events
from vhbb_decorr import decorrelate
from vhbb_decorr.assessment.scores import area_under_curve, assess
from vhbb_decorr.training.learning import Labelled


def draw(rng, count=2000):
    is_signal = np.arange(count) < count // 3
    return rng.normal(is_signal * 0.8), is_signal, rng.exponential(size=count)


def test_auc_is_scikit_learns_and_its_error_is_the_spread_of_repeats():
    rng = np.random.default_rng(0)
    score, is_signal, weights = draw(rng)
    tied = score.round()
    expected = roc_auc_score(is_signal, tied, sample_weight=weights)
    assert area_under_curve(tied, is_signal, weights)[0] == pytest.approx(expected, rel=1e-12)
    areas, errors = np.transpose([area_under_curve(*draw(rng)) for _ in range(300)])
    assert errors.mean() == pytest.approx(areas.std(), rel=0.12)


KINDS = {
    "continuous": lambda rng, count: rng.exponential(size=count),
    "mostly zero": lambda rng, count: rng.exponential(size=count) * (rng.uniform(size=count) < 0.04),
    "saturated": lambda rng, count: np.minimum(rng.exponential(size=count), 0.1),
    "few values": lambda rng, count: rng.integers(3, size=count),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_the_verdict_tells_an_independent_score_from_a_dependent_one(make):
    rng = np.random.default_rng(1)
    score, is_signal, weights = draw(rng, 30_000)
    values = make(rng, len(score))
    rows = Labelled({"m": values}, is_signal, weights, np.arange(len(score)))
    independent = assess(score, rows, ["m"], [], 0.4, are_yields=False)
    assert independent["verdict"]["level"] == "flat"
    assert independent["signal_efficiency"] == pytest.approx(0.4, abs=1e-3)
    assert independent["asimov_significance"] is None
    dependent = assess(score + 2 * values / values.std(), rows, ["m"], [], 0.4, are_yields=False)
    assert dependent["verdict"]["level"] == "sculpted"


def test_significance_of_a_counting_experiment_with_a_sideband():
    # All of the selected signal, 40, lies in one of two bins that each hold 10,000 of selected background.
    score = np.array([1, 0, 1, 1, 0, 0.0])
    mass = np.array([1, 1, 0, 1, 0, 1.0])
    rows = Labelled({"m": mass}, np.arange(6) < 2, np.array([40, 60, 1e4, 1e4, 5e4, 5e4]), np.arange(6))
    found = assess(score, rows, ["m"], ["m"], 0.4, are_yields=True)
    assert found["binned_significance"] == pytest.approx(0.4, rel=2e-3)
    assert found["asimov_significance"] == pytest.approx(0.4 / 2**0.5, rel=2e-3)


def test_placeholders_stay_in_the_auc_and_out_of_the_flatness():
    rng = np.random.default_rng(2)
    score, is_signal, weights = draw(rng, 20_000)
    mass = np.where(is_signal, rng.normal(125, 10, 20_000), rng.uniform(50, 200, 20_000))
    # Which rows lack a mass has much to do with the score.
    mass[(score > 0.5) & (rng.uniform(size=20_000) < 0.5)] = -999
    rows = Labelled({"m": mass}, is_signal, weights, np.arange(20_000))
    found = assess(score, rows, ["m"], [], 0.4, are_yields=False)
    assert found["verdict"]["level"] == "flat" and "could hide" in found["verdict"]["text"]
    assert found["shapes"]["m"]["edges"][0] > 49
    assert found["auc"] == area_under_curve(score, is_signal, weights)[0]


def toy(seed, size=8000):
    rng = np.random.default_rng(seed)
    label = np.arange(size) < size // 3
    mass = np.where(label, rng.normal(125, 12, size), rng.uniform(50, 200, size))
    return pd.DataFrame(
        {"label": label, "mass": mass, "bdt": rng.normal(1.5 * label) - ((mass - 125) / 100) ** 2}
    )


def test_the_folds_cancellation_flatters_no_figure():
    pulls = {"own": [], "unseen": []}
    for seed in range(20):
        own = decorrelate(toy(seed), score="bdt", folds=2, label="label", protect="mass")
        unseen = decorrelate(toy(100 + seed), model=own.model, label="label")
        assert own.results["inverse_jsd"]["mass"] <= own.results["inverse_jsd_floor"]["mass"]
        for name, found in ("own", own), ("unseen", unseen):
            spurious = found.results["spurious_signal"]["mass"]
            pulls[name].append(spurious["value"] / spurious["error"])
    assert [np.std(own) for own in pulls.values()] == pytest.approx([1, 1], abs=0.4)


def test_the_verdict_follows_the_fit_settings_of_the_config():
    table = toy_events(2000).assign(label=lambda t: (t["process"] == "VH").astype(int))
    roles = {"label": "label", "weight": "weight", "protect": "mbb", "score": "score", "folds": 2}
    fit = {"bias_tolerance": 7, "working_points": [0.3]}
    found = decorrelate(table[["label", "weight", "mbb", "score"]], config={"fit": fit}, **roles).results
    assert "where 7 is tolerated" in found["verdict"]["text"]
    assert len(found["efficiency_against_mass"]["mbb"]["curves"]) == 1
