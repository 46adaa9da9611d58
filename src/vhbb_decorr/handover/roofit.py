"""The two ways into RooFit: HistFactory's XML for `hist2workspace`, and HS3's JSON.

Both are HistFactory models, as a pyhf workspace is, but ROOT's defaults are not pyhf's. So MC errors get Gaussian
constraints and no threshold, the luminosity is constant, and no sample can go below zero, where ROOT would cut it off.
"""

import copy
import itertools
import shutil
import xml.etree.ElementTree as xml
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from pathlib import Path

import hist
import numpy as np
import uproot
from scipy.special import ndtr

from vhbb_decorr.engine.likelihood import Spec
from vhbb_decorr.foundation.documents import write_json, write_text
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.handover.stored_fit import (
    NUISANCES,
    Difference,
    Parameter,
    StoredFit,
    Written,
    identifiers,
    of_type,
    shortfall,
)

_RESERVED = "Lumi nominalLumi channelCat weightVar obsData asimovData simPdf combined ModelConfig Data model"
_ALPHA_RANGE = 5.0
_BEYOND_THE_FIT = 3.0
"""How many σ from its fitted value a nuisance may move before a sample meets ROOT's cut at zero."""
_SHAPEFACTOR_RANGE = (0.0, 1000.0)
_NO_ERROR = 1e-12
"""ROOT reads an error of 0 from HS3 as the square root of the content."""
_DTD = "HistFactorySchema.dtd"
_OFFSETS = """
A sample NAME_offset takes away what was added to NAME to keep it above zero, where ROOT would cut it off."""


def _names(stored: StoredFit) -> dict[str, dict[str, str]]:
    """ROOT joins the names of a sample and a channel, and takes two objects of one name for the same."""
    reserved, likelihood = _RESERVED.split(), stored.likelihood
    for joiner in "_", "":
        channels = identifiers(likelihood.channels, "ch", reserved, joiner)
        samples = [*likelihood.samples, *(f"{name} offset" for name in likelihood.samples)]
        words = identifiers(samples, "sample", reserved, joiner)
        pairs = list(itertools.product(channels.values(), words.values()))
        if len({f"{a}_{b}" for a, b in pairs}) == len({f"{b}_{a}" for a, b in pairs}) == len(pairs):
            break
    parameters = identifiers(likelihood.parameters, "p", [*reserved, *channels.values()])
    return {"channels": channels, "samples": words, "parameters": parameters}


def _samples(stored: StoredFit, channel: Spec, reach: Callable[[str], float]) -> list[Spec]:
    """A channel's samples, each with its `errors`. One that a fit could take below zero is lifted."""

    def visited(name: str) -> float:
        pulls = (
            minimum.point[stored.index(name)] for minimum in (stored.fit.best, stored.fit.without_signal)
        )
        return max(map(abs, pulls)) + _BEYOND_THE_FIT

    samples = []
    for original in channel["samples"]:
        samples.append(sample := copy.deepcopy(original))
        if of_type(original, "histosys") and shortfall(original, visited).any():
            lift = shortfall(original, reach)
            sample["data"] = sample["data"] + lift
            for modifier in of_type(sample, "histosys"):
                modifier["data"] = {side: values + lift for side, values in modifier["data"].items()}
            factors = [modifier for modifier in original["modifiers"] if modifier["type"] != "histosys"]
            samples.append({"name": f"{sample['name']} offset", "data": -lift, "modifiers": factors})
    for sample in samples:
        sample["data"], sample["errors"] = np.array(sample["data"], float), np.zeros(len(sample["data"]))
        for modifier in of_type(sample, "staterror") if not sample["name"].endswith(" offset") else ():
            sample["errors"] = np.array(modifier["data"], float)
    errors = {modifier["name"] for sample in samples for modifier in of_type(sample, "staterror")}
    if len(errors) > 1:
        raise FitError(
            f"{stored.name}: ROOT has one MC error for a bin, but {channel['name']} has {sorted(errors)}."
        )
    if errors:  # ROOT divides each bin's error by its yield
        uncertain = [sample for sample in samples if of_type(sample, "staterror")]
        empty = sum(sample["data"] for sample in uncertain) < 1e-12
        uncertain[0]["data"] += 1e-10 * empty
        for sample in uncertain:
            sample["errors"][empty] = 0
    return samples


