import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.core.toy_analysis import (
    EDGES,
    regions,
    run_stock,
    stock_significance,
    toy_events,
    warned,
)
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.engine import likelihood
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.foundation.errors import ConfigError, FitError, InputError
from vhbb_decorr.pipeline.analysing import analyse
from vhbb_decorr.templates.event_stream import Events

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fit"


@pytest.mark.parametrize("name", ["cuts_atlas", "cuts_paper"])
def test_the_reference_figures(name, fit, reference_events, expected):
    entry = fit(reference_events, name)
    for found in (entry, quick_figures(Events.of(reference_events), load_fit_config(name), "VH")):
        for key, value in expected[name].items():
            assert found[key] == pytest.approx(value, rel=1e-3)
    assert entry["warnings"] == []
    assert name != "cuts_paper" or entry["asimov_significance_mcstat"] == pytest.approx(3.85, abs=0.005)


def test_the_stock_commands_give_our_number(fit, reference_events, tmp_path):
    entry = fit(reference_events, "cuts_paper")
    copy = (tmp_path / "fit").rename(tmp_path / "elsewhere")
    shutil.rmtree(copy / "histograms")
    run_stock(copy, "cabinetry", "templates", "config.yml")
    run_stock(copy, "cabinetry", "workspace", "config.yml", "new.json")
    log = run_stock(copy, "cabinetry", "significance", "new.json").stderr
    found = float(re.search(r"observed significance: (\S+)", log)[1])
    assert found == pytest.approx(entry["asimov_significance"], rel=1e-3)
    best = json.loads(run_stock(copy, "pyhf", "fit", "workspace.json").stdout)
    assert best["mle_parameters"]["mu"] == pytest.approx([1], abs=1e-3)


def test_the_written_config_is_a_fit_config(fit, tmp_path):
    table = toy_events()
    first = fit(table)
    again = fit(table, load_fit_config(tmp_path / "fit" / "config_mcstat.yml").document)
    assert again["asimov_significance_mcstat"] == pytest.approx(first["asimov_significance_mcstat"])


def test_templates_keep_their_stored_format(fit, tmp_path):
    table = pd.read_csv(FIXTURE / "events.csv")
    blocks = {"Regions": [regions(all="n_jets == 2")[0] | {"Binning": [30, 80, 150, 210]}]}
    fit(table, blocks)
    written = json.loads((tmp_path / "fit" / "templates.json").read_text())
    assert written == json.loads((FIXTURE / "templates.json").read_text())
    written["regions"]["all"]["data"] = None
    assert quick_figures(Events.of(table), load_fit_config(blocks), "VH")["templates"] == written


@pytest.mark.parametrize(
    "names", [("H→bb̄ (125.1)", "Z/γ* + jets", "Data"), ("信号", "a b", "A-b"), ("../s", "$x$", "high_Data")]
)
def test_odd_names_change_nothing(names, fit, rebuilt):
    plain = fit(toy_events())
    blocks = {"Regions": regions(**{"s.r": "met <= 200", "s r_high": "met > 200"})}
    odd = fit(toy_events(names=names), blocks, signal=names[0])
    assert odd["asimov_significance_mcstat"] == pytest.approx(plain["asimov_significance_mcstat"])
    assert list(odd["inverse_jsd"]) == ["s.r", "s r_high"]
    rebuilt()


def test_built_ins_follow_a_fileset_with_one_background(fit, rebuilt):
    assert fit(toy_events(names=("signal", "qcd")), "cuts_paper", signal="signal")["asimov_significance"] > 1
    assert [sample["name"] for sample in rebuilt()["channels"][0]["samples"]] == ["signal", "qcd"]


def test_negative_bins_empty_bins_and_empty_regions(fit, rebuilt, tmp_path):
    table = toy_events()
    table = table.query("not (process == 'ttbar' and met > 200)")
    table = table.query("not (process == 'Zjets' and met > 200 and 110 <= mbb < 130)").copy()
    table.loc[(table["process"] == "ttbar") & (table["mbb"] < 60), "weight"] *= -1
    blocks = {"Regions": regions(low="met <= 200", high="met > 200", none="met < 0")}
    blocks["Regions"][0]["Filter"] = "0 < met <= 200"
    entry = fit(table, blocks)
    assert warned(entry, "Negative bins are set to zero: ttbar in low")
    assert warned(entry, "merged into their neighbours: high")
    assert warned(entry, "left out of the fit: none")
    assert entry["inverse_jsd"]["none"] is None
    low, high = rebuilt()["channels"]
    assert low["samples"][2]["data"][0] == 0
    assert [len(sample["data"]) for sample in high["samples"]] == [len(EDGES) - 2] * 2
    stock = stock_significance(tmp_path / "fit" / "workspace.json")
    assert entry["asimov_significance"] == pytest.approx(stock, rel=1e-3)


@pytest.mark.parametrize(
    "change", [{"Filter": "mbb < 250"}, {"Filter": "met > 170 and not dr_bb > 2"}, {"Variable": "mbb * 1.1"}]
)
def test_any_expression_reaches_stock_cabinetry(change, fit, rebuilt):
    fit(toy_events(), {"Regions": [regions()[1] | change]})
    assert sum(rebuilt()["observations"][0]["data"]) > 100


