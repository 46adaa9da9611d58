"""Errors, goodness of fit, yields and injection, against cabinetry left to itself."""

import cabinetry
import numpy as np
import pyhf
import pytest

from tests.core.fit.test_inference import FALLING, RISING, SIGNAL, workspace
from tests.core.toy_analysis import regions, stock_model, toy_events, varied, warned, with_data
from vhbb_decorr.fit import inference
from vhbb_decorr.fit.injection import inject
from vhbb_decorr.fit.postfit import postfit
from vhbb_decorr.fit.uncertainties import goodness_of_fit, minos


def test_minos_goodness_of_fit_and_yields_equal_the_stock_ones():
    spec = workspace([SIGNAL, FALLING, RISING], np.random.default_rng(0), [330, 228, 235, 170, 139, 160])
    fit, (model, data) = inference.discovery(spec, asimov=False), stock_model(spec, asimov=False)
    stock = cabinetry.fit.fit(model, data, minos="norm0", goodness_of_fit=True, tolerance=1e-3)
    found = minos(fit, model.config.poi_index)
    assert (found["down"], found["up"]) == pytest.approx(stock.minos_uncertainty["norm0"], rel=0.01)
    assert goodness_of_fit(fit)["p_value"] == pytest.approx(stock.goodness_of_fit, rel=1e-3)
    theirs, ours = cabinetry.model_utils.prediction(model, fit_results=stock), postfit(fit)["a"]
    assert ours.values[:-1, :-1] == pytest.approx(np.array(theirs.model_yields[0]), rel=0.01)
    assert ours.errors[:, -1] == pytest.approx(theirs.total_stdev_model_channels[0], rel=0.05)


def test_on_its_bound_the_signal_strength_keeps_an_upper_error():
    fit = inference.discovery(workspace([SIGNAL, FALLING], observed=FALLING), False)
    found = minos(fit, 0)
    assert (found["down"], found["at_bound"]) == (pytest.approx(0, abs=1e-4), ["down"])
    assert found["up"] == pytest.approx(0.45, abs=0.05)


@pytest.mark.parametrize(
    "templates",
    [[SIGNAL, 10 * SIGNAL, FALLING], [SIGNAL, FALLING + SIGNAL, FALLING], [[5.0, 9], [40, 20], [10, 30]]],
    ids=["one shape", "a difference of two", "too few bins"],
)
@pytest.mark.parametrize("asimov", [True, False])
def test_an_undetermined_signal_strength_has_no_error(templates, asimov):
    observed = np.random.default_rng(0).poisson(np.sum(templates, axis=0))
    fit = inference.discovery(workspace(templates, observed=observed), asimov)
    assert (fit.uncertainty, fit.is_determined) == (None, False)


def test_backgrounds_of_one_shape_leave_the_error_of_their_sum():
    apart = inference.discovery(workspace([SIGNAL, FALLING, 0.3 * FALLING, RISING]), True)
    joined = inference.discovery(workspace([SIGNAL, 1.3 * FALLING, RISING]), True)
    assert apart.uncertainty == pytest.approx(joined.uncertainty, rel=1e-6)
    assert (apart.undetermined, apart.degrees_of_freedom) == (["norm1", "norm2"], 3)


def test_the_results_say_that_the_signal_strength_is_undetermined(fit):
    blocks = {"Regions": [regions()[0] | {"Binning": [30, 120, 210]}]}
    entry = fit(toy_events(300), blocks, settings={"pulls": True, "ranking": True})
    for key in ("uncertainty", "uncertainty_mcstat", "minos", "breakdown"):
        assert entry[f"signal_strength_{key}"] is None
    assert entry["pulls"]["mu"]["uncertainty"] is None
    assert warned(entry, "undetermined, so it has no uncertainty")


def test_the_sources_are_the_steps_between_the_three_models(fit):
    table, options = varied(toy_events())
    entry = fit(table, settings={"minos": True}, **options)
    parts = entry["signal_strength_breakdown"]
    steps = np.sqrt(np.cumsum([parts[key] ** 2 for key in ("statistics", "mc_statistics", "systematics")]))
    models = [entry[f"signal_strength_uncertainty{suffix}"] for suffix in ("", "_mcstat", "_systematics")]
    assert steps == pytest.approx(models, rel=1e-4)
    assert entry["pulls"]["lumi"]["minos"]["up"] == pytest.approx(1, abs=0.01)


def test_a_fit_that_misses_the_data_says_so(fit):
    table = with_data(toy_events())
    good = fit(table, unblind=True)
    assert good["observed"]["goodness_of_fit"]["p_value"] > 0.05 and not warned(good, "does not describe")
    found = good["postfit_yields"].values()
    assert sum(own["total"]["value"] for own in found) == pytest.approx(
        sum(own["data"] for own in found), rel=1e-4
    )
    bad = fit(table.query("not (process == 'data' and 60 < mbb < 75)"), unblind=True)
    assert warned(bad, "does not describe the collision data")


def test_expected_limits_are_those_of_data_without_signal(fit, tmp_path):
    entry = fit(toy_events(), {"Regions": regions()[1:]}, settings={"limit": True})
    model, _ = stock_model(tmp_path / "fit" / "workspace_mcstat.json")
    data = cabinetry.model_utils.asimov_data(model, poi_value=0)
    median = entry["limit"]["expected"][2]
    assert pyhf.infer.hypotest(median, data, model) == pytest.approx(0.05, abs=1e-3)


def test_injected_signal_is_found_and_a_bump_in_the_background_is_not_taken_for_none():
    spec = workspace([SIGNAL, FALLING, RISING])
    size = {"name": "size", "type": "normsys", "data": {"hi": 1.15, "lo": 1 / 1.15}}
    spec["channels"][0]["samples"][0]["modifiers"].append(size)
    asimov = inference.discovery(spec, True)
    found, warnings = inject(asimov, 3, 150)
    assert (found["signal_strength"], warnings) == (pytest.approx(3, abs=1e-3), [])
    assert found["toys"]["spread"] == pytest.approx(found["signal_strength_uncertainty"], rel=0.2)
    assert found["toys"]["coverage"] == pytest.approx(0.68, abs=0.1)
    found, warnings = inject(asimov, 0, 0, {"a": FALLING + RISING + SIGNAL})
    assert found["signal_strength"] == pytest.approx(1, abs=1e-3) and "biased" in warnings[0]
