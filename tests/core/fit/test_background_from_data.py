"""The fits `data` and `pooled`, on events whose score is independent of the mass."""

import json

import numpy as np
import pandas as pd
import pyhf
import pytest

from tests.core.toy_analysis import (
    EDGES,
    run_stock,
    stock_model,
    stock_significance,
    toy_events,
    varied,
    warned,
    with_data,
)
from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA

REGIONS = {
    "Regions": [
        {"Name": name, "Filter": f"category == {category}", "Variable": "mbb", "Binning": EDGES}
        for name, category in (("tight", 2), ("loose", 1))
    ]
}
FINER = {"Regions": [region | {"Binning": list(range(30, 211, 10))} for region in REGIONS["Regions"]]}


@pytest.fixture(scope="module")
def table():
    return toy_events(8000)


def stored(tmp_path, name="workspace.json"):
    return json.loads((tmp_path / "fit" / name).read_text())


def asimov_data(table, change=1.0):
    """The table with data that equal it, but for a factor on the background."""
    weight = table["weight"] * np.where(table["process"] == "VH", 1, change)
    return pd.concat([table, table.assign(process=DATA, weight=weight)], ignore_index=True)


@pytest.mark.parametrize("background", ["data", "pooled"])
def test_stock_tools_give_our_numbers_with_the_keys_of_any_fit(fit, table, tmp_path, background):
    usual = fit(table, REGIONS)
    entry = fit(table, REGIONS, settings={"background": background})
    assert entry.keys() == usual.keys() and entry["warnings"] == []
    assert list(entry["inverse_jsd"]) == list(entry["region_significance"]) == ["rest", "loose", "tight"]
    observed = sum(sum(own["data"]) for own in stored(tmp_path)["observations"] if "__" not in own["name"])
    assert observed == pytest.approx(table["weight"].sum(), rel=1e-3)
    assert stock_significance(stored(tmp_path)) == pytest.approx(entry["asimov_significance"], rel=2e-3)

    # Closure is a spurious signal, so it adds to the error of μ in quadrature.
    size = entry["background_model"]["closure_uncertainty"]
    assert size == pytest.approx(np.hypot(entry["closure"]["value"], entry["closure"]["error"]))
    expected = np.hypot(entry["signal_strength_uncertainty_mcstat"], size)
    assert entry["signal_strength_uncertainty_systematics"] == pytest.approx(expected, rel=0.01)
    quiet = Likelihood.of(stored(tmp_path))
    without_signal = Fit.of(quiet, quiet.expected(quiet.nominal(1e-3)))
    assert entry["closure"]["fit_error"] == pytest.approx(without_signal.uncertainty, rel=0.01)

    pdf, data = stock_model(stored(tmp_path, "workspace_systematics.json"))
    ours, rng = Likelihood.of(stored(tmp_path, "workspace_systematics.json")), np.random.default_rng(0)
    point = np.array(pdf.config.suggested_init()) + rng.normal(0, 0.05, pdf.config.npars)
    assert ours.expected(point) == pytest.approx(pdf.expected_data(point))
    step = 1e-6 * rng.normal(size=len(point))
    change = ours.deviance(point + step, np.array(data)) - ours.deviance(point - step, np.array(data))
    assert 2 * ours.derivatives(point, np.array(data))[0] @ step == pytest.approx(change, rel=1e-4)


def test_the_pyhf_command_finds_our_observed_strength(fit, table, tmp_path):
    switches = dict.fromkeys(["pulls", "ranking", "limit", "postfit"], True)
    entry = fit(with_data(table, 2.0), REGIONS, settings={"background": "data"} | switches, unblind=True)
    found = json.loads(run_stock(tmp_path / "fit", "pyhf", "fit", "workspace_systematics.json").stdout)
    assert found["mle_parameters"]["mu"][0] == pytest.approx(entry["observed"]["signal_strength"], abs=0.02)
    assert entry["ranking"][0]["name"] == "closure" and entry["pulls"]["closure"]["uncertainty"] > 0.9
    assert entry["limit"]["observed"] > entry["observed"]["signal_strength"]
    assert {"figures/postfit_tight.png", "figures/ranking.png", "figures/pulls.png"} <= set(entry["figures"])
    assert entry["background_model"]["f_test"]["on"] == "data"