def _differences(stored: StoredFit) -> list[Difference]:
    """HistFactory's XML cannot set the range of any parameter but a NormFactor's, nor that of a global observable."""
    likelihood = stored.likelihood
    is_gamma = (likelihood.of_kind("staterror") & ~likelihood.fixed)[likelihood.constrained]
    gammas, widths = likelihood.constrained[is_gamma], likelihood.widths[is_gamma]
    ranges = {
        place: (likelihood.bounds[place, 0], 1 + 5 * width)
        for place, width in zip(gammas, widths, strict=True)
    }
    ranges |= {stored.index(name): (-_ALPHA_RANGE, _ALPHA_RANGE) for name in stored.modifiers(*NUISANCES)}
    ranges |= dict.fromkeys(np.flatnonzero(likelihood.of_kind("shapefactor")), _SHAPEFACTOR_RANGE)
    found = stored.within("HistFactory", ranges)

    def normalisation(point: np.ndarray) -> float:
        return 2 * float(np.log(ndtr((10 - point[gammas]) / widths) - ndtr(-point[gammas] / widths)).sum())

    if (widths > 0.2).any():
        cause = (
            "A fit that is given the global observables, as RooStats' are, cuts each MC error's Gaussian off at zero "
            "and normalises it again, unless you call setRange(-100, 100) on each of them."
        )
        found.append(stored.with_term(cause, normalisation))
    return found


def _used(
    names: dict[str, dict[str, str]], stored: StoredFit, samples: set[str]
) -> dict[str, dict[str, str]]:
    """The names as they stand in the RooWorkspace."""
    parameters = dict(names["parameters"])
    parameters |= {name: f"alpha_{parameters[name]}" for name in stored.modifiers(*NUISANCES)}
    parameters |= {name: f"gamma_{parameters[name]}_bin_N" for name in stored.modifiers("shapefactor")}
    for channel in stored.channels:
        for modifier in (
            modifier for sample in channel["samples"] for modifier in of_type(sample, "staterror")
        ):
            parameters[modifier["name"]] = f"gamma_stat_{names['channels'][channel['name']]}_bin_N"
    return names | {
        "samples": {k: v for k, v in names["samples"].items() if k in samples},
        "parameters": parameters,
    }


def _by_roofit_name(stored: StoredFit, used: dict[str, dict[str, str]]) -> dict[str, Parameter]:
    """Each parameter, with those of single bins one by one."""
    parameters = {}
    for name, word in used["parameters"].items():
        places = stored.likelihood.parameters[name]
        for number in range(places.stop - places.start):
            parameters[word.replace("_bin_N", f"_bin_{number}")] = stored.parameter(name, number)
    return parameters


