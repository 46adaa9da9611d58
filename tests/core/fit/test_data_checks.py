"""The checks before unblinding."""

import json

import cabinetry
import numpy as np
import pandas as pd
import pytest

from tests.core.toy_analysis import regions, stock_model, toy_events, varied, warned, with_data
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.checks.data_checks import check_against_data
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.templates.event_stream import Events

CONFIG, SETTINGS = load_fit_config("classifier"), FitSettings(blind=(80, 150))


def checks_of(table, settings, inputs):
    result = check_against_data(Events.of(table), CONFIG, settings, ["VH"], inputs)
    return result.model_dump(include={"data_against_simulation", "sideband_flatness"}), result.warnings


@pytest.mark.parametrize("window", [None, (0, 1e5)])
def test_a_window_that_hides_all_data_is_still_blind(window, fit, tmp_path):
    table = with_data(toy_events(300)).query("mbb > 0")
    entry = fit(table, settings={"blind": window})
    assert (entry["blinded"], entry["observed"], entry["sidebands"]) == (True, None, None)
    shown = json.loads((tmp_path / "fit" / "templates.json").read_text())["regions"]
    assert {value for region in shown.values() for value in region["data"]} == {None}


def test_the_sideband_fit_is_cabinetrys_and_finds_a_wrong_normalisation(fit, tmp_path):
    table, options = varied(with_data(toy_events()))
    table.loc[table["process"] == "Zjets", ["weight", "weight_bump_up", "weight_bump_down"]] /= 1.5
    options["systematics"] = options["systematics"][:1]
    entry = fit(table, settings={"blind": (90, 150)}, **options)
    found = entry["sidebands"]
    factor = found["pulls"]["norm_Zjets"]
    assert (
        factor["value"] == pytest.approx(1.5, abs=2 * factor["uncertainty"]) and factor["uncertainty"] < 0.15
    )
    assert [value is None for value in found["regions"]["low"]["data"]] == [0, 0, 1, 1, 1, 0]
    model, data = stock_model(tmp_path / "fit" / "workspace_sidebands.json", asimov=False)
    stock = cabinetry.fit.fit(model, data, goodness_of_fit=True, tolerance=1e-3)
    assert [own["value"] for own in found["pulls"].values()] == pytest.approx(stock.bestfit, abs=0.01)
    assert found["goodness_of_fit"]["p_value"] == pytest.approx(stock.goodness_of_fit, rel=0.01)
    assert found["pulls"]["mu"]["value"] == 0 and not warned(entry, "does not describe")
    spoilt = table.query("not (process == 'data' and mbb < 50 and met > 200)")
    assert warned(fit(spoilt, settings={"blind": (90, 150)}), "does not describe the data in the sidebands")


def test_a_control_region_is_shown_whole_unless_it_holds_the_signal(fit):
    signal, control = regions(signal="dr_bb < 1.6", control="dr_bb >= 1.6")
    table, blocks = with_data(toy_events(500)), {"Regions": [signal, control | {"Variable": "met"}]}
    entry = fit(table, blocks, settings={"control_regions": "control", "blind": None})
    assert entry["blinded"] and list(entry["sidebands"]["yields"]) == ["control"]
    assert entry["sidebands"]["yields"]["control"]["data"] == len(
        table.query("process == 'data' and dr_bb >= 1.6")
    )
    with pytest.raises(ConfigError, match="would unblind"):
        fit(table, blocks, settings={"control_regions": "signal"})
    assert warned(fit(table, blocks, settings={"blind": (140, 150)}), "Widen the window")


def independent_data(seed):
    data = toy_events(3000, seed + 1000).query("process != 'VH'")
    data = data[(data["process"] == "Zjets") | (np.random.default_rng(seed).random(len(data)) < 0.3)]
    return pd.concat([toy_events(2000, seed), data.assign(process="data", weight=1.0)], ignore_index=True)


def checked(table):
    return checks_of(table, SETTINGS, ["met", "dr_bb"])


def test_data_like_the_simulation_give_uniform_probabilities():
    found = [checked(independent_data(seed))[0] for seed in range(20)]
    for key in ("data_against_simulation", "sideband_flatness"):
        values = [row["p_value"] for entry in found for row in entry[key]]
        assert np.mean(values) == pytest.approx(0.5, abs=3 / np.sqrt(12 * len(values)))


def test_mismodelling_and_sculpting_are_found_without_a_look_into_the_window():
    table = independent_data(0)
    is_data = table["process"] == "data"
    assert checked(table)[1] == []
    assert checked(table) == checked(table[~(is_data & table["mbb"].between(80, 150))])
    (warning,) = checked(table.assign(met=table["met"] + 10 * is_data))[1]
    assert "met in" in warning and "dr_bb" not in warning
    sculpted = np.digitize(table["score"] + 0.1 * (is_data & (table["mbb"] > 150)), [0.3, 0.6])
    assert "not flat in the data's sidebands" in checked(table.assign(category=sculpted))[1][0]


def test_the_comparison_of_the_mass_leaves_the_window_empty():
    table = independent_data(0)
    entry, _ = checks_of(table, SETTINGS, ["mbb"])
    row = next(row for row in entry["data_against_simulation"] if row["variable"] == "mbb")
    gap = row["data"].index(None)
    assert row["edges"][gap : gap + 2] == [80, 150] and row["p_value"] > 0.01
    outside = table.query("process == 'data' and n_jets == 2 and not 80 <= mbb < 150")
    assert sum(filter(None, row["data"])) == len(outside)


def test_a_kept_template_alone_is_not_compared_with_the_data():
    table = independent_data(0).query("process != 'Zjets'")
    settings = SETTINGS.model_copy(update={"background": "data", "keep_templates": ("ttbar",)})
    entry, warnings = checks_of(table, settings, ["met"])
    assert entry["data_against_simulation"] is None and entry["sideband_flatness"] and not warnings


def test_a_window_in_other_units_is_refused_before_any_data_are_written(fit):
    table = with_data(toy_events(500)).assign(mbb=lambda t: 1000 * t["mbb"])
    blocks = {"Regions": [region | {"Variable": "mbb / 1000"} for region in regions()]}
    with pytest.raises(ConfigError, match="in the units of the files"):
        fit(table, blocks)
    assert not fit.folder.exists()
    shown = fit(table, blocks, settings={"blind": (90e3, 150e3)})["sidebands"]["regions"]["low"]["data"]
    assert [value is None for value in shown] == [0, 0, 1, 1, 1, 0]


def test_the_score_is_not_shown_where_the_window_misses_the_signal():
    settings = FitSettings(blind=(160, 200))
    entry, (warning,) = checks_of(independent_data(0), settings, ["mbb"])
    assert set(entry.values()) == {None} and "Widen the window" in warning
