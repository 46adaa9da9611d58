"""A fit config means what it means to stock cabinetry on the same events."""

import json

import cabinetry
import numpy as np
import pandas as pd
import pytest
import uproot
import yaml

from tests.core.toy_analysis import EDGES, numbers, regions, stock_significance, toy_events, varied, warned
from vhbb_decorr.config.dataset_systematics import DatasetSystematic
from vhbb_decorr.config.fit_config import built_in_text, load_fit_config
from vhbb_decorr.fit.model.fit_model import build_model
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import fill_spectra, tight_spectra


def shape(name, samples, up, down=None):
    down = down or {"Symmetrize": True}
    return {"Name": name, "Type": "NormPlusShape", "Samples": samples, "Up": up, "Down": down}


def test_overrides_give_the_workspace_that_cabinetry_builds_from_the_events(fit, rebuilt, tmp_path):
    other = toy_events(seed=1).query("process == 'ttbar'").assign(process="herwig")
    table = pd.concat([toy_events(), other], ignore_index=True).astype({"met": float})
    for name, own in table.groupby("process"):
        with uproot.recreate(tmp_path / f"{name}.root") as file:
            columns = {key: own[key].to_numpy() for key in ("mbb", "met", "dr_bb", "weight")}
            file.mktree("events", dict.fromkeys(columns, "f8")).extend(columns)
    common = {"Tree": "events", "Weight": "weight"}
    blocks = {
        "General": {"Measurement": "m", "POI": "top", "HistogramFolder": str(tmp_path / "stock")},
        "Regions": regions(),
        "Samples": [
            {"Name": "Data", "Data": True, "SamplePath": "VH.root", "Tree": "events"},
            {"Name": "VH", "SamplePath": "VH.root", **common},
            {"Name": "Z_far", "SamplePath": "Zjets.root", "Filter": "dr_bb >= 1", "Regions": "low", **common},
            {"Name": "Z_near", "SamplePath": "Zjets.root", "Filter": "dr_bb < 1", **common},
            {"Name": "ttbar", "SamplePath": "ttbar.root", **common},
        ],
        "NormFactors": [{"Name": "mu", "Samples": "VH"}, {"Name": "top", "Samples": "ttbar"}],
        "Systematics": [
            shape("generator", "ttbar", {"SamplePath": "herwig.root"}),
            shape("scale", ["VH", "Z_near"], {"Variable": "mbb * 1.02"}, {"Variable": "mbb * 0.98"}),
            shape("cut", "Z_near", {"Filter": "dr_bb < 1.05"}, {"Filter": "dr_bb < 0.9", "Tree": "events"}),
        ],
    }
    blocks["General"]["InputPath"] = str(tmp_path / "{SamplePath}")
    entry = fit(table, blocks, settings={"overflow": "drop"})
    cabinetry.templates.build(blocks)
    cabinetry.templates.postprocess(blocks)

    def samples(workspace):
        return numbers({c["name"]: {s["name"]: s for s in c["samples"]} for c in workspace["channels"]})

    theirs = samples(cabinetry.workspace.build(blocks, with_validation=False))
    assert samples(rebuilt("_systematics")) == pytest.approx(theirs)
    stock = stock_significance(tmp_path / "fit" / "workspace.json")
    assert entry["asimov_significance"] == pytest.approx(stock, rel=1e-3)
    assert warned(entry, "those of top") and warned(entry, "Filter of the sample Z_near replaces")


@pytest.mark.parametrize("key", ["SamplePath", "VariationPath"])
def test_an_alternative_may_be_a_process_a_dataset_or_a_variation(key, fit):
    table = toy_events(500).assign(dataset=lambda t: t["process"])
    other = toy_events(500, seed=1).query("process == 'ttbar'").assign(dataset="tt_herwig")

    def significances(events, path, **options):
        entry = fit(events, {"Systematics": [shape("generator", "ttbar", {key: path})]}, **options)
        return [entry[f"asimov_significance{suffix}"] for suffix in ("", "_systematics")]

    found = significances(table, "shower", variations={"shower_up": other})
    assert found[1] < found[0] == pytest.approx(fit(table)["asimov_significance"])
    assert significances(pd.concat([table, other]), "tt_herwig") == pytest.approx(found)
    assert significances(pd.concat([table, other.assign(process="alt")]), "alt") == pytest.approx(found)
    # A fileset's variation is a systematic already, and must not be fitted twice.
    delivered = {
        "variations": {"shower_up": pd.concat([table.query("process != 'ttbar'"), other])},
        "systematics": [DatasetSystematic(name="shower", processes=("ttbar",))],
    }
    assert significances(table, "ntuples/tt_herwig.root", **delivered) == pytest.approx(found)
    with pytest.raises(ConfigError, match="Did you mean 'shower_up'"):
        significances(table, "showr_up", variations={"shower_up": other})