def write_histfactory(stored: StoredFit, folder: Path, remarks: Sequence[str]) -> Written:
    names, histograms, written = _names(stored), {}, set()

    def histogram(name: str, values: np.ndarray, errors: np.ndarray | float = 0.0) -> str:
        histograms[name] = filled = hist.Hist.new.Regular(len(values), 0, len(values), flow=False).Weight()
        filled[...] = np.stack(np.broadcast_arrays(values, np.square(errors)), axis=-1)
        return name

    top = xml.Element("Combination", OutputFilePrefix="./workspace")
    for channel in stored.channels:
        word = names["channels"][channel["name"]]
        xml.SubElement(top, "Input").text = f"./channel_{word}.xml"
        element = xml.Element("Channel", Name=word, InputFile="./histograms.root", HistoPath=f"{word}/")
        counts = stored.counts[channel["name"]]
        xml.SubElement(
            element, "Data", HistoName=histogram(f"{word}/Data", counts, np.sqrt(counts)).partition("/")[2]
        )
        xml.SubElement(element, "StatErrorConfig", RelErrorThreshold="0", ConstraintType="Gaussian")
        for sample in _samples(stored, channel, lambda _: _ALPHA_RANGE):
            written.add(sample["name"])
            name = names["samples"][sample["name"]]
            histogram(f"{word}/{name}", sample["data"], sample["errors"])
            parent = xml.SubElement(element, "Sample", Name=name, HistoName=name, NormalizeByTheory="False")
            for modifier in sample["modifiers"]:
                tag, attributes = _xml_modifier(stored, modifier, names["parameters"][modifier["name"]])
                for side, key in (("Low", "lo_data"), ("High", "hi_data")) if tag == "HistoSys" else ():
                    attributes[f"HistoName{side}"] = f"{name}.{attributes['Name']}{side}"
                    histogram(f"{word}/{attributes[f'HistoName{side}']}", np.array(modifier["data"][key]))
                xml.SubElement(parent, tag, attributes)
        _write_xml(folder / f"channel_{word}.xml", element)

    used = _used(names, stored, written)
    measurement = xml.SubElement(
        top, "Measurement", Name="measurement", Lumi="1", LumiRelErr="0.1", ExportOnly="True"
    )
    xml.SubElement(measurement, "POI").text = names["parameters"][stored.poi]
    held = {name: p.start for name, p in _by_roofit_name(stored, used).items() if p.fixed}
    for name, value in [("Lumi", 1.0), *held.items()]:
        xml.SubElement(measurement, "ParamSetting", Const="True", Val=repr(value)).text = name
    _write_xml(folder / "FitConfig.xml", top)
    shutil.copyfile(str(files("pyhf") / "schemas" / _DTD), folder / _DTD)
    with uproot.recreate((folder / "histograms.root").open("w+b")) as file:
        file.update(histograms)

    # RooFit's binned likelihood takes the logarithm of every bin's rate, the other only where events are seen.
    usage = f"""\
hist2workspace {"-disable_binned_fit_optimization " * stored.goes_negative}FitConfig.xml

Run it in this folder. It writes workspace_combined_measurement_model.root, whose RooWorkspace `combined` holds
`ModelConfig` and `obsData`. The observables count the bins."""
    return Written(
        usage + _OFFSETS * (written > set(stored.likelihood.samples)),
        used,
        _differences(stored),
    )


def _xml_modifier(stored: StoredFit, modifier: Spec, name: str) -> tuple[str, dict[str, str]]:
    match modifier["type"]:
        case "staterror":
            return "StatError", {"Activate": "True"}
        case "normsys":
            return "OverallSys", {
                "Name": name,
                "Low": repr(modifier["data"]["lo"]),
                "High": repr(modifier["data"]["hi"]),
            }
        case "normfactor":
            start, low, high, *_ = stored.parameter(modifier["name"])
            return "NormFactor", {"Name": name, "Val": repr(start), "Low": repr(low), "High": repr(high)}
    return {"histosys": "HistoSys", "shapefactor": "ShapeFactor"}[modifier["type"]], {"Name": name}


def _write_xml(path: Path, element: xml.Element) -> None:
    xml.indent(element)
    write_text(path, f"<!DOCTYPE {element.tag} SYSTEM '{_DTD}'>\n{xml.tostring(element, 'unicode')}\n")


