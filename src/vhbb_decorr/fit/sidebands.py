"""The fit without signal to the collision data that are not blinded."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.engine.fitting import Fit, goodness_of_fit, parameters, postfit
from vhbb_decorr.engine.likelihood import PER_BIN, Spec
from vhbb_decorr.fit.diagnostics import yields
from vhbb_decorr.fit.model.names import Names
from vhbb_decorr.statistics.results import Sidebands


def shown_bins(workspace: Spec, counts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The bins to fit, for each channel that has any. Channels with one free spectrum share their bins."""
    channels = [channel for channel in workspace["channels"] if np.isfinite(counts[channel["name"]]).any()]
    spectra = {
        c["name"]: {m["name"] for m in _modifiers([c]) if m["type"] == "shapefactor"} for c in channels
    }
    shown = {}
    for name, own in spectra.items():
        tied = [other for other, theirs in spectra.items() if other == name or own & theirs]
        shown[name] = np.all([np.isfinite(counts[other]) for other in tied], axis=0)
    return {name: bins for name, bins in shown.items() if bins.any()}


def sideband_workspace(
    workspace: Spec, counts: Mapping[str, np.ndarray], shown: Mapping[str, np.ndarray], signals: Sequence[str]
) -> Spec:
    """The model in the `shown` bins, with the data there. The signal's own factors are fixed at 0."""
    spec = copy.deepcopy(workspace)
    measurement = spec["measurements"][0]["config"]
    poi = measurement["poi"]
    samples = [sample for channel in spec["channels"] for sample in channel["samples"]]
    on_signal, on_others = (
        {
            m["name"]
            for s in samples
            if (s["name"] in signals) == wanted
            for m in s["modifiers"]
            if _is_factor(m)
        }
        for wanted in (True, False)
    )
    spec["channels"] = [channel for channel in spec["channels"] if channel["name"] in shown]
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            _keep(sample, shown[channel["name"]])
    spec["observations"] = [
        {"name": name, "data": counts[name][bins].tolist()} for name, bins in shown.items()
    ]

    if poi not in {modifier["name"] for modifier in _modifiers(spec["channels"])}:  # pyhf insists on one
        first, signal = spec["channels"][0]["samples"], signals[0]
        if not any(sample["name"] == signal for sample in first):
            first.append({"name": signal, "data": [0.0] * len(first[0]["data"]), "modifiers": []})
        holder = next(sample for sample in first if sample["name"] == signal)
        holder["modifiers"].append({"name": poi, "type": "normfactor", "data": None})
    used = {modifier["name"] for modifier in _modifiers(spec["channels"])}
    settings = {own["name"]: own for own in measurement["parameters"] if own["name"] in used}
    per_bin = {
        m["name"]: shown[c["name"]] for c in spec["channels"] for m in _modifiers([c]) if m["type"] in PER_BIN
    }
    for name in per_bin.keys() & settings.keys():
        for key in {"inits", "bounds"} & settings[name].keys():
            settings[name][key] = np.array(settings[name][key])[per_bin[name]].tolist()
    for name in sorted((on_signal - on_others) & used):
        settings[name] = {"name": name, "inits": [0.0], "bounds": [[0.0, 1.0]], "fixed": True}
    # Another parameter of interest stays at its nominal value, for to fit it would be to measure it.
    settings[poi] = settings.get(poi, {"name": poi}) | {"fixed": True}
    measurement["parameters"] = list(settings.values())
    return spec


def sideband_result(
    fit: Fit, shown: Mapping[str, np.ndarray], regions: Sequence[Region], names: Names, signal: str
) -> Sidebands:
    """The fit as it stands in the results. Spectra have all of a region's bins, with NaN in the hidden ones."""
    channels, spectra = postfit(fit), {}
    for region in (region for region in regions if region.name in shown):
        own, bins = channels[region.name], shown[region.name]
        rows = np.full((len(own.samples) + 2, len(bins)), np.nan)
        rows[:, bins] = [*own.values[:-1, :-1], own.errors[-1, :-1], own.data]
        spectra[names.region(region.name)] = {
            "edges": region.binning,
            "processes": dict(zip(map(names.process, own.samples), rows, strict=False)),
            "uncertainty": rows[-2],
            "data": rows[-1],
        }
    free = ~fit.likelihood.fixed
    return Sidebands(
        goodness_of_fit=goodness_of_fit(fit),
        pulls=parameters(fit),
        systematics=fit.labels(fit.systematic & free),
        factors=fit.labels(fit.likelihood.of_kind("normfactor") & free),
        yields=yields(fit, channels, names, observed=True),
        regions=spectra,
        signal=signal,
    )


def _is_factor(modifier: Spec) -> bool:
    return bool(modifier["type"] == "normfactor")


def _modifiers(channels: Sequence[Spec]) -> list[Spec]:
    return [modifier for c in channels for sample in c["samples"] for modifier in sample["modifiers"]]


def _keep(sample: Spec, bins: np.ndarray) -> None:
    def kept(values: Sequence[float]) -> list[float]:
        return np.array(values, float)[bins].tolist()

    sample["data"] = kept(sample["data"])
    for modifier in sample["modifiers"]:
        if modifier["type"] == "staterror":
            modifier["data"] = kept(modifier["data"])
        elif modifier["type"] == "histosys":
            modifier["data"] = {side: kept(values) for side, values in modifier["data"].items()}
