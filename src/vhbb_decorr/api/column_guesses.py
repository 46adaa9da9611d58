"""From a look at flat ntuples to their settings: weight, event number, mass, binning and inputs."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.api.dataset_guesses import Sample
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.labels import default_features
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing

_FILES, _ROWS = 5, 20_000  # of each dataset, and of each of those files
_NUMBERS = ["run", "luminosityBlock", "event"]
_WEIGHTS = (
    r"(total|final|full|norm)_?(weight|wgt)|(weight|wgt)_?(total|final)",
    r"weight|wgt|w|wt",
    r"(event|evt|ev)_?(weight|wgt|w)|weight_?(nominal|nom|nosys)",
    r"(mc|gen)_?weight|weight_?mc.*",
    r"(?!.*sum).*(weight|wgt).*|w_.*",
)
_IDS = {
    "event": r"(event|evt|ev)_?(number|num|nr|no|id)?",
    "run": r"run_?(number|num|nr|no|id)?",
    "luminosity_block": r"lumi(nosity)?_?(block|section)",
}
_MASS = re.compile(
    r"(?i).*mass.*|.*[_.]m(_.*)?|m|(?!m(e[t_]|in(?!v)|ax|u(?!mu)|va|c|pt|ht|ean|om))m(_.+|[a-z0-9]{1,5}(_.*)?)"
)
_VARIED = re.compile(r"(?i).*(_1?|(?-i:(?<=[a-zA-Z])(?=[UD])))(up|down|dn)")
_TRUTH = re.compile(
    r"(?i)(.*_)?(truth|true|gen(?!eral)|mc|lhe|label|target|is_?sig|sample|dsid|xsec|sf_|scale_?f).*"
)


def guess_columns(
    samples: Sequence[Sample], mass: str | None, weight: str | None
) -> tuple[dict[str, Any], list[str]]:
    """Config keys such as "input.weight" with their values, and a sentence for each guess."""
    guesses: list[str] = []
    inputs = {"weight": weight or _weight(samples, guesses)}
    shared = sorted(frozenset.intersection(*(sample.branches for sample in samples if sample.branches)))
    for key, pattern in _IDS.items():
        if found := _matching(pattern, shared):
            inputs[key] = found[0]
    guesses.append(
        f"The event number is {inputs['event']}."
        if "event" in inputs
        else "No branch is named like an event number, so each row is known by its content."
    )
    events = _events(samples, inputs, mass)
    _unweighted_as_data(samples, events, guesses)
    names = [
        name for name in events if name not in (*_NUMBERS, "weight", "dataset", "process", "(unweighted)")
    ]
    names = [name for name in names if pd.api.types.is_numeric_dtype(events[name])]
    mass = events.attrs["mass"] or _mass(events, names, guesses)
    chosen: dict[str, Any] = {f"input.{key}": value for key, value in inputs.items() if value}
    if not np.isfinite(events[mass]).all():
        chosen["input.filter"] = f"abs({mass}) < 1e300"
        guesses.append(f"{mass} is NaN or infinite in some rows, which input.filter leaves out.")
        events = events[np.isfinite(events[mass])]
    chosen |= {"training.protect": [mass], "training.inputs": _inputs(events, names, mass, guesses)}
    chosen["fit.binning"] = binning = _binning(events, mass)
    guesses.append(
        f"The fit has {binning['bins']} bins from {binning['range'][0]} to {binning['range'][1]}, in the "
        "files' units. Events beyond go into the end bins, unless input.filter removes them."
    )
    data = events[events["process"] == "data"]
    key = (
        _NUMBERS
        if "event" in inputs
        else [name for name in names if data[name].nunique() > len(data) / 4][:6]
    )
    # Numbers that merely start afresh in each file are no overlap.
    key = list(dict.fromkeys([*key, mass]))
    if len(key) > 2 and (data.drop_duplicates([*key, "dataset"]).duplicated(key)).any():
        chosen["input.distinct"] = key
        guesses.append("Some collision events are in several datasets, and input.distinct counts them once.")
    return chosen, guesses


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _weight(samples: Sequence[Sample], guesses: list[str]) -> str | None:
    """The signal's. None leaves it to each file, where only some backgrounds have one."""

    def weights(names: frozenset[str]) -> list[str]:
        nominal = sorted(name for name in names if not _VARIED.fullmatch(name))
        return list(dict.fromkeys(name for pattern in _WEIGHTS for name in _matching(pattern, nominal)))

    found = weights(frozenset.intersection(*(s.branches for s in samples if s.is_signal)))
    others = [s.branches for s in samples if not (s.is_signal or s.is_data) and s.branches]
    usable = sorted(found, key=lambda name: -sum(name in branches for branches in others))
    if not usable or not any(usable[0] in branches for branches in others):
        if not (some := weights(frozenset(found).union(*others))):
            guesses.append("No branch is named like a weight, so each row weighs 1. --weight names one.")
            return "1"
        guesses.append(f"Only some files have a weight ({', '.join(some):.200}), so input.weight is not set.")
        return None
    weight, unused = usable[0], ", ".join(usable[1:])
    for sample in samples:
        if sample.may_be_data and sample.branches and weight not in sample.branches:
            sample.is_data = True
            guesses.append(f"Collision data, since it has no branch {weight}: {sample.name}.")
    guesses.append(
        f"The weight is {weight}, and is taken to sum to the expected events. If it does not, give each "
        "dataset its xsec." + f" Not used: {unused:.300}. --weight takes a product." * bool(unused)
    )
    return weight