def test_the_poi_may_be_a_factor_that_follows_the_fileset():
    model = build_model(
        load_fit_config({"Regions": regions(), "General": {"POI": "norm_tt"}}), Processes(("H",), ("tt",))
    )
    assert model.measured == ["tt"]
    with pytest.raises(ConfigError, match="Did you mean 'norm_tt'"):
        build_model(
            load_fit_config({"Regions": regions(), "General": {"POI": "norm_t"}}), Processes(("H",), ("tt",))
        )


def test_editing_one_shipped_factor_changes_only_that():
    document = yaml.safe_load(built_in_text("cuts_paper"))
    document["NormFactors"][0]["Bounds"] = [-5, 5]
    model = build_model(load_fit_config(document), Processes(("HH",), ("Zjets", "singletop")))
    assert [(f.name, f.samples, f.bounds) for f in model.norm_factors] == [
        ("mu", ("HH",), (-5, 5)),
        ("norm_Zjets", ("Zjets",), None),
        ("norm_singletop", ("singletop",), None),
    ]


def test_a_background_that_nothing_scales_is_pointed_out(fit):
    factors = [{"Name": "mu", "Samples": "VH"}, {"Name": "z", "Samples": "Zjets"}]
    assert warned(fit(toy_events(300), {"NormFactors": factors}), "No NormFactor scales ttbar")


@pytest.mark.parametrize(("name", "samples"), [("jes", ["Zjets", "ttbar"]), ("smooth", "Zjets")])
def test_a_restated_systematic_is_fitted_once(name, samples, fit, rebuilt):
    table, options = varied(toy_events())
    smoothed = shape(name, samples, {"Tree": "jes_up"}, {"Tree": "jes_down"})
    smoothed["Smoothing"] = {"Algorithm": "353QH, twice"}
    weighted = shape("hump", "Zjets", {"Weight": "weight_bump_up"})
    options["systematics"] = options["systematics"][:2]
    fit(table, {"Systematics": [smoothed, weighted]}, **options)
    for sample in rebuilt("_systematics")["channels"][0]["samples"]:
        shapes = [modifier["name"] for modifier in sample["modifiers"] if modifier["type"] == "histosys"]
        assert shapes == [name, "hump"][: 1 + (sample["name"] == "Zjets")]


def test_overflow_has_a_switch_and_a_warning(fit, rebuilt):
    table, window = toy_events(), regions()[1] | {"Binning": [90, 100, 110, 120, 130, 140]}
    folded = fit(table, {"Regions": [window]})
    cut = fit(table, {"Regions": [window | {"Filter": "(met > 200) & (90 <= mbb < 140)"}]})
    assert warned(folded, f"drop them and find {cut['asimov_significance']:.2f}σ") and not warned(
        cut, "folded"
    )
    assert not warned(fit(table, {"Regions": [window]}, settings={"overflow": "fold"}), "folded")
    dropped = fit(table, {"Regions": [window]}, settings={"overflow": "drop"})
    assert dropped["asimov_significance_mcstat"] == pytest.approx(cut["asimov_significance_mcstat"])
    rebuilt()


@pytest.mark.parametrize(("code", "variable"), [(-999, "mbb"), (np.nan, "mbb"), (-999, "mbb / 1.1")])
def test_events_without_a_value_are_left_out_aloud(code, variable, fit):
    table, blocks = toy_events(500), {"Regions": [own | {"Variable": variable} for own in regions()]}
    lacking = table.index % 7 == 0
    entry = fit(table.assign(mbb=table["mbb"].mask(lacking, code)), blocks)
    assert entry["asimov_significance"] == pytest.approx(fit(table[~lacking], blocks)["asimov_significance"])
    assert warned(entry, f"left out: low ({(lacking & (table['met'] <= 200)).sum()} simulated events")


def test_a_pile_at_minus_one_is_pointed_out(fit, tmp_path):
    table = toy_events(500)
    entry = fit(table.assign(mbb=table["mbb"].mask(table.index % 7 == 0, -1)))
    assert warned(entry, "simulated events at -1")
    assert json.loads((tmp_path / "fit" / "templates.json").read_text())["regions"]["low"]["edges"] == EDGES