def write_hs3(stored: StoredFit, folder: Path, remarks: Sequence[str]) -> Written:
    names, distributions, data, written = _names(stored), [], [], set()

    def reach(name: str) -> float:
        return max(-stored.parameter(name).low, stored.parameter(name).high)

    for channel in stored.channels:
        word, counts = names["channels"][channel["name"]], stored.counts[channel["name"]]
        axes = [{"name": f"obs_x_{word}", "min": 0.0, "max": float(len(counts)), "nbins": len(counts)}]
        samples = _samples(stored, channel, reach)
        written |= {sample["name"] for sample in samples}
        distributions.append(
            {
                "name": f"model_{word}",
                "type": "histfactory_dist",
                "axes": axes,
                # ROOT's default is Poisson, and the key for it was renamed after version 6.34.
                "staterror": {"relThreshold": 0, "constraint": "Gauss", "constraint_type": "Gauss"},
                "samples": [part for sample in samples for part in _hs3_samples(sample, names)],
            }
        )
        data.append({"name": f"obsData_{word}", "type": "binned", "axes": axes, "contents": counts})

    used = _used(names, stored, written)
    parameters = _by_roofit_name(stored, used)
    poi, labels = used["parameters"][stored.poi], list(names["channels"].values())
    nuisances = [name for name, parameter in parameters.items() if name != poi and not parameter.fixed]

    def domain(name: str, members: Sequence[str]) -> Spec:
        axes = [
            {"name": member, "min": variables[member].low, "max": variables[member].high}
            for member in members
        ]
        return {"name": name, "type": "product_domain", "axes": axes}

    category = {"index_cat": "channelCat", "indices": list(range(len(labels))), "labels": labels}
    # RooFit normalises a constraint within the range of its global observable.
    observables = {
        f"nom_{name}": Parameter(float(name.startswith("gamma_")), -1000.0, 1000.0, True, None)
        for name, parameter in parameters.items()
        if parameter.width
    }
    variables = parameters | observables
    sums = [name for label in labels for name in (f"{label}_model", f"model_{label}")]
    binned = {
        name: {"tags": ["BinnedLikelihood", "GenerateBinned"]} for name in sums if not stored.goes_negative
    }
    document = {
        "metadata": {"hs3_version": "0.2", "description": " ".join(remarks)},
        "distributions": distributions,
        "data": data,
        "likelihoods": [
            {
                "name": "likelihood",
                "distributions": [f"model_{label}" for label in labels],
                "data": [f"obsData_{label}" for label in labels],
            }
        ],
        "domains": [
            domain("default_domain", list(variables)),
            domain("analysis_parameters_of_interest", [poi]),
            domain("analysis_nuisance_parameters", nuisances),
            domain("analysis_global_observables", list(observables)),
        ],
        "parameter_points": [
            {
                "name": "default_values",
                "parameters": [{"name": n, "value": p.start, "const": p.fixed} for n, p in variables.items()],
            }
        ],
        "analyses": [
            {
                "name": "analysis",
                "likelihood": "likelihood",
                "parameters_of_interest": [poi],
                "domains": [
                    f"analysis_{part}"
                    for part in ("parameters_of_interest", "nuisance_parameters", "global_observables")
                ],
            }
        ],
        "misc": {
            "ROOT_internal": {
                "ModelConfigs": {
                    "analysis": {
                        "mcName": "ModelConfig",
                        "pdfName": "simPdf",
                        "combined_data_name": "obsData",
                    }
                },
                "attributes": binned,
                "combined_datasets": {"obsData": category},
                "combined_distributions": {
                    "simPdf": category | {"distributions": [f"model_{label}" for label in labels]}
                },
            }
        },
    }
    write_json(folder / "workspace.json", document)
    usage = """\
workspace = ROOT.RooWorkspace("combined")
ROOT.RooJSONFactoryWSTool(workspace).importJSON("workspace.json")
model, data = workspace["ModelConfig"], workspace["obsData"]

The observables count the bins. ROOT reads no shapefactor from HS3, so a sample with free bins is written as one sample
for each bin, NAME_binN, with a normfactor."""
    return Written(
        usage + _OFFSETS * (written > set(stored.likelihood.samples)),
        used,
        [],
    )


def _hs3_samples(sample: Spec, names: dict[str, dict[str, str]]) -> Iterator[Spec]:
    name, size = names["samples"][sample["name"]], len(sample["data"])
    parts = (
        {f"{name}_bin{number}": number for number in range(size)}
        if of_type(sample, "shapefactor")
        else {name: None}
    )
    for part, number in parts.items():
        kept, modifiers = np.ones(size) if number is None else np.eye(size)[number], []
        for modifier in sample["modifiers"]:
            word, kind, data = names["parameters"][modifier["name"]], modifier["type"], modifier["data"]
            if kind == "shapefactor":
                word, kind = f"gamma_{word}_bin_{number}", "normfactor"
            modifiers.append(entry := {"name": word, "type": kind})
            if kind != "staterror":
                entry["parameter"] = word if kind == "normfactor" else f"alpha_{word}"
            if kind == "normsys":
                entry["data"] = data
            elif kind == "histosys":
                entry["data"] = {side: {"contents": kept * data[f"{side}_data"]} for side in ("lo", "hi")}
        contents = {"contents": kept * sample["data"], "errors": (kept * sample["errors"]).clip(_NO_ERROR)}
        yield {"name": part, "data": contents, "modifiers": modifiers}