def _unweighted_as_data(samples: Sequence[Sample], events: pd.DataFrame, guesses: list[str]) -> None:
    """Where the signal and some background have weights, a dataset whose rows all weigh 1 is collision data."""
    plain = events.groupby("dataset")["(unweighted)"].all()
    weighted = set(events.loc[~events["(unweighted)"], "process"])
    for sample in samples if weighted >= {"signal", "background"} else ():
        if sample.may_be_data and plain.get(sample.name):
            sample.is_data = True
            events.loc[events["dataset"] == sample.name, "process"] = "data"
            guesses.append(f"Collision data, since all its rows weigh 1: {sample.name}.")


def _events(samples: Sequence[Sample], inputs: dict[str, Any], mass: str | None) -> pd.DataFrame:
    """The first rows of some files, in the columns that all of them have."""
    processor = PROCESSORS.load("table")({"processor": "table", "input": inputs})
    tables = []
    for sample in samples:
        process = "data" if sample.is_data else "signal" if sample.is_signal else "background"
        for file in sample.files[:_FILES]:
            summary = processor.inspect(file.path, file.tree, not sample.is_data)
            if stop := min(summary.entries, _ROWS):
                where = {"filename": file.path, "treename": summary.tree, "fileuuid": summary.uuid.hex()}
                kind = {"process": process, "isMC": not sample.is_data, "scale": summary.entries / stop}
                rest = {"entrystart": 0, "entrystop": stop, "renumber": False, "copies": {}}
                table = pd.DataFrame(processor.select(where | kind | rest).columns)
                labels = {"process": process, "dataset": sample.name}
                tables.append(table.assign(**labels, **{"(unweighted)": table["weight"] == kind["scale"]}))
    if not {"signal", "background"} <= {table["process"].iloc[0] for table in tables if len(table)}:
        raise InputError("The files hold no event of the signal, or none of a background. Check them.")
    events = pd.concat(tables, join="inner", ignore_index=True)
    spelled = mass and next((n for n in (mass, re.sub(r"\W+", "_", mass).strip("_")) if n in events), None)
    if mass and not (spelled and pd.api.types.is_numeric_dtype(events[spelled])):
        raise ConfigError(f"--mass: not every file has a number '{mass}'. {suggest(mass, events):.600}")
    events.attrs["mass"] = spelled
    return events