def test_a_users_samples_and_norm_factors_are_honoured(fit, rebuilt, tmp_path):
    blocks = {
        "General": {"POI": "strength", "Fixed": [{"Name": "top", "Value": 1.2}]},
        "Samples": [
            {"Name": "VH", "Weight": "2 * weight", "DisableStaterror": True},
            {"Name": "Zjets", "Weight": "weight"},
            {"Name": "ttbar", "Weight": "weight", "Regions": "low"},
        ],
        "NormFactors": [
            {"Name": "strength", "Samples": "VH", "Bounds": [-2, 5]},
            {"Name": "top", "Samples": "ttbar"},
            {"Name": "z", "Samples": "Zjets", "Nominal": 1.5},
            {"Name": "z_high", "Samples": "Zjets", "Regions": "high", "Bounds": [0.99, 1.01]},
        ],
    }
    table = toy_events()
    entry = fit(table, blocks)
    stock = stock_significance(tmp_path / "fit" / "workspace.json", asimov=False)
    quick = quick_figures(Events.of(table), load_fit_config({"Regions": regions(), **blocks}), "VH")
    assert [entry["asimov_significance"], quick["asimov_significance"]] == pytest.approx(
        [stock] * 2, rel=1e-3
    )
    low, high = rebuilt()["channels"]
    signal = low["samples"][0]
    assert sum(signal["data"]) == pytest.approx(
        2 * table.query("process == 'VH' and met <= 200")["weight"].sum()
    )
    assert [modifier["name"] for modifier in signal["modifiers"]] == ["strength"]
    assert [sample["name"] for sample in high["samples"]] == ["VH", "Zjets"]


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({"Regions": regions(a="met > 180", b="met < 200")}, ConfigError, "count twice"),
        ({"Regions": regions(a="met < 0")}, FitError, "nothing to fit"),
        ({"Samples": [{"Name": "VH", "Weight": "weight"}]}, ConfigError, "'Zjets' is not among the Samples"),
        ({"NormFactors": [{"Name": "mu", "Samples": "vh"}]}, ConfigError, "Did you mean 'VH'"),
        ({"NormFactors": [{"Name": "z", "Samples": "Zjets"}]}, ConfigError, "POI under General"),
        ({"General": {"Fixed": [{"Name": "mu", "Value": 1}]}}, ConfigError, "cannot be Fixed"),
    ],
)
def test_a_model_that_would_mislead_is_refused(blocks, error, message, fit):
    with pytest.raises(error, match=message):
        fit(toy_events(100), blocks)


def test_missing_signal_background_or_scores_are_named(fit):
    table = toy_events(100)
    with pytest.raises(InputError, match="signal process 'WH'"):
        fit(table, signal="WH")
    with pytest.raises(InputError, match="No simulated background"):
        fit(table.query("process == 'VH'"))
    with pytest.raises(InputError, match="no score"):
        fit(table.assign(score=table["score"].where(table["fold"] == 0)), "classifier")


def test_a_main_fit_that_fails_is_never_reported(fit, monkeypatch):
    monkeypatch.setattr(likelihood, "_MOST_STEPS", 1)
    with pytest.raises(FitError, match="did not converge"):
        fit(toy_events())


def test_a_further_fit_that_fails_leaves_a_warning(fit):
    # Pinned far out, this systematic makes the rates negative.
    tilt = {"Name": "tilt", "Type": "NormPlusShape", "Up": {"Weight": "weight * mbb / 100"}}
    blocks = {
        "Systematics": [tilt | {"Down": {"Symmetrize": True}}],
        "General": {"Fixed": [{"Name": "tilt", "Value": 5}]},
    }
    entry = fit(toy_events(), blocks)
    assert entry["asimov_significance_systematics"] is None
    assert warned(entry, "with systematics did not converge")


def test_the_bootstrap_error_is_the_scatter_between_simulations(tmp_path):
    config = load_fit_config({"Regions": regions()})
    pool, rng = toy_events(20_000), np.random.default_rng(0)
    samples = [pool[rng.random(len(pool)) < 0.1] for _ in range(60)]
    scatter = np.std(
        [quick_figures(Events.of(sample), config, "VH")["asimov_significance"] for sample in samples]
    )
    entry = analyse(Events.of(samples[0]), config, tmp_path, signal="VH")
    assert entry["asimov_significance_error"] == pytest.approx(scatter, rel=0.3)


def test_signal_outside_every_region_is_pointed_out(fit):
    table = toy_events()
    table.loc[::5, "n_jets"] = 4
    assert warned(fit(table, "cuts_paper"), "n_jets = 4 is in no region")


def test_a_weight_of_zero_leaves_a_process_out(fit):
    table = toy_events()
    samples = [
        {"Name": name, "Weight": 0 if name == "ttbar" else "weight"} for name in ("VH", "Zjets", "ttbar")
    ]
    entry, without = fit(table, {"Samples": samples}), fit(table.query("process != 'ttbar'"))
    assert entry["asimov_significance_mcstat"] == pytest.approx(without["asimov_significance_mcstat"])
    assert warned(entry, "left out of the fit: ttbar")


def test_a_counting_experiment_with_one_parameter(fit, rebuilt):
    table = toy_events()
    blocks = {
        "Regions": [{"Name": "all", "Variable": "mbb", "Binning": [0, 1]}],
        "NormFactors": [{"Name": "mu", "Samples": "VH"}],
    }
    entry = fit(table, blocks, settings={"ranking": True, "postfit": True})
    signal, total = table.query("process == 'VH'")["weight"].sum(), table["weight"].sum()
    assert entry["asimov_significance"] == pytest.approx(entry["binned_significance"])
    assert entry["signal_strength_uncertainty"] == pytest.approx(np.sqrt(total) / signal)
    rebuilt()
