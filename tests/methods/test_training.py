"""Every method does its job in a real training."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from vhbb_decorr import MethodError, TrainingData, TrainingSettings, check_method, train
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.training.schedule import schedule_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "method_plugin" / "vhbb_hsic.py"


def toy(protect, **more):
    """Signal differs from background in the mass m, in `kind` and in x. Only x may be used."""
    rng = np.random.default_rng(0)
    label = rng.random(45_000) < 0.4
    columns = {
        "m": rng.normal(0, np.where(label, 0.3, 1)),
        "kind": np.where(rng.random(len(label)) < np.where(label, 0.9, 0.4), 7, 3),
        "x": rng.normal(label * 1.0),
    }
    inputs = ["m", "x", *protect[1:]]
    return TrainingData.from_columns(columns, inputs=inputs, protect=protect, labels=label, **more)


def outcome(data, method, **settings):
    model = train(data, TrainingSettings(method=method, steps=700, split="third", **settings))
    (check,) = model.info["checks"]
    flatness = [found["inverse_jsd"] for found in check["flatness"].values()]
    return flatness, check["train_against_test"]["auc_test"]


def test_without_a_penalty_the_toy_is_sculpted():
    flatness, _ = outcome(toy(["m", "kind"], discrete=["kind"]), "plain")
    assert max(flatness) < 8


@pytest.mark.parametrize("method", ["disco", "quantile"])
def test_one_variable(method):
    flatness, auc = outcome(toy(["m"]), method)
    assert min(flatness) > 20
    assert auc > 0.72


@pytest.mark.parametrize(("method", "batch"), [("mind", 500), ("emax", 500), ("disco", None), ("mode", None)])
def test_a_continuous_and_a_discrete_variable(method, batch):
    flatness, auc = outcome(toy(["m", "kind"], discrete=["kind"]), method, batch_size=batch)
    assert min(flatness) > 15
    assert auc > 0.72


def test_per_process_flattens_each_background_and_not_only_their_sum():
    # The second process peaks in m and is easy to reject, so the sum is flat only with a bump in the first.
    rng = np.random.default_rng(0)
    process = rng.choice(["signal", "smooth", "peaked"], 45_000, p=[0.3, 0.45, 0.25])
    columns = {
        "m": rng.normal(0, np.where(process == "smooth", 1, 0.3)),
        "x": rng.normal(np.select([process == "signal", process == "peaked"], [1, -2])),
    }
    data = TrainingData.from_columns(
        columns, inputs=["m", "x"], protect=["m"], labels=process == "signal", processes=process
    )

    def bump(per_process):
        settings = TrainingSettings(method="mode", steps=500, split="third", per_process=per_process)
        score = train(data, settings).score(columns, data.keys)
        smooth = (process == "smooth") & np.isfinite(score)
        passing = score[smooth] > np.median(score[smooth])
        centre = np.abs(columns["m"][smooth]) < 0.3
        return passing[centre].mean() / passing[~centre].mean() - 1

    assert abs(bump(True)) < 0.7 * bump(False)


def test_mode_says_why_it_takes_one_variable_above_order_0():
    with pytest.raises(MethodError, match="one continuous variable"):
        train(toy(["m", "kind"]), TrainingSettings(method="mode", options={"mode": {"order": 1}}))


def test_disco_has_the_papers_batches():
    settings = TrainingSettings(schedule="paper")
    schedules = [schedule_for(settings, resolve("disco"), jets) for jets in (2, 3)]
    assert [(s.batch_size, s.steps) for s in schedules] == [(2000, 30_000), (5000, 30_000)]


@pytest.mark.parametrize("method", ["mind+quantile", "emax", "disco", "mode", "plain"])
def test_the_built_in_methods_pass_the_public_check(method):
    assert check_method(method) is None


def test_the_example_plugin_passes_it_too():
    assert check_method(runpy.run_path(str(EXAMPLE))["Hsic"], {"width": 0.4}) is None
