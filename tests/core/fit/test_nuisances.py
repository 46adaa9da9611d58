import numpy as np
import pytest

from tests.core.toy_analysis import (
    EDGES,
    numbers,
    stock_significance,
    toy_events,
    varied,
    warned,
)
from vhbb_decorr.config.systematics import (
    JetScaleSystematic,
    WeightSystematic,
)
from vhbb_decorr.foundation.errors import ConfigError, InputError


def test_declared_systematics_reach_the_workspace(fit, rebuilt, tmp_path):
    table, options = varied(toy_events())
    entry = fit(table, settings={"smoothing": False}, **options)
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
    assert not warned(constrained, "has no effect") and warned(free, "has no effect")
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


def test_systematics_may_share_a_parameter_but_not_a_template(fit, rebuilt):
    size = {"Type": "Normalization", "Up": {"Normalization": 0.1}, "Down": {"Normalization": -0.1}}
    first, second = (
        {"Name": name, "ModifierName": "both", "Regions": name, **size} for name in ("low", "high")
    )
    entry = fit(toy_events(), {"Systematics": [first, second]}, settings={"pulls": True})
    assert [name for name in entry["pulls"] if not name.startswith(("staterror", "norm", "mu"))] == ["both"]
    rebuilt("_systematics")
    with pytest.raises(ConfigError, match="two systematics named 'both'"):
        fit(toy_events(), {"Systematics": [first, second | {"Regions": "low"}]})
