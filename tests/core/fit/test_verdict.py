from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.core.toy_analysis import (
    regions,
    toy_events,
    warned,
)
from vhbb_decorr.assessment.region_flatness import assess_regions
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.backgrounds.closure import closure
from vhbb_decorr.fit.backgrounds.transfer import panel_of_events
from vhbb_decorr.statistics.sculpting import TransformNoise
from vhbb_decorr.statistics.transfer import bernstein
from vhbb_decorr.templates.event_stream import Events


def judge(table, **settings):
    return assess_regions(
        Events.of(table), load_fit_config("classifier"), "VH", FitSettings(bootstrap=20, **settings)
    ).document()


def test_an_independent_score_is_called_flat_and_a_sculpting_one_loudly_not(fit):
    table = toy_events(40_000)
    entry = fit(table, "classifier")
    assert (entry["verdict"]["level"], entry["warnings"]) == ("flat", [])
    assert entry["tight_regions"] == list(entry["efficiency_against_mass"]) == ["2jet_tight", "3jet_tight"]

    near = np.exp(-(((table["mbb"] - 118) / 25) ** 2))
    for share, level in ((0.12, "residual"), (0.6, "sculpted")):
        score = (1 - share) * table["score"] + share * near
        table_now = table.assign(score=score, category=np.digitize(score, [0.2, 0.4]))
        entry = fit(table_now, "classifier")
        assert entry["verdict"]["level"] == level
        assert warned(entry, "SCULPTED") == (level == "sculpted")
        assert entry["spurious_signal"]["2jet_tight"]["value"] > 0.5
    assert not warned(fit(table_now, "classifier", expect_flat=False), "SCULPTED")


def test_a_tiny_sample_is_fitted_and_not_vouched_for(fit):
    entry = fit(toy_events(60), "classifier")
    assert entry["verdict"]["level"] == "unknown"
    assert entry["asimov_significance_mcstat"] < entry["asimov_significance"]
    assert warned(entry, "likely too high")
    assert warned(entry, "simulation is small")


def test_a_distortion_below_the_top_category_counts():
    table = toy_events(8000)
    moved = (table["category"] == 0) & (table["mbb"] > 150) & (table["score"] > 0.2)
    found = judge(table.assign(category=table["category"] + moved))
    assert found["verdict"]["level"] in ("residual", "sculpted")
    assert found["inverse_jsd"]["2jet_tight"] == judge(table)["inverse_jsd"]["2jet_tight"]


def test_flat_needs_the_bias_to_be_bounded_within_the_tolerance():
    table = toy_events(40_000)
    found = judge(table)["closure"]
    assert found["bound"] == pytest.approx((abs(found["value"]) + 2 * found["error"]) / found["fit_error"])
    # At 100 times the luminosity the fit is ten times as precise, and the simulation is not.
    richer = table.assign(weight=100 * table["weight"])
    verdict = judge(richer)["verdict"]
    assert verdict["level"] == "unknown" and verdict["bound"] == pytest.approx(10 * found["bound"], rel=1e-3)
    assert f"{verdict['bound']:.2f} times" in verdict["text"]
    assert judge(richer, bias_tolerance=10)["verdict"]["level"] == "flat"

    bump = table[table["process"] == "VH"].assign(process="Zjets", weight=lambda t: t["weight"] / 2)
    faked = judge(pd.concat([table, bump], ignore_index=True))
    assert faked["closure"]["value"] == pytest.approx(found["value"] + 0.5, abs=0.02)
    assert faked["verdict"]["level"] != "flat"


@pytest.mark.parametrize("spectrum_order", [None, 2])
def test_the_closures_error_is_its_spread_between_samples(spectrum_order):
    rng, found = np.random.default_rng(0), []
    is_signal = np.arange(6000) < 1000
    for _ in range(400):
        mass = np.where(is_signal, rng.normal(120, 12, 6000), rng.uniform(30, 210, 6000))
        category = np.where(is_signal, rng.integers(3, size=6000), rng.choice(3, 6000, p=[0.8, 0.15, 0.05]))
        weights = rng.exponential(size=6000) * np.where(is_signal, 0.1, 1)
        panel = panel_of_events(category, mass, weights, is_signal, np.linspace(30, 210, 10))
        polynomial = None if spectrum_order is None else bernstein(panel.position, spectrum_order)
        found.append(closure([replace(panel, polynomial=polynomial)]))
    pulls = [own.value / own.error for own in found]
    assert np.std(pulls) == pytest.approx(1, abs=0.12) and abs(np.mean(pulls)) < 0.25


@pytest.mark.parametrize(
    ("variable", "settings"),
    [("met", {}), ("mbb", {"control_regions": "top"}), ("met", {"background": "data"})],
)
def test_a_control_region_is_no_part_of_the_inclusive_shape(fit, variable, settings):
    table = toy_events(4000).assign(leptons=0)
    heavier = table.query("process != 'VH'").assign(leptons=1, mbb=lambda t: 1.6 * t["mbb"])
    own = regions(tight="(category == 2) & (leptons == 0)", loose="(category == 1) & (leptons == 0)")
    top = {"Name": "top", "Filter": "leptons == 1", "Variable": variable, "Binning": [150, 200, 400]}
    alone = fit(table, {"Regions": own}, settings=settings)
    both = fit(pd.concat([table, heavier], ignore_index=True), {"Regions": [*own, top]}, settings=settings)
    assert both["verdict"]["text"] == alone["verdict"]["text"]
    assert both["inverse_jsd"]["tight"] == pytest.approx(alone["inverse_jsd"]["tight"])


def test_the_closures_error_holds_the_noise_of_a_transform_once():
    events, settings = Events.of(toy_events()), FitSettings(bootstrap=20)
    events, config = events.map(lambda table: table, folds=2), load_fit_config("classifier")

    def variance(noise):
        return assess_regions(events, config, "VH", settings, lambda _: noise).closure.error ** 2

    own, of_a_ninth = (TransformNoise.across_folds(np.arange(2), 2, share) for share in (1, 9))
    found = [variance(noise) / variance(TransformNoise()) for noise in (own, of_a_ninth, TransformNoise(1))]
    assert found == pytest.approx([1, 9, 2])