def test_a_bump_in_the_data_fools_the_templates_and_not_this_fit(fit, table):
    bump = 1 + 0.3 * np.exp(-0.5 * ((table["mbb"] - 118) / 15) ** 2)

    def strength(change, background):
        entry = fit(asimov_data(table, change), REGIONS, settings={"background": background}, unblind=True)
        return entry["observed"]["signal_strength"]

    assert strength(bump, "simulation") > 1.5
    usual = strength(1.0, "data")
    assert strength(bump, "data") == pytest.approx(usual, abs=0.05)
    # pyhf's own bound on a shapefactor is 10.
    entry = fit(asimov_data(table, 30.0), REGIONS, settings={"background": "data"}, unblind=True)
    assert not warned(entry, "bound") and abs(entry["observed"]["significance"]) < 3


def test_a_sculpted_bump_is_no_sensitivity_and_is_loudly_refused(fit, table):
    flat = fit(table, FINER, settings={"background": "data"})
    peaked = np.where(table["process"] == "VH", 0, 0.4 * np.exp(-(((table["mbb"] - 118) / 25) ** 2)))
    sculpted = table.assign(category=np.digitize(table["score"] + peaked, [0.3, 0.6]))
    entry = fit(sculpted, FINER, settings={"background": "data"}, expect_flat=False)
    assert entry["warnings"][0].startswith("DO NOT TRUST") and entry["closure"]["value"] > 3
    assert entry["asimov_significance"] < flat["asimov_significance"]
    assert entry["asimov_significance_systematics"] < 0.5
    assert entry["background_model"]["f_test"]["advised_order"] >= 2 and warned(entry, "F-test")


def test_order_0_in_two_bins_is_abcd(fit):
    # With the signal in A alone, the background there is B · C / D.
    cells = [
        ("VH", 1, 120, 30),
        ("Z", 1, 120, 100),
        ("Z", 1, 50, 400),
        ("Z", 0, 120, 1000),
        ("Z", 0, 50, 4000),
    ]
    table = pd.DataFrame(cells * 100, columns=["process", "category", "mbb", "weight"]).assign(n_jets=2)
    table["weight"] /= 100
    blocks = {
        "Regions": [{"Name": "a", "Filter": "category == 1", "Variable": "mbb", "Binning": [0, 90, 200]}]
    }
    entry = fit(table, blocks, settings={"background": "data", "transfer_order": 0})
    error = np.sqrt(130 + 100**2 * (1 / 400 + 1 / 1000 + 1 / 4000)) / 30
    assert entry["signal_strength_uncertainty"] == pytest.approx(error, rel=1e-3)
    with pytest.raises(ConfigError, match="--transfer-order 0"):
        fit(table, blocks, settings={"background": "data"})


def test_a_peaking_background_keeps_its_template_and_its_systematics(fit, table, tmp_path):
    peak = table[table["process"] == "VH"].assign(process="VZ", mbb=lambda t: t["mbb"] - 35, weight=0.15)
    table, options = varied(pd.concat([table, peak], ignore_index=True))
    assert abs(fit(table, REGIONS, settings={"background": "data"})["closure"]["value"]) > 0.5
    entry = fit(table, REGIONS, settings={"background": "data", "keep_templates": "VZ"}, **options)
    assert abs(entry["closure"]["value"]) < 3 * entry["closure"]["error"]
    samples = stored(tmp_path, "workspace_systematics.json")["channels"][0]["samples"]
    modifiers = {sample["name"]: {own["name"] for own in sample["modifiers"]} for sample in samples}
    assert {"norm_VZ", "jes", "lumi"} <= modifiers["VZ"] and modifiers["background"] == {"spectrum_rest"}
    with pytest.raises(ConfigError, match="'vz' is not a selected background"):
        fit(table, REGIONS, settings={"background": "data", "keep_templates": "vz"})


@pytest.mark.parametrize("simulated", [True, False])
def test_nothing_that_is_written_depends_on_the_window(fit, table, tmp_path, simulated):
    events = with_data(table)
    events = events if simulated else events[events["process"].isin(["VH", DATA])]
    inside = events[(events["process"] == DATA) & events["mbb"].between(81, 149)]
    written = []
    for own in (events, pd.concat([events, inside[inside["category"] == 2]], ignore_index=True)):
        entry = fit(own, REGIONS, settings={"background": "data"})
        files = {path.name: path.read_text() for path in (tmp_path / "fit").rglob("*.json")}
        written.append((entry, files))
    assert written[0] == written[1] and entry["blinded"] and entry["observed"] is None


