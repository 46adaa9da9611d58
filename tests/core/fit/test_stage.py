import json
import re
import shutil
from pathlib import Path

import cabinetry
import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.toy_analysis import (
    EDGES,
    numbers,
    regions,
    run_stock,
    stock_significance,
    toy_events,
    with_data,
)
from vhbb_decorr.errors import ConfigError, FitError, InputError
from vhbb_decorr.events import DATA, EventTable
from vhbb_decorr.fit import newton, stage
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.fit.settings import FitSettings
from vhbb_decorr.fit.stage import fit_analysis
from vhbb_decorr.regions.config import load_fit_config
from vhbb_decorr.systematics import (
    JetResolutionSystematic,
    JetScaleSystematic,
    NormalisationSystematic,
    WeightSystematic,
)

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fit"


@pytest.fixture
def fit(tmp_path):
    """Fits into tmp_path / "fit"."""

    def run(table, blocks=None, *, variations=None, signal="VH", settings=None, **options):
        config = load_fit_config(
            blocks if isinstance(blocks, str) else {"Regions": regions(), **(blocks or {})}
        )
        settings = FitSettings(bootstrap=20, **(settings or {}))
        events = EventTable(table, variations or {})
        return fit_analysis(events, config, tmp_path / "fit", signal=signal, settings=settings, **options)

    return run


@pytest.fixture
def rebuilt(tmp_path, monkeypatch):
    """Checks that cabinetry, from the config and the inputs alone, builds the workspace that was fitted."""

    def check(suffix="_mcstat"):
        shutil.copytree(tmp_path / "fit", tmp_path / "copy", ignore=shutil.ignore_patterns("histograms"))
        monkeypatch.chdir(tmp_path / "copy")
        config = cabinetry.configuration.load(f"config{suffix}.yml")
        cabinetry.templates.build(config)
        cabinetry.templates.postprocess(config)
        ours = cabinetry.workspace.load(f"workspace{suffix}.json")
        theirs = cabinetry.workspace.build(config, with_validation=False)
        assert numbers(theirs) == {
            path: pytest.approx(value, abs=1e-9) if isinstance(value, float) else value
            for path, value in numbers(ours).items()
        }
        return ours

    return check


def warned(entry, text):
    return any(text in warning for warning in entry["warnings"])


@pytest.mark.parametrize("name", ["cuts_atlas", "cuts_paper"])
def test_the_reference_figures(name, fit, reference_events, expected):
    entry = fit(reference_events, name)
    for found in (entry, quick_figures(reference_events, load_fit_config(name), "VH")):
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
    assert quick_figures(table, load_fit_config(blocks), "VH")["templates"] == written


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
    quick = quick_figures(table, load_fit_config({"Regions": regions(), **blocks}), "VH")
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
    monkeypatch.setattr(newton, "_MAX_STEPS", 1)
    with pytest.raises(FitError, match="did not converge"):
        fit(toy_events())


def test_fits_that_disagree_are_never_reported(fit, monkeypatch):
    real = stage.fast_fit
    monkeypatch.setattr(stage, "fast_fit", lambda model: lambda values: 1.002 * real(model)(values))
    with pytest.raises(FitError, match="neither is reported"):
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
    scatter = np.std([quick_figures(sample, config, "VH")["asimov_significance"] for sample in samples])
    entry = fit_analysis(EventTable(samples[0]), config, tmp_path, signal="VH")
    assert entry["asimov_significance_error"] == pytest.approx(scatter, rel=0.3)


