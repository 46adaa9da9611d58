"""From a look at flat ntuples to their settings: weight, event number, mass, binning and inputs."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.api.dataset_guesses import Sample
from vhbb_decorr.api.mass_guesses import guess_binning, guess_mass
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.labels import default_features

_FILES, _ROWS = 5, 20_000  # of each dataset, and of each of those files
_WEIGHTS = (
    r"(total|final|full|norm)_?(weight|wgt)|(weight|wgt)_?(total|final)",
    r"weight|wgt|w|wt",
    r"(event|evt|ev)[_ ]?(weight|wgt|w)|weight_?(nominal|nom|nosys)",
    r"(mc|gen)_?weight|weight_?mc.*",
    r"(?!.*sum).*(weight|wgt).*|w_.*",
)
_IDS = {
    "event": r"(event|evt|ev)[_ ]?(number|num|nr|no|id)?",
    "run": r"run[_ ]?(number|num|nr|no|id)?",
    "luminosity_block": r"lumi(nosity)?_?(block|section)",
}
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
    for role, pattern in _IDS.items():
        if found := _matching(pattern, shared):
            inputs[role] = found[0]
    guesses.append(
        f"The event number is {inputs['event']}."
        if "event" in inputs
        else "No branch is named like an event number, so each row is known by its content."
    )
    events = _events(samples, inputs)
    _unweighted_as_data(samples, events, guesses)
    names = [
        name for name in events if name not in (*IDENTITY, "weight", "dataset", "process", "(unweighted)")
    ]
    names = [name for name in names if pd.api.types.is_numeric_dtype(events[name])]
    measured = [name for name in names if not (_TRUTH.fullmatch(name) or _VARIED.fullmatch(name))]
    mass = _spelled(mass, names) if mass else guess_mass(events, measured, guesses)
    chosen: dict[str, Any] = {f"input.{key}": value for key, value in inputs.items() if value}
    if not np.isfinite(events[mass]).all():
        chosen["input.filter"] = f"abs({mass}) < 1e300"
        guesses.append(f"{mass} is NaN or infinite in some rows, which input.filter leaves out.")
        events = events[np.isfinite(events[mass])]
    chosen |= {"training.protect": [mass], "training.inputs": _inputs(events, names, mass, guesses)}
    chosen["fit.binning"] = binning = guess_binning(events, mass)
    guesses.append(
        f"The fit has {binning['bins']} bins from {binning['range'][0]} to {binning['range'][1]}, in the "
        "files' units. Events beyond go into the end bins, unless input.filter removes them."
    )
    data = events[events["process"] == "data"]
    varying = [name for name in names if data[name].nunique() > len(data) / 4]
    key = list(IDENTITY) if "event" in inputs else varying[:6]
    same = list(dict.fromkeys([*key, mass]))  # numbers that merely start afresh in each file are no overlap
    if len(key) > 1 and data.drop_duplicates([*same, "dataset"]).duplicated(same).any():
        chosen["input.distinct"] = key
        guesses.append("Some collision events are in several datasets, and input.distinct counts them once.")
    return chosen, guesses


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _weight(samples: Sequence[Sample], guesses: list[str]) -> str | None:
    """The signal's. None leaves it to each file, where only some backgrounds have one."""

    def weights(names: frozenset[str]) -> list[str]:
        nominal = sorted(name for name in names if not _VARIED.fullmatch(name))
        # ATLAS marks the nominal weights, and its others need have no direction: weight_mc_GEN_MUR2.
        nominal = _matching(r".*(weight|wgt).*_nosys", nominal) or nominal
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


def _events(samples: Sequence[Sample], inputs: dict[str, Any]) -> pd.DataFrame:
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
                rest: dict[str, Any] = {"entrystart": 0, "entrystop": stop, "renumber": False, "copies": {}}
                table = pd.DataFrame(processor.select(where | kind | rest).columns)
                labels = {"process": process, "dataset": sample.name}
                tables.append(table.assign(**labels, **{"(unweighted)": table["weight"] == kind["scale"]}))
    if not {"signal", "background"} <= {table["process"].iloc[0] for table in tables if len(table)}:
        raise InputError("The files hold no event of the signal, or none of a background. Check them.")
    return pd.concat(tables, join="inner", ignore_index=True)


def _spelled(mass: str, names: Sequence[str]) -> str:
    """The column of a branch whose name an expression may not be able to hold."""
    for name in (mass, re.sub(r"\W+", "_", mass).strip("_")):
        if name in names:
            return name
    raise ConfigError(f"--mass: not every file has a number '{mass}'. {suggest(mass, names):.600}")


def _inputs(events: pd.DataFrame, names: Sequence[str], mass: str, guesses: list[str]) -> list[str]:
    is_data = events["process"] == "data"
    data, simulated = events[is_data], events[~is_data]
    reasons = {}
    for name in names:
        if _TRUTH.fullmatch(name):
            reasons[name] = "is named like truth information"
        elif _VARIED.fullmatch(name):
            reasons[name] = "is named like a variation"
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
