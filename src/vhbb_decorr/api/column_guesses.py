"""From a look at flat ntuples to their settings: weight, event number, mass, binning, inputs and systematics."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.api.dataset_guesses import Sample, direction, listed, naming
from vhbb_decorr.api.variation_guesses import named_apart, varied_branches, varied_trees, varied_weights
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.readers.branches import Branches
from vhbb_decorr.readers.formulas import components, parse
from vhbb_decorr.readers.opening import open_tree
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.candidates import EVENT_NAMES, RUN_NAMES
from vhbb_decorr.selection.flat_tables import TableEvents, column_name
from vhbb_decorr.selection.labels import default_features
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing

_FILES, _ROWS = 5, 20_000  # of each dataset, and of each of those files
_WEIGHTS = (
    r"(total|final|full|norm)_?(weight|wgt)|(weight|wgt)_?(total|final)",
    r"weight",
    r"wgt|w|wt",
    r"(event|evt|ev)[_. ]?(weight|wgt|w)|weight_?(nominal|nom|nosys)",
    r"(mc|gen)_?weight|weight_?mc(_nosys)?",
    r".*(weight|wgt).*|w_.*",
    r".*",  # scale factors
)
_IDS = {
    "event": (EVENT_NAMES, r"(.*[_.])?f?(event|evt|ev)[_. ]?(number|num|nr|no|id)|event|evt"),
    "run": (RUN_NAMES, r"(.*[_.])?f?run[_. ]?(number|num|nr|no|id)|run"),
    "luminosity_block": ((), r"lumi(nosity)?_?(block|section)"),
}
_TRUTH = re.compile(
    r"(?i)(.*_)?(truth|true|gen(?!eral)|mc|lhe|label|target|is_?sig|sample|dsid|xsec|htxs|bkgcat|particle[_.]|channel_?number|sum_?weights).*"
)
_MASS = re.compile(
    r"(?i).*mass.*|.*[_.]mm?(_.*)?|f?(inv_?)?m"
    r"|(?!m(e[t_]|in(?!v)|ax|u(?!mu)|va|c|pt|ht|ean|om))m(_.+|[a-z0-9]{1,5}(_.*)?)"
)
_CLEARLY = 1.3  # times as wide as the narrowest peak, for another mass to be no rival


def guess_columns(
    samples: Sequence[Sample], mass: str | None, weight: str | None, event: str | None
) -> tuple[dict[str, Any], list[str]]:
    """Config keys such as "input.weight" with their values, and a sentence for each guess."""
    guesses: list[str] = []
    filled = [sample for sample in samples if sample.branches]
    inputs: dict[str, Any] = {"weight": weight or _weight(samples, guesses)} | _numbering(
        filled, event, guesses
    )
    if mass:
        mass, inputs["columns"] = _mass_columns(mass, filled, guesses)
    events = _events(samples, inputs)
    _unweighted_as_data(samples, events, guesses)
    names = [
        name for name in events if name not in (*IDENTITY, "weight", "dataset", "process", "(unweighted)")
    ]
    names = [name for name in names if pd.api.types.is_numeric_dtype(events[name])]
    if mass and mass not in names:
        raise ConfigError(f"--mass: not every file has a number '{mass}'. {suggest(mass, names):.600}")
    weights = frozenset().union(*(sample.weights for sample in samples))
    measured = [name for name in names if not (_TRUTH.fullmatch(name) or direction(name) or name in weights)]
    mass = mass or _mass(events, measured, filled[0], guesses)
    chosen: dict[str, Any] = {f"input.{key}": value for key, value in inputs.items() if value}
    if not np.isfinite(events[mass]).all():
        chosen["input.filter"] = f"abs({mass}) < 1e300"
        guesses.append(f"{mass} is NaN or infinite in some rows, which input.filter leaves out.")
        events = events[np.isfinite(events[mass])]

    def branches_of(*formulas: str | None) -> set[str]:
        written = [inputs.get("columns", {}).get(name, name) for name in formulas if name]
        return {name for formula in written for name in _needs(formula, filled[0].branches)}

    simulated = [sample for sample in filled if not sample.is_data]
    needed = branches_of(mass, *(inputs.get(role) for role in ("weight", *_IDS)))
    systematics = varied_trees(simulated, needed) if "event" in inputs else []
    varied = [
        held for sample in simulated for tree, held in sample.other_trees.items() if tree in sample.used
    ]
    reasons = {
        name: "is not in every varied tree"
        for name in names
        if not all(branches_of(name) <= held for held in varied)
    }
    reasons |= {name: "is named like a weight" for name in names if name in weights}
    features = _inputs(events, names, mass, reasons, guesses)
    systematics += varied_branches(simulated, branches_of(mass, *features))
    systematics += varied_weights(simulated, inputs["weight"]) if inputs["weight"] else []
    # Without input.weight, the processor takes a branch of a usual name.
    used = branches_of(inputs["weight"]) if inputs["weight"] else {"weight", "Weight", "genWeight"}
    for sample in samples:
        sample.used.update(used)
    if systematics:
        chosen["systematics"] = systematics = named_apart(systematics)
        told = ", ".join(f"{item['name']} ({item['type']})" for item in systematics)
        guesses.append(f"Systematics, going by the names of trees, branches and weights: {told}.")

    chosen |= {"training.protect": [mass], "training.inputs": features}
    chosen["fit.binning"] = binning = _binning(events, mass)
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


def _needs(formula: str, known: Collection[str]) -> list[str]:
    """A column such as m_ll_GeV stands for a branch whose name an expression cannot hold."""
    spelt = [name for name in known if formula in (name, column_name(name))]
    return spelt or parse(formula).branches(known)


def _numbering(samples: Sequence[Sample], event: str | None, guesses: list[str]) -> dict[str, str]:
    """The branches of the event's numbers, which every dataset must have."""
    shared = sorted(frozenset.intersection(*(sample.numbers for sample in samples)))
    found = {
        role: list(dict.fromkeys([*(name for name in usual if name in shared), *_matching(pattern, shared)]))
        for role, (usual, pattern) in _IDS.items()
    }
    roles = {role: names[0] for role, names in found.items() if names} | ({"event": event} if event else {})
    if event:
        return roles
    if found["event"]:
        others = f" --event names another, such as {', '.join(found['event'][1:])}." * (
            len(found["event"]) > 1
        )
        guesses.append(f"The event number is {roles['event']}.{others}")
        return roles
    everywhere = sorted(frozenset().union(*(sample.numbers for sample in samples)))
    usual, pattern = _IDS["event"]
    some = [name for name in everywhere if name in usual or _matching(pattern, [name])]
    with open_tree(samples[0].example.path, samples[0].example.tree) as tree:
        rows = Branches(tree, 0, min(tree.entries, _ROWS))
        values = {name: rows.per_event(name) for name in shared}
    counting = [
        name for name, column in values.items() if name not in roles.values() and _could_number_events(column)
    ]
    guesses.append(
        "No branch of every file is named like an event number, so each row is known by its content, and varied trees "
        "cannot be used. --event names one"
        + f", such as {listed(counting)}" * bool(counting)
        + "."
        + f" Only some files have {', '.join(some)}." * bool(some)
    )
    return roles