def test_a_region_in_another_variable_is_not_the_tight_one():
    signal, control = regions(
        signal="(category == 2) & (n_jets == 2)", control="(category == 2) & (n_jets == 3)"
    )
    config, table = load_fit_config({"Regions": [signal, control | {"Variable": "met"}]}), toy_events(300)
    tight = tight_spectra(
        config, fill_spectra(Events.of(table), config, Processes(("VH",), ("Zjets", "ttbar")))
    )
    assert [spectrum.region.name for spectrum in tight] == ["signal"]


def test_a_declared_systematic_follows_its_process_into_the_samples_made_from_it(fit, rebuilt):
    table, options = varied(toy_events(500))
    samples = [{"Name": name, "Weight": "weight"} for name in ("VH", "ttbar")]
    for name, cut in (("near", "<"), ("far", ">=")):
        samples.append({"Name": name, "SamplePath": "Zjets", "Weight": f"weight * (dr_bb {cut} 1.5)"})
    fit(table.astype({"process": "category"}), {"Samples": samples}, systematics=options["systematics"][:1])
    found = rebuilt("_systematics")["channels"][0]["samples"]
    assert [s["name"] for s in found if any(m["name"] == "bump" for m in s["modifiers"])] == ["far", "near"]


def test_a_second_signal_and_a_weight_without_its_normalisation_are_pointed_out(fit):
    table = toy_events(300, names=("VH", "Zjets", "VBF")).assign(raw=1.05)
    factors = [{"Name": "mu", "Samples": ["VH", "VBF"]}, {"Name": "z", "Samples": "Zjets"}]
    wrong, right = (
        shape(name, "Zjets", {"Weight": text}, {"Weight": "weight"})
        for name, text in (("a", "raw"), ("b", "raw * weight"))
    )
    entry = fit(table, {"NormFactors": factors, "Systematics": [wrong, right]})
    assert warned(entry, "mu also scales VBF") and warned(entry, "a multiplies the yield of Zjets by 0.1")
    assert not warned(entry, "b multiplies")


def test_samples_of_a_config_for_the_original_files_do_not_pass_in_silence(fit):
    table = toy_events(300).assign(mc_weight=0.1)
    signal, z, top = ({"Name": name, "Weight": "weight"} for name in ("VH", "Zjets", "ttbar"))
    entry = fit(table, {"Samples": [signal, z | {"Weight": "mc_weight"}, top | {"Weight": 0}]})
    assert warned(entry, "The Weight of Zjets does not use")
    twins = [z | {"Name": tree, "Tree": tree, "SamplePath": "Zjets.root"} for tree in ("light", "heavy")]
    with pytest.raises(ConfigError, match="'light' and 'heavy' would hold the same events"):
        fit(table, {"Samples": [signal, top, *twins]})


def test_one_variation_spelt_in_two_ways_is_pointed_out(fit):
    table, options = varied(toy_events(300))
    table = table.assign(factor=table["weight_bump_up"] / table["weight"])
    blocks = [shape("hump", "Zjets", {"Weight": "weight * factor"})]
    blocks += [shape(name, "ttbar", {"Weight": "1.02 * weight"}) for name in ("lumi", "trigger")]
    entry = fit(table, {"Systematics": blocks}, systematics=options["systematics"][:1])
    assert warned(entry, "fitted twice: hump and bump on Zjets.")


def test_a_signal_that_swamps_the_backgrounds_mc_error_is_kept_out_of_it(fit):
    table, others = toy_events(1000), [{"Name": name, "Samples": name} for name in ("Zjets", "ttbar")]

    def fitted(scale, **signal):
        samples = [{"Name": name, "Weight": "weight"} for name in ("Zjets", "ttbar")]
        samples.append({"Name": "VH", "Weight": f"{scale} * weight", **signal})
        return fit(
            table,
            {
                "Samples": samples,
                "NormFactors": [{"Name": "mu", "Samples": "VH", "Nominal": 1 / scale}, *others],
            },
        )

    usual, swamped, cured = fitted(1), fitted(100), fitted(100, DisableStaterror=True)
    key = "asimov_significance_mcstat"
    assert swamped[key] == pytest.approx(cured[key]) and swamped[key] <= usual[key] + 1e-9
    assert cured[key] == pytest.approx(fitted(1, DisableStaterror=True)[key], rel=1e-3)
    assert [warned(entry, "DisableStaterror") for entry in (swamped, cured)] == [True, False]