def varied(table):
    """Events with a weight systematic, a jet scale and a one-sided smearing."""
    rng = np.random.default_rng(1)
    tilt = np.where(table["process"] == "Zjets", 0.3 * np.exp(-(((table["mbb"] - 120) / 30) ** 2)), 0)
    table = table.assign(
        weight_bump_up=table["weight"] * (1 + tilt), weight_bump_down=table["weight"] * (1 - tilt)
    )
    simulated = table[table["process"] != DATA]
    factors = {"jes_up": 1.03, "jes_down": 0.97, "jer_up": rng.normal(1, 0.05, len(simulated))}
    declared = [
        WeightSystematic(name="bump", up="1", processes=("Zjets",)),
        JetScaleSystematic(name="jes", size="0.03"),
        JetResolutionSystematic(name="jer", size="0.05"),
        NormalisationSystematic(name="lumi", up=0.02),
        NormalisationSystematic(name="norm_ttbar", up=0.1, processes=("ttbar",)),
    ]
    variations = {name: simulated.assign(mbb=simulated["mbb"] * factor) for name, factor in factors.items()}
    return table, {"variations": variations, "systematics": declared}


def test_declared_systematics_reach_the_workspace(fit, rebuilt, tmp_path):
    table, options = varied(toy_events())
    entry = fit(table, **options)
    significances = [entry[f"asimov_significance{suffix}"] for suffix in ("_systematics", "_mcstat", "")]
    assert significances[0] < 0.95 * significances[1] < 0.95 * significances[2]
    assert significances[0] == pytest.approx(
        stock_significance(tmp_path / "fit" / "workspace_systematics.json"), rel=1e-3
    )
    assert warned(entry, "norm_ttbar has no effect")
    high = rebuilt("_systematics")["channels"][1]
    modifiers = {(m["name"], m["type"]): m["data"] for m in high["samples"][1]["modifiers"]}
    zjets = table.query("process == 'Zjets' and met > 200")
    assert modifiers["bump", "normsys"]["hi"] == pytest.approx(
        zjets["weight_bump_up"].sum() / zjets["weight"].sum()
    )
    shifted = np.histogram((zjets["mbb"] * 0.97).clip(30, 209), EDGES, weights=zjets["weight"])[0]
    assert modifiers["jes", "histosys"]["lo_data"] == pytest.approx(shifted)
    smeared = modifiers["jer", "histosys"]
    assert np.add(smeared["hi_data"], smeared["lo_data"]) / 2 == pytest.approx(high["samples"][1]["data"])
    assert modifiers["lumi", "normsys"] == pytest.approx({"hi": 1.02, "lo": 0.98})


def test_a_constrained_normalisation_helps_only_the_fit_with_systematics(fit):
    table, options = varied(toy_events())
    free, constrained = (
        fit(table, settings={"fixed_normalisations": f}, **options) for f in ((), ("ttbar",))
    )
    assert constrained["asimov_significance_systematics"] > free["asimov_significance_systematics"]
    assert constrained["asimov_significance_mcstat"] == free["asimov_significance_mcstat"]
    assert constrained["warnings"] == []
    with pytest.raises(ConfigError, match="Did you mean 'ttbar'"):
        fit(table, settings={"fixed_normalisations": ("tbar",)}, **options)


def test_negative_and_empty_variations_are_treated(fit, rebuilt):
    table, options = varied(toy_events())
    table["weight_bump_down"] = table["weight"] * np.where(table["mbb"] < 60, -1, 1)
    options["variations"]["jes_up"] = table.query("process != 'ttbar'")
    entry = fit(table, **options)
    assert warned(entry, "Negative bins of variations are set to zero: bump")
    assert warned(entry, "replaced by the nominal template: jes on ttbar in low")
    assert entry["asimov_significance_systematics"] > 0
    assert min(v for path, v in numbers(rebuilt("_systematics")).items() if "lo_data" in path) >= 0


def test_a_systematic_that_was_not_selected_is_named(fit):
    for declared in (JetScaleSystematic(name="jes", size="0.03"), WeightSystematic(name="pileup", up="1")):
        with pytest.raises(InputError, match=f"'{declared.name}'"):
            fit(toy_events(100), systematics=[declared])