def test_a_signal_and_data_are_enough(fit, table):
    usual = fit(table, REGIONS, settings={"background": "data"})
    events = asimov_data(table).query("process in ['VH', 'data']")
    blinded = fit(events, FINER, settings={"background": "data"})
    assert blinded.keys() == usual.keys() and warned(blinded, "No closure") and warned(blinded, "sidebands")
    assert blinded["asimov_significance_systematics"] is None and blinded["verdict"]["level"] == "unknown"
    opened = fit(events, FINER, settings={"background": "data", "closure": 0.2}, unblind=True)
    assert blinded["asimov_significance"] == pytest.approx(opened["asimov_significance"], rel=0.05)
    assert opened["observed"]["signal_strength"] == pytest.approx(1 + usual["closure"]["value"], abs=0.1)
    assert opened["asimov_significance_systematics"] < opened["asimov_significance"]
    with pytest.raises(ConfigError, match=r"fit\.blind"):
        fit(events, FINER, settings={"background": "data", "blind": None})


@pytest.mark.parametrize("background", ["simulation", "data"])
def test_the_range_of_mu_follows_the_data_and_an_injection(fit, table, background):
    signal = table[table["process"] == "VH"].assign(process=DATA, weight=lambda t: 29 * t["weight"])
    events, settings = pd.concat([asimov_data(table), signal]), {"background": background}
    entry = fit(events, REGIONS, settings=settings, unblind=True)
    assert entry["observed"]["signal_strength"] == pytest.approx(30, abs=0.3)
    entry = fit(table, REGIONS, settings=settings | {"inject": 50, "injection_toys": 0})
    assert entry["injection"][0]["signal_strength"] == pytest.approx(50, abs=0.3)


@pytest.mark.parametrize("background", ["data", "pooled"])
def test_a_signal_far_above_the_background_is_fitted(fit, table, background):
    strong = table.assign(weight=table["weight"] * np.where(table["process"] == "VH", 1e4, 1))
    entry = fit(strong, REGIONS, settings={"background": background})
    # Without signal the free background takes its shape, so far less is left than the binned figure.
    assert 20 < entry["asimov_significance"] < entry["binned_significance"] / 10


def test_a_limit_is_set_where_a_bin_is_empty_in_all_categories(fit):
    table = toy_events(4000)
    few = with_data(table.assign(weight=table["weight"] * np.where(table["process"] == "VH", 0.03, 0.005)))
    entry = fit(few, REGIONS, settings={"background": "data", "limit": True}, unblind=True)
    assert entry["limit"]["expected"][0] < entry["limit"]["observed"] < entry["limit"]["expected"][-1]


def test_a_configs_samples_are_weighed_but_cannot_be_filtered(fit, table):
    signal, z, top = ({"Name": name, "Weight": "weight"} for name in ("VH", "Zjets", "ttbar"))
    settings, cut = {"background": "data"}, "met > 160"
    entry = fit(
        table, REGIONS | {"Samples": [signal, z, top | {"Weight": f"weight * ({cut})"}]}, settings=settings
    )
    same = fit(table.query(f"process != 'ttbar' or {cut}"), REGIONS, settings=settings)
    assert (
        entry["asimov_significance"] == pytest.approx(same["asimov_significance"]) and not entry["warnings"]
    )
    with pytest.raises(ConfigError, match="in every category"):
        fit(table, REGIONS | {"Samples": [signal, z, top | {"Filter": cut}]}, settings=settings)


def test_a_known_background_under_the_peak_is_known_to_the_closure_too(fit, table):
    twin = table[table["process"] == "VH"].assign(process="H", weight=lambda t: t["weight"] / 10)
    settings = {"background": "data", "keep_templates": "H", "fixed_normalisations": "H"}
    entry = fit(pd.concat([table, twin], ignore_index=True), REGIONS, settings=settings)
    alone = fit(table, REGIONS, settings={"background": "data"})
    assert entry["closure"] == pytest.approx(alone["closure"], rel=0.03, abs=0.005)
    key = "asimov_significance_systematics"
    assert entry[key] == pytest.approx(alone[key], rel=0.03) and warned(
        entry, "Only the fit with systematics"
    )


@pytest.mark.parametrize("background", ["data", "pooled"])
def test_the_closure_is_what_stock_pyhf_finds_in_the_background_alone(fit, table, tmp_path, background):
    factors = {"NormFactors": [{"Name": "mu", "Samples": "VH", "Bounds": [-5, 5]}]}
    events = pd.concat([table, table[table["process"] != "VH"].assign(process=DATA)], ignore_index=True)
    entry = fit(events, REGIONS | factors, settings={"background": background}, unblind=True)
    pdf, data = stock_model(stored(tmp_path), asimov=False)
    stock = pyhf.infer.mle.fit(data, pdf, tolerance=1e-10)[pdf.config.poi_index]
    assert entry["closure"]["value"] == pytest.approx(stock, abs=0.005)