def _could_number_events(values: np.ndarray) -> bool:
    return (
        len(values) > 20
        and bool((values == np.rint(values)).all())
        and len(np.unique(values)) > len(values) / 5
    )


def _mass_columns(mass: str, samples: Sequence[Sample], guesses: list[str]) -> tuple[str, dict[str, str]]:
    """The mass's column, and those to derive: for a formula itself, and the first objects of its collections."""
    shared = frozenset.intersection(*(sample.branches for sample in samples))
    numbers = frozenset.intersection(*(sample.numbers for sample in samples))
    if mass in shared and mass not in numbers:
        raise ConfigError(
            f"--mass: '{mass}' is not one number for each event. Pick an item, as in --mass '{mass}[0]'."
        )
    if mass in shared or re.fullmatch(r"[\w.]+", mass) or column_name(mass) in map(column_name, shared):
        return column_name(mass), {}
    needs = parse(mass).branches(shared)
    if lacking := [name for name in needs if name not in {*shared, *map(column_name, shared)}]:
        raise ConfigError(
            f"--mass: not every file has the branch '{lacking[0]}'. {suggest(lacking[0], shared):.600}"
        )
    collections = dict.fromkeys(
        re.split(r"\.|_(?=[^_.]*$)", name)[0] for name in needs if name not in numbers
    )
    formulas = [mass] + [
        f"{quantity}({collection}[{place}])"
        for collection in collections
        if shared.issuperset(components(collection, shared, 3).values())
        for place in (0, 1)
        for quantity in ("pt", "eta")
    ]
    columns: dict[str, str] = {}
    for formula in formulas:
        name = re.sub(r"[^A-Za-z0-9]+", "_", formula).strip("_")
        name = (
            name if re.fullmatch(r"[A-Za-z].{0,29}", name) and not TableEvents.is_reserved(name) else "mass"
        )
        while name in columns or any(name in sample.branches for sample in samples):
            name += "_"
        columns[name] = formula
    told = ", ".join(f"{name} = {formula}" for name, formula in columns.items())
    guesses.append(f"Derived columns: {told}. Add others under input.columns.")
    return next(iter(columns)), columns


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _weight(samples: Sequence[Sample], guesses: list[str]) -> str | None:
    """The signal's. None leaves it to each file, where only some backgrounds have one."""

    def ranked(names: Collection[str]) -> dict[str, int]:
        nominal = sorted(name for name in names if not direction(name))
        # ATLAS marks the nominal weights, and its others need have no direction: weight_mc_GEN_MUR2.
        nominal = _matching(r".*(weight|wgt).*_nosys", nominal) or nominal
        return {
            name: min(i for i, pattern in enumerate(_WEIGHTS) if _matching(pattern, [name]))
            for name in nominal
        }

    found = ranked(frozenset.intersection(*(s.weights & s.numbers for s in samples if s.is_signal)))
    others = [s.weights & s.numbers for s in samples if not (s.is_signal or s.is_data) and s.branches]
    merits = {name: (sum(name in weights for weights in others), -rank) for name, rank in found.items()}
    best = [name for name, merit in merits.items() if merit == max(merits.values()) and merit[0]]
    if not best:
        if not (some := ranked(frozenset(found).union(*others))):
            guesses.append("No branch is named like a weight, so each row weighs 1. --weight names one.")
            return "1"
        guesses.append(
            f"Only some files have a weight ({listed(some)}), so input.weight is not set. A file's rows weigh "
            "its branch weight, Weight or genWeight, or else 1. A dataset's metadata can name another as 'weight'."
        )
        return None
    if len(best) > 1:
        raise ConfigError(
            f"The names do not tell which is the weight: {listed(best)}. Give --weight one of them, a product "
            f"such as '{best[0]} * {best[1]}', or 1."
        )
    weight = best[0]
    for sample in samples:
        if sample.may_be_data and sample.branches and weight not in sample.branches:
            sample.is_data = True
            guesses.append(f"Collision data, since it has no branch {weight}: {sample.name}.")
    guesses.append(
        f"The weight is {weight}, and is taken to sum to the expected events. If it does not, give each "
        "dataset its xsec."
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
        # Without a simulated background, the data tell which column is the mass and how far it reaches.
        is_apart = sample.is_data and not all(other.is_signal or other.is_data for other in samples)
        process = "data" if is_apart else "signal" if sample.is_signal else "background"
        for file in sample.files[:_FILES]:
            with naming(file):
                summary = processor.inspect(file.path, file.tree, not sample.is_data)
            if stop := min(summary.entries, _ROWS):
                where = {"filename": file.path, "treename": summary.tree, "fileuuid": summary.uuid.hex()}
                kind = {"process": process, "isMC": not sample.is_data, "scale": summary.entries / stop}
                rest: dict[str, Any] = {"entrystart": 0, "entrystop": stop, "renumber": False, "copies": {}}
                with naming(file):
                    table = pd.DataFrame(processor.select(where | kind | rest).columns)
                labels = {"process": process, "dataset": sample.name}
                tables.append(table.assign(**labels, **{"(unweighted)": table["weight"] == kind["scale"]}))
    if not {"signal", "background"} <= {table["process"].iloc[0] for table in tables if len(table)}:
        raise InputError("The files hold no event of the signal, or none of a background. Check them.")
    events = pd.concat(tables, join="inner", ignore_index=True)
    if not events["weight"].ne(0).groupby(events["process"]).any().all():
        raise InputError(
            f"The weight {inputs['weight']} is 0 for all of the signal or the background, as in some collision data. "
            "Name those files with --data, or give another --weight."
        )
    return events


def _inputs(
    events: pd.DataFrame, names: Sequence[str], mass: str, reasons: dict[str, str], guesses: list[str]
) -> list[str]:
    is_data = events["process"] == "data"
    data, simulated = events[is_data], events[~is_data]
    for name in [name for name in names if name not in reasons]:
        if _TRUTH.fullmatch(name):
            reasons[name] = "is named like truth information"
        elif direction(name):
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
    left_out = "; ".join(
        f"{listed([name for name in reasons if reasons[name] == reason])} {reason}"
        for reason in dict.fromkeys(reasons.values())
    )
    if set(features.names) <= {mass}:
        raise InputError(f"No column beside {mass} is in every file and fit to be an input. {left_out}")
    guesses.append(
        f"The classifier sees {listed(features.names)}. Check that none is truth information."
        + f" Left out: {left_out}." * bool(left_out)
    )
    return list(features.names)


def _quantiles(events: pd.DataFrame, process: str, name: str, levels: Sequence[float]) -> np.ndarray:
    rows = events[events["process"] == process]
    values = rows[name].to_numpy()
    real = np.isfinite(values) & ~is_missing(values, find_placeholders(values))
    weights = np.abs(rows["weight"].to_numpy()[real])
    if not weights.sum():
        return np.full(len(levels), np.nan)
    order = np.argsort(values[real])
    return np.interp(levels, np.cumsum(weights[order]) / weights.sum(), values[real][order])


def _mass(events: pd.DataFrame, names: Sequence[str], sample: Sample, guesses: list[str]) -> str:
    """Of the columns named like a mass, the one in which the signal is narrowest against the background."""
    widths = {}
    for name in names:
        if _MASS.fullmatch(name):
            ours, theirs = (
                np.ptp(_quantiles(events, p, name, [0.16, 0.84])) for p in ("signal", "background")
            )
            if ours > 0 and theirs > 0 and events[name].nunique() > 20:
                widths[name] = ours / theirs
    if not widths:
        lists = sorted(name for name in sample.branches - sample.numbers if not _TRUTH.fullmatch(name))
        stems = dict.fromkeys(re.split(r"\.|_(?=[^_.]*$)", name)[0] for name in lists)
        whole = [stem for stem in stems if sample.branches.issuperset(components(stem, lists, 4).values())]
        formulas = [f"mass(sum({stem}))" for stem in whole] + [
            f"{name}[0]" for name in lists if _MASS.fullmatch(name)
        ]
        raise ConfigError(
            f"No column is named like a mass. Give --mass one of: {listed(names)}."
            + f" It also takes a formula, such as {listed(map(repr, formulas))}." * bool(formulas)
        )
    mass, *others = sorted(widths, key=widths.__getitem__)
    if close := [name for name in others if widths[name] < _CLEARLY * widths[mass]]:
        raise ConfigError(
            f"The signal is about as narrow in several masses. Give --mass one of: {listed([mass, *close])}."
        )
    rivals = f", where the signal is narrower than in {listed(others)}" * bool(others)
    guesses.append(f"The protected mass is {mass}{rivals}. --mass names another.")
    return mass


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
