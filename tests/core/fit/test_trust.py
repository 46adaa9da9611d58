"""What is quoted, what is withheld, and whether the errors cover what a sample cannot tell."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

from benchmarks.calibration.trials import trial
from tests.core.toy_analysis import stock_significance, warned
from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood, bare_workspace, modifier
from vhbb_decorr.engine.limits import Exclusion
from vhbb_decorr.engine.toys import events_under_signal, toy_significance
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA

EDGES = list(range(30, 211, 10))
CATEGORIES = {
    "Regions": [
        {"Name": f"c{c}", "Filter": f"category == {c}", "Variable": "mbb", "Binning": EDGES} for c in range(3)
    ]
}
INCLUSIVE = {"Regions": [{"Name": "all", "Variable": "mbb", "Binning": EDGES}]}


def events(process, count, total=None, peak=None, shift=0.0, bump=0.0, seed=0):
    """A Gaussian `peak` or a falling spectrum. The score is independent of the mass but for a `bump` at 120."""
    rng = np.random.default_rng([seed, count, len(process)])
    mass = rng.normal(peak, 8, count) if peak else 30 - 90 * np.log1p(rng.random(count) * np.expm1(-2))
    score = rng.normal(shift, 1, count) + bump * np.exp(-0.5 * ((mass - 120) / 6) ** 2)
    columns = {"mbb": mass, "score": score, "category": np.digitize(score, [1, 2]), "n_jets": 2}
    return pd.DataFrame(columns).assign(process=process, weight=(total or count) / count)


def joined(*tables):
    return pd.concat(tables, ignore_index=True)


def signal(total=100, shift=1.5):
    return events("VH", 4000, total, peak=120, shift=shift)


def objections(entry):
    kinds = [doubt["kind"] for doubt in entry["trust"]["doubts"] if doubt["withholds"]]
    assert entry["trust"]["quoted"] == (not kinds)
    if kinds and entry["observed"]:
        assert entry["observed"]["significance"] is None and warned(entry, "No significance is quoted")
    return kinds


def test_a_sample_of_sidebands_knows_nothing_under_the_peak(fit):
    data = events(DATA, 20_000, bump=1)
    sidebands = data[~data["mbb"].between(100, 140)].assign(process="sidebands")
    table = joined(signal(), sidebands, data)

    entry = fit(table, CATEGORIES, settings={"limit": True}, unblind=True)
    assert objections(entry)[0] == "gap" and entry["trust"]["withheld"]["significance"] > 10
    assert entry["observed"]["signal_strength"] is None and entry["limit"]["observed"] is None
    entry = fit(table, CATEGORIES, settings={"background": "smooth"}, unblind=True)
    assert objections(entry)[0] == "unchecked" and entry["closure"] is None
    assert (
        entry["verdict"]["level"] == "unknown" and "could not look under the peak" in entry["verdict"]["text"]
    )
    entry = fit(table, INCLUSIVE, settings={"background": "smooth"}, unblind=True)
    assert objections(entry) == [] and entry["observed"]["significance"] < 2
    with pytest.raises(ConfigError, match="has events under the signal"):
        fit(table, CATEGORIES, settings={"background": "pooled"})


@pytest.mark.parametrize("background", ["simulation", "data"])
def test_a_few_simulated_events_under_the_peak_support_no_significance(fit, background):
    entry = fit(
        joined(signal(shift=2.5), events("Z", 300, 5000)), CATEGORIES, settings={"background": background}
    )
    assert objections(entry) == ["thin"] and entry["verdict"]["level"] == "unknown"
    entry = fit(
        joined(signal(shift=2.5), events("Z", 100_000, 5000)), CATEGORIES, settings={"background": background}
    )
    assert objections(entry) == [] and entry["verdict"]["level"] == "flat"


def test_templates_that_lack_their_large_weights_just_under_the_peak_are_thin(fit):
    background = events("Z", 80_000, 14_000)
    background.loc[::200, "weight"] *= 100
    table = joined(signal(), background.assign(category=background["category"].clip(upper=1)))
    assert objections(fit(table, CATEGORIES)) == []
    lucky = table.query("not (weight > 1 and category == 1 and 110 < mbb < 130)")
    assert objections(fit(lucky, CATEGORIES)) == ["thin"]


def test_the_closure_grows_with_a_background_that_is_larger_than_its_simulation(fit):
    table, settings = joined(signal(), events("Z", 20_000, 2000)), {"background": "data"}
    usual, larger = (
        fit(joined(table, events(DATA, n)), CATEGORIES, settings=settings)["closure"] for n in (2000, 50_000)
    )
    assert larger["error"] == pytest.approx(25 * usual["error"], rel=0.03)
    assert larger["bound"] == pytest.approx(5 * usual["bound"], rel=0.03)


def test_a_signal_cannot_cancel_against_the_closure_to_absorb_a_misfit(fit):
    data = events(DATA, 300_000)
    data["weight"] = 1 + 0.3 * (data["category"] == 2) * np.cos(np.pi * (data["mbb"] // 10))
    table = joined(events("VH", 300, 2000, peak=120, shift=1.5), events("Z", 5000, 300_000), data)
    entry = fit(table, CATEGORIES, settings={"background": "data"}, unblind=True)
    found = entry["trust"]["withheld"] or entry["observed"]
    assert found["significance"] < 2 and "bound" not in objections(entry)


def test_a_parameter_on_its_bound_and_a_bad_fit_withhold_the_significance(fit):
    table = joined(signal(), events("Z", 50_000, 5000), events(DATA, 7000))
    factors = [{"Name": "mu", "Samples": "VH"}, {"Name": "z", "Samples": "Z", "Bounds": [0.9, 1.1]}]
    assert "bound" in objections(fit(table, CATEGORIES | {"NormFactors": factors}, unblind=True))
    assert objections(fit(table, CATEGORIES, unblind=True)) == []
    assert objections(
        fit(table.query("process != 'data' or not 60 < mbb < 66"), CATEGORIES, unblind=True)
    ) == ["misfit"]


@pytest.mark.parametrize(("peak", "factors"), [(120, []), (95, ["VH", "B", "Z"])])
def test_a_second_peak_keeps_its_template_and_is_not_taken_for_the_signal(fit, peak, factors):
    data = joined(events(DATA, 8000), events(DATA, 700, peak=peak, shift=0.5))
    table = joined(signal(shift=2.5), events("B", 5000, 100, peak, 0.5), events("Z", 60_000, 8000), data)
    blocks = CATEGORIES | (
        {"NormFactors": [{"Name": f"mu_{name}", "Samples": name} for name in factors]} if factors else {}
    )
    entry = fit(table, blocks, settings={"background": "data"}, unblind=True)
    assert entry["background_model"]["templates"] == ["B"] and warned(entry, "B peaks in the mass")
    assert entry["observed"]["significance"] < 2 and warned(entry, "mu_Z have no effect") == bool(factors)


def test_rows_of_one_event_that_fall_together_are_not_counted_as_independent(fit):
    table = joined(signal(), events("Z", 20_000, 3000))
    twins = table.assign(event=np.arange(len(table)))
    assert objections(fit(joined(twins, twins), CATEGORIES)) == ["candidates"]
    assert objections(fit(table.assign(event=np.arange(len(table)) // 2), CATEGORIES)) == []


def test_a_category_without_data_counts_against_the_signal(fit):
    data, limits = events(DATA, 70).query("category < 2"), []
    far = events(DATA, 1).assign(mbb=200.0, category=2)
    for seen in (data, joined(data, far)):
        settings = {"background": "data", "closure": 0.01, "limit": True, "toys": 1000}
        limits.append(
            fit(joined(signal(6, shift=3), seen), CATEGORIES, settings=settings, unblind=True)["limit"]
        )
    assert limits[0]["observed"] == pytest.approx(limits[1]["observed"], rel=0.25)
    assert (
        limits[0]["method"] == "toys"
        and 6 * min(limits[0]["expected"]) > 2.7 > 6 * limits[0]["asymptotic"]["expected"][0]
    )


def counting(background, seen):
    samples = [
        {"name": "s", "data": [1.0], "modifiers": [modifier("mu", "normfactor")]},
        {"name": "b", "data": [background], "modifiers": []},
    ]
    likelihood = Likelihood.of(bare_workspace({"bin": samples}, "mu", [{"name": "mu", "bounds": [[0, 100]]}]))
    return Fit.of(likelihood, np.array([float(seen)]))


@pytest.mark.parametrize(("background", "seen"), [(0.05, 1), (0.5, 4), (0.1, 7), (3, 9)])
def test_toys_give_the_exact_significance_of_a_counting_experiment_far_into_the_tail(background, seen):
    found = counting(background, seen)
    assert events_under_signal(found) == pytest.approx(background)
    assert toy_significance(found, 4000) == pytest.approx(
        norm.isf(poisson.sf(seen - 1, background)), abs=0.04
    )


@pytest.mark.parametrize(
    ("background", "seen", "exact"), [(0.01, 0, 2.996), (3, 0, 2.996), (1, 2, 5.41), (3, 3, 5.40)]
)
def test_toys_give_the_exact_limit_of_a_counting_experiment(background, seen, exact):
    assert poisson.cdf(seen, exact + background) / poisson.cdf(seen, background) == pytest.approx(
        0.05, abs=1e-3
    )
    found = counting(background, seen)
    exclusion = Exclusion(found.likelihood, found.data)
    assert exclusion.toy_limits(exclusion.asymptotic_limits(), 4000).limits[0] == pytest.approx(
        exact, rel=0.04
    )


def test_a_smooth_background_needs_only_a_signal_and_data(fit):
    table, settings = (
        joined(signal(400), events(DATA, 20_000), events(DATA, 400, peak=120)),
        {"background": "smooth"},
    )
    entry = fit(table, INCLUSIVE, settings=settings, unblind=True)
    found, workspace = entry["observed"], fit.folder / "workspace_mcstat.json"
    assert objections(entry) == [] and entry["verdict"] is None
    assert found["signal_strength"] == pytest.approx(1, abs=2.5 * found["signal_strength_uncertainty"])
    assert stock_significance(workspace, asimov=False) == pytest.approx(found["significance"], abs=0.01)

    blinded = [
        fit(rows, INCLUSIVE, settings=settings)
        for rows in (table, table.query("process == 'VH' or not 81 < mbb < 149"))
    ]
    assert blinded[0] == blinded[1] and blinded[0]["observed"] is None
    assert blinded[0]["asimov_significance"] == pytest.approx(entry["asimov_significance"], rel=0.25)


def test_a_strong_signals_tails_are_not_blamed_on_the_score(fit):
    def sample(process, count, weight, peak=None):
        rows = events(process, count, count * weight, peak, shift=2.0 * bool(peak))
        return rows.assign(mbb=120 + 2 * (rows["mbb"] - 120)) if peak else rows

    simulated = joined(sample("VH", 8000, 0.5, 120), sample("Z", 20_000, 0.5))
    table = joined(simulated, sample(DATA, 4000, 1, 120), sample(DATA, 10_000, 1))
    entry = fit(table, CATEGORIES, settings={"blind": (95, 145)})
    assert (
        entry["sideband_flatness"]
        and not warned(entry, "not flat in the data")
        and not warned(entry, "differ in shape")
    )
    assert warned(entry, "That fit has no signal, whose tails")
    alone = fit(
        table.query("process != 'Z'"),
        CATEGORIES,
        settings={"background": "data", "blind": None},
        unblind=True,
    )
    assert alone["verdict"]["level"] == "unknown"


@pytest.mark.parametrize("scenario", ["a wide peak", "thin templates", "smooth, no classifier"])
def test_a_quick_part_of_the_calibration(scenario):
    found = pd.DataFrame([trial(scenario, seed, 40) for seed in range(5)]).sum()
    assert found["quoted"] > 150
    # At the rates that are promised, chance would break these bounds less than once in a hundred.
    assert found["above_2"] <= poisson.isf(0.01, 0.04 * found["quoted"])
    assert found["above_3"] <= poisson.isf(0.01, 0.006 * found["quoted"])
    assert found["limits"] - found["covered"] <= poisson.isf(0.01, 0.07 * found["limits"])
