"""Errors, goodness of fit, yields and injection, against cabinetry left to itself."""

import cabinetry
import numpy as np
import pandas as pd
import pyhf
import pytest

from tests.core.fit.test_inference import FALLING, RISING, SIGNAL, discovery, workspace
from tests.core.toy_analysis import (
    regions,
    stock_model,
    stock_significance,
    toy_events,
    varied,
    warned,
    with_data,
)
from vhbb_decorr.config.systematics import NormalisationSystematic
from vhbb_decorr.engine.fitting import goodness_of_fit, minos, postfit


def test_minos_goodness_of_fit_and_yields_equal_the_stock_ones():
    spec = workspace([SIGNAL, FALLING, RISING], np.random.default_rng(0), [330, 228, 235, 170, 139, 160])
    fit, (model, data) = discovery(spec, asimov=False), stock_model(spec, asimov=False)
    stock = cabinetry.fit.fit(model, data, minos="norm0", goodness_of_fit=True, tolerance=1e-3)
    found = minos(fit, model.config.poi_index)
    assert (found.down, found.up) == pytest.approx(stock.minos_uncertainty["norm0"], rel=0.01)
    assert goodness_of_fit(fit).p_value == pytest.approx(stock.goodness_of_fit, rel=1e-3)
    theirs, ours = cabinetry.model_utils.prediction(model, fit_results=stock), postfit(fit)["a"]
    assert ours.values[:-1, :-1] == pytest.approx(np.array(theirs.model_yields[0]), rel=0.01)
    assert ours.errors[:, -1] == pytest.approx(theirs.total_stdev_model_channels[0], rel=0.05)


def test_on_its_bound_the_signal_strength_keeps_an_upper_error():
    fit = discovery(workspace([SIGNAL, FALLING], observed=FALLING), False)
    found = minos(fit, 0)
    assert (found.down, found.at_bound) == (pytest.approx(0, abs=1e-4), ["down"])
    assert found.up == pytest.approx(0.45, abs=0.05)


@pytest.mark.parametrize(
    "templates",
    [[SIGNAL, 10 * SIGNAL, FALLING], [SIGNAL, FALLING + SIGNAL, FALLING], [[5.0, 9], [40, 20], [10, 30]]],
    ids=["one shape", "a difference of two", "too few bins"],
)
@pytest.mark.parametrize("asimov", [True, False])
def test_an_undetermined_signal_strength_has_no_error(templates, asimov):
    observed = np.random.default_rng(0).poisson(np.sum(templates, axis=0))
    fit = discovery(workspace(templates, observed=observed), asimov)
    assert (fit.uncertainty, fit.is_determined) == (None, False)


def test_backgrounds_of_one_shape_leave_the_error_of_their_sum():
    apart = discovery(workspace([SIGNAL, FALLING, 0.3 * FALLING, RISING]), True)
    joined = discovery(workspace([SIGNAL, 1.3 * FALLING, RISING]), True)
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


def test_injected_signal_is_found_and_a_bump_in_the_background_is_not_taken_for_none(fit):
    table, size = toy_events(8000), NormalisationSystematic(name="size", up=0.15, processes=("VH",))
    entry = fit(table, settings={"inject": 3, "injection_toys": 150}, systematics=[size])
    (found,) = entry["injection"]
    assert (found["signal_strength"], entry["warnings"]) == (pytest.approx(3, abs=1e-3), [])
    assert found["toys"]["spread"] == pytest.approx(found["signal_strength_uncertainty"], rel=0.2)
    assert found["toys"]["coverage"] == pytest.approx(0.68, abs=0.1)

    bump = table[table["process"] == "VH"].assign(process="Zjets")
    entry = fit(
        pd.concat([table, bump]),
        "classifier",
        settings={"background": "data", "inject": 0, "injection_toys": 0},
    )
    assert entry["injection"][0]["signal_strength"] == pytest.approx(entry["closure"]["value"], abs=0.01)
    assert entry["closure"]["value"] > 0.8 and warned(entry, "The fit is biased")


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")  # SLSQP oversteps a bound in old versions
@pytest.mark.parametrize("background", ["simulation", "data", "pooled"])
def test_every_figure_of_the_fullest_model_is_that_of_the_stock_tools(fit, background):
    table, options = varied(with_data(toy_events(4000), 1.5))
    blocks = {"Regions": [r | {"Binning": [30, 90, 110, 130, 210]} for r in regions(tight="category == 2")]}
    switches = dict.fromkeys(["pulls", "ranking", "scan", "limit"], True) | {"background": background}
    entry = fit(table, blocks, settings=switches, unblind=True, **options)
    path, observed = fit.folder / "workspace_systematics.json", entry["observed"]
    model, data = stock_model(path, asimov=False)
    assert stock_significance(path) == pytest.approx(entry["asimov_significance_systematics"], abs=0.01)
    assert stock_significance(path, asimov=False) == pytest.approx(observed["significance"], abs=0.01)

    stock = cabinetry.fit.fit(model, data, minos="mu", goodness_of_fit=True, tolerance=1e-3, strategy=2)
    for name, value, error in zip(stock.labels, stock.bestfit, stock.uncertainty, strict=True):
        assert entry["pulls"][name]["value"] == pytest.approx(value, abs=0.02 * error), name
    assert observed["signal_strength_uncertainty"] == pytest.approx(
        stock.uncertainty[model.config.poi_index], rel=0.03
    )
    interval = observed["signal_strength_minos"]
    assert (interval["down"], interval["up"]) == pytest.approx(stock.minos_uncertainty["mu"], rel=0.02)
    assert observed["goodness_of_fit"]["p_value"] == pytest.approx(stock.goodness_of_fit, rel=0.01)
    predicted = cabinetry.model_utils.prediction(model, fit_results=stock)
    for name, by_sample in zip(model.config.channels, predicted.model_yields, strict=True):
        if not name.startswith("simulated__"):
            assert entry["postfit_yields"][name]["total"]["value"] == pytest.approx(
                np.sum(by_sample), rel=1e-3
            )

    def held(name, value):
        start, fixed = stock.bestfit.tolist(), model.config.suggested_fixed()
        start[stock.labels.index(name)], fixed[stock.labels.index(name)] = value, True
        return cabinetry.fit.fit(model, data, init_pars=start, fix_pars=fixed, tolerance=1e-3)

    rise = held("mu", entry["scan"]["signal_strength"][-1]).best_twice_nll - stock.best_twice_nll
    assert entry["scan"]["twice_delta_nll"][-1] == pytest.approx(rise, abs=0.01)
    first, pulls = entry["ranking"][0], entry["pulls"]
    moved = held(first["name"], pulls[first["name"]]["value"] + pulls[first["name"]]["uncertainty"])
    assert first["postfit_up"] == pytest.approx(
        moved.bestfit[model.config.poi_index] - pulls["mu"]["value"], abs=0.01
    )
    assert pyhf.infer.hypotest(entry["limit"]["observed"], data, model) == pytest.approx(0.05, abs=2e-3)
    band = pyhf.infer.hypotest(entry["limit"]["expected"][3], data, model, return_expected_set=True)[1]
    assert band[3] == pytest.approx(0.05, abs=2e-3)