def test_a_configs_own_systematics_are_honoured(fit, rebuilt):
    smoothing = {"Algorithm": "353QH, twice", "Samples": "Zjets"}
    shape = {"Type": "NormPlusShape", "Up": {"Tree": "jes_up"}, "Down": {"Weight": "weight * 0.9"}}
    size = {"Type": "Normalization", "Up": {"Normalization": 0.1}, "Down": {"Normalization": -0.2}}
    blocks = {
        "Systematics": [
            {"Name": "a.b", "Smoothing": smoothing, **shape},
            {"Name": "c", "Regions": "high", **size},
        ]
    }
    table, options = varied(toy_events())
    fit(table, blocks, variations=options["variations"])
    low, high = (
        {m["name"] for m in c["samples"][1]["modifiers"]} for c in rebuilt("_systematics")["channels"]
    )
    assert ("a_b" in low, "c" in low, "c" in high) == (True, False, True)


def contents(folder):
    """All that a folder holds. ROOT and zip files carry a date, so they are read."""
    found = {}
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        if path.suffix == ".root":
            with uproot.open(path) as file:
                found[path] = {key: file[key].arrays().tolist() for key in file}
        elif path.suffix == ".npz":
            with np.load(path) as file:
                found[path] = {key: file[key].tolist() for key in file}
        else:
            found[path] = path.read_bytes()
    return found


@pytest.mark.parametrize("variable", ["mbb", "met - 120"])
def test_while_blind_nothing_depends_on_data_in_the_window(variable, fit, tmp_path):
    blocks = {"Regions": [region | {"Variable": variable} for region in regions()]}
    table = with_data(toy_events(500))
    window = (table["process"] == DATA) & table["mbb"].between(100, 140, inclusive="left")
    outcomes = []
    for events in (table, table[~window], pd.concat([table, table[window]])):
        entry = fit(events, blocks, settings={"blind": (100, 140)})
        outcomes.append((entry, contents(tmp_path / "fit")))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert (entry["blinded"], entry["observed"]) == (True, None)
    shown = json.loads((tmp_path / "fit" / "templates.json").read_text())["regions"]["high"]["data"]
    assert [value is None for value in shown] == ([0, 0, 1, 1, 1, 0] if variable == "mbb" else [1] * 6)


def test_unblinding_finds_the_signal_in_the_data_and_all_diagnostics(fit, rebuilt, tmp_path):
    table, options = varied(with_data(toy_events(), strength=2.5))
    asked = dict.fromkeys(("pulls", "ranking", "scan", "limit", "postfit"), True)
    entry = fit(table, unblind=True, settings=asked, **options)
    observed = entry["observed"]
    assert observed["signal_strength"] == pytest.approx(2.5, abs=2 * observed["signal_strength_uncertainty"])
    assert observed["significance"] > 1.5 * entry["asimov_significance_systematics"]
    assert entry["limit"]["observed"] > observed["signal_strength"] > entry["limit"]["expected"][2]
    assert entry["pulls"]["mu"]["value"] == observed["signal_strength"]
    assert "bump" in [row["name"] for row in entry["ranking"][:3]]
    assert min(entry["scan"]["twice_delta_nll"]) == pytest.approx(0, abs=0.05)
    kinds = ["pulls", "ranking", "scan", "limit", "postfit_high", "postfit_low"]
    assert entry["figures"] == [f"figures/{kind}.png" for kind in kinds]
    assert all((tmp_path / "fit" / name).stat().st_size > 5000 for name in entry["figures"])
    assert (
        sum(sum(region["data"]) for region in rebuilt()["observations"]) == (table["process"] == DATA).sum()
    )


def test_an_independent_score_is_called_flat_and_a_sculpting_one_loudly_not(fit):
    table = toy_events(8000)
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


def test_signal_outside_every_region_is_pointed_out(fit):
    table = toy_events()
    table.loc[::5, "n_jets"] = 4
    assert warned(fit(table, "cuts_paper"), "n_jets = 4 is in no region")