def _quantiles(events: pd.DataFrame, process: str, name: str, levels: Sequence[float]) -> np.ndarray:
    own = events[events["process"] == process]
    values = own[name].to_numpy()
    real = np.isfinite(values) & ~is_missing(values, find_placeholders(values))
    weights = np.abs(own["weight"].to_numpy()[real])
    if not weights.sum():
        return np.full(len(levels), np.nan)
    order = np.argsort(values[real])
    return np.interp(levels, np.cumsum(weights[order]) / weights.sum(), values[real][order])


def _mass(events: pd.DataFrame, names: Sequence[str], guesses: list[str]) -> str:
    """Of the columns named like a mass, the one in which the signal is narrowest against the background."""
    widths = {}
    for name in names:
        if _MASS.fullmatch(name) and not (_TRUTH.fullmatch(name) or _VARIED.fullmatch(name)):
            ours, theirs = (
                np.ptp(_quantiles(events, p, name, [0.16, 0.84])) for p in ("signal", "background")
            )
            if ours > 0 and theirs > 0 and events[name].nunique() > 20:
                widths[name] = ours / theirs
    if not widths:
        raise ConfigError(
            f"No column is named like a mass. Give --mass one of: {', '.join(names):.600}. A mass in a list, such "
            "as FatJet_msoftdrop, needs input.columns or a processor of your own: see docs/ntuples.md."
        )
    mass, *others = sorted(widths, key=widths.__getitem__)
    rivals = f", where the signal is narrower than in {', '.join(others):.200}" * bool(others)
    guesses.append(f"The protected mass is {mass}{rivals}. --mass names another.")
    return mass


def _inputs(events: pd.DataFrame, names: Sequence[str], mass: str, guesses: list[str]) -> list[str]:
    is_data = events["process"] == "data"
    data, simulated = events[is_data], events[~is_data]
    reasons = {}
    for name in names:
        if _TRUTH.fullmatch(name):
            reasons[name] = "is named like truth information"
        elif _VARIED.fullmatch(name):
            reasons[name] = "is named like a variation"
        elif not np.isfinite(events[name]).all():
            reasons[name] = "has NaN"
        elif (
            len(data) >= 20
            and data[name].nunique() == 1
            and (simulated[name] == data[name].iloc[0]).mean() < 0.5
        ):
            reasons[name] = "is constant in collision data"
    reasons.pop(mass, None)
    columns = {name: simulated[name].to_numpy() for name in names if name not in reasons}
    is_signal = (simulated["process"] == "signal").to_numpy()
    features = default_features(Rows("The files", len(simulated), columns), is_signal, [mass], ())
    reasons |= features.left_out
    left_out = "; ".join(f"{name} {reason}" for name, reason in reasons.items())
    if set(features.names) <= {mass}:
        raise InputError(f"No column beside {mass} is in every file and fit to be an input. {left_out:.600}")
    guesses.append(
        f"The classifier sees {', '.join(features.names):.600}. Check that none is truth information."
        + f" Left out: {left_out:.600}." * bool(left_out)
    )
    return list(features.names)


def _binning(events: pd.DataFrame, mass: str) -> dict[str, Any]:
    """Round bins about as wide as the signal's peak, with as much sideband as the background fills."""
    least, below, peak, above, most = _quantiles(events, "signal", mass, [0.02, 0.16, 0.5, 0.84, 0.98])
    start, end = _quantiles(events, "background", mass, [0.005, 0.99])
    reach = 7 * (above - below)
    low, high = min(max(start, peak - reach), least), max(min(end, peak + reach), most)
    if not high > low:
        raise InputError(f"'{mass}' has a single value, so it cannot be fitted. Name another with --mass.")
    background = events.loc[(events["process"] == "background") & events[mass].between(low, high), "weight"]
    effective = background.sum() ** 2 / ((background**2).sum() or 1)
    rough = (high - low) / np.clip(effective / 100, 5, 20)
    digits = -math.floor(math.log10(rough))
    step = min(factor / 10**digits for factor in (1, 2, 2.5, 5, 10) if factor / 10**digits >= 0.8 * rough)
    first, last = round(low / step), round(high / step)
    ends = [round(index * step, digits + 1) for index in (first, last)]
    return {"bins": last - first, "range": [int(edge) if edge == int(edge) else edge for edge in ends]}
