"""One chunk of a table on its way through its cuts, its weights and each variation."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from vhbb_decorr import (
    Config,
    ConfigError,
    InputError,
    MethodError,
    SelectedChunk,
    TableEvents,
    Tree,
    event_keys,
)
from vhbb_processors.quality import LuminosityMask, dataset_formula, holds, quality_cuts
from vhbb_processors.table.columns import first_sibling, kept_columns, stand_ins, varied_tree_names
from vhbb_processors.variations import Variations
from vhbb_processors.weight_sums import IN_EVENTS

Columns = dict[str, np.ndarray]
_FAR = 3  # a variation that changes most weights by this factor is of the other type
_OF_THE_GENERATOR = re.compile(r"(?i)(gen|mc)_?(event_?)?weights?(\[0\])?|weight_?(gen|mc)(_nosys)?")
_OTHER_TYPE = {
    "weight": "whole weights, its type is replacement_weight",
    "replacement_weight": "factors, its type is weight; if it is one factor of several, set 'replaces'",
}
_ENOUGH_NUMBERS = 1000


@dataclass(frozen=True)
class TableRules:
    """What a table processor applies. `name` is that of its class."""

    name: str
    config: Config
    derive: Callable[[TableEvents], tuple[Mapping[str, Any], Mapping[str, Any]]]
    keep: Sequence[str]
    mask: LuminosityMask | None
    factors: Variations
    corrections: Variations


def cuts_and_columns(rules: TableRules, events: TableEvents, is_mc: bool) -> tuple[Columns, Columns]:
    """Which rows pass each cut, and the derived columns of all rows."""
    inputs, where = rules.config.input, f"{rules.name}.derive"
    cuts = quality_cuts(events.branches, events.roles(inputs), inputs, rules.mask, is_mc)
    match rules.derive(events):
        case ({**more_cuts}, {**more_columns}):
            pass
        case _:
            raise MethodError(f"{where} must return two dicts: the cuts and the columns.")
    if taken := [
        name for name in more_cuts if name in (*cuts, "all", "filter", "dataset_filter", "distinct")
    ]:
        raise MethodError(f"{where}: the cutflow has its own '{taken[0]}'. Give the cut another name.")
    cuts |= {name: holds(_flat(values, events, f"{where}: '{name}'")) for name, values in more_cuts.items()}
    columns = {name: _flat(values, events, f"{where}: '{name}'") for name, values in more_columns.items()}
    for name in (*columns, *inputs.columns):
        if events.is_reserved(name) or (name in columns and name in inputs.columns):
            key = "input.columns" if name in inputs.columns else where
            raise ConfigError(f"{key}: the event table has its own '{name}'. Choose another name.")
    for name, formula in inputs.columns.items():
        if formula != name or name not in events:
            values = events.evaluate(formula, columns)
            columns[name] = values if values.dtype == bool else _one_type(values)  # & and ~ need truth values
    if inputs.filter:
        if (passes := events.evaluate(inputs.filter, columns)).dtype.kind == "U":
            raise ConfigError(f"input.filter: '{inputs.filter}' holds text. Compare it: NAME == 'ee'.")
        cuts["filter"] = holds(passes)
    # A column that is just its branch is no second meaning of the name.
    return cuts, columns | {name: events.evaluate(name) for name in inputs.columns.keys() - columns}


def _one_type(values: np.ndarray) -> np.ndarray:
    """Numbers in double precision, since files may store one branch in different types."""
    return values if values.dtype.kind == "U" else values.astype(np.float64)


def _flat(values: Any, events: TableEvents, where: str) -> np.ndarray:
    try:
        array = np.ma.asarray(ak.to_numpy(values))
    except (ValueError, TypeError):
        array = np.ma.empty((0, 0))
    if array.shape != (len(events),) or array.dtype.kind not in "biufU":
        raise MethodError(
            f"{where} must have one value for each of the {len(events)} events, also for those that fail a "
            "cut. Pick one item of a list with ak.firsts, or reduce it with ak.sum."
        )
    if array.dtype == bool and not np.ma.is_masked(array):
        return array.data
    return array.filled("") if array.dtype.kind == "U" else np.ma.filled(array.astype(np.float64), np.nan)


@dataclass
class _Weights:
    """`derived` has a value for each of `events`, and `selected` for each of `rows`."""

    rules: TableRules
    metadata: Mapping[str, Any]
    formula: str
    events: TableEvents
    rows: np.ndarray
    derived: Columns
    selected: Columns

    def __post_init__(self) -> None:
        self.inputs = self.rules.config.input
        self.process = self.metadata["process"] if self.metadata["isMC"] else None

    def columns(self, remarks: Counter[str], varied: bool) -> Columns:
        """The columns weight and weight_NAME_up, _down. Unless `varied`, all hold the nominal weight."""
        declared: list[Any] = [item for item in self.rules.config.systematics if item.effect == "weight"]
        if self.process is None:
            weights = {"weight": self._of_dataset(self.events)}
        else:
            self._check_normalisation(remarks)
            weights = self._weigh(self.events, self.formula, remarks if varied else None)
        nominal = weights["weight"]
        for item in declared:
            if varied and item.type in _OTHER_TYPE and item.acts_on(self.process):
                if item.type == "replacement_weight":
                    weights |= self._replaced(item, nominal, remarks)
                ratio = np.abs(weights[f"weight_{item.name}_up"] / nominal)
                far = int(np.count_nonzero((ratio > _FAR) | (ratio < 1 / _FAR)))
                if 2 * far > len(ratio) and self.events.needs(item.up):
                    remark = f"changed weight more than threefold for {item.name}. If {item.up} holds "
                    remarks[remark + _OTHER_TYPE[item.type]] = far
        names = [f"weight_{item.name}_{way}" for item in declared for way in item.directions]
        return {name: weights.get(name, nominal) for name in ("weight", *names)}

    def _weigh(self, source: TableEvents, weight: str, remarks: Counter[str] | None = None) -> Columns:
        """With `remarks`, also the variations that are factors."""
        product = self._of_dataset(source) * float(self.metadata["scale"])
        product *= source.evaluate(weight)[self.rows]
        for formula in self.inputs.weight_factors:
            product *= source.evaluate(formula, self.derived)[self.rows]
        factors = self.rules.corrections if remarks is None else self.rules.factors
        told = Counter[str]() if remarks is None else remarks
        return factors.weights(product, self.process, source.branches, None, self.rows, self.selected, told)

    def _of_dataset(self, source: TableEvents) -> np.ndarray:
        if "dataset_weight" not in self.metadata:
            return np.ones(len(self.rows))
        evaluate = partial(source.evaluate, given=self.derived)
        return dataset_formula(evaluate, self.metadata, "weight")[self.rows].astype(float)

    def _replaced(self, item: Any, nominal: np.ndarray, remarks: Counter[str]) -> Columns:
        def weigh(formula: str) -> np.ndarray:
            if item.replaces is None:
                return self._weigh(self.events, formula)["weight"]
            other = self.events.replaced({item.replaces: formula}, f"The systematic '{item.name}'")
            weights = self._weigh(other, self.formula)["weight"]
            if not other.is_varied:
                raise ConfigError(
                    f"Systematic '{item.name}': '{item.replaces}' is in neither input.weight nor "
                    "input.weight_factors, so replacing it changes nothing. Put it there."
                )
            return weights

        up, found = weigh(item.up), {}
        for way, varied in (("up", up), ("down", weigh(item.down) if item.down else 2 * nominal - up)):
            faulty = ~np.isfinite(varied)
            remark = f"had no finite weight for {item.name} {way}, and kept the nominal one there"
            remarks[remark] += int(np.count_nonzero(faulty & np.isfinite(nominal)))
            found[f"weight_{item.name}_{way}"] = np.where(faulty, nominal, varied)
        return found

    def _check_normalisation(self, remarks: Counter[str]) -> None:
        tree, has_xsec = self.events.tree, self.metadata.get("has_xsec")
        if not has_xsec:
            if _OF_THE_GENERATOR.fullmatch(self.formula) and not (
                self.inputs.weight_factors or "dataset_weight" in self.metadata
            ):
                remark = f"count with {self.formula} as their yield, since there is no xsec. If that is the "
                remarks[remark + "generator's weight, the dataset is NOT normalised: give its xsec"] = len(
                    self.rows
                )
            return
        needs = self.events.needs(self.formula)
        factors = [*self.inputs.weight_factors, self.metadata.get("dataset_weight", "1")]
        used = {*needs, *(name for factor in factors for name in self.events.needs(factor))}
        if twice := used.intersection(IN_EVENTS):
            raise InputError(
                f"{tree.path}: the weight uses the sum {min(twice)}, and a dataset with an xsec is divided by that "
                "again. Take the normalisation out of the weight, or remove xsec."
            )
        if (
            not self.inputs.sumw
            and "genWeight" in tree.names
            and "genWeight" not in needs
            and tree.sibling("Runs")
        ):
            raise InputError(
                f"{tree.path}: Runs/genEventSumw is the sum of genWeight, and the weight is '{self.formula}'. "
                "Set input.weight to genWeight, name the right sum as input.sumw, or, if the weights are "
                "yields, remove xsec."
            )


class _Selected(NamedTuple):
    cutflow: dict[str, int]
    rows: np.ndarray
    columns: Columns


class TableChunk:
    def __init__(self, rules: TableRules, tree: Tree, metadata: Mapping[str, Any]) -> None:
        self.rules, self.tree, self.metadata = rules, tree, metadata
        self.inputs, self.systematics = rules.config.input, rules.config.systematics
        self.process, self.is_mc = metadata["process"], metadata["isMC"]
        self.varies = self.is_mc and not metadata.get("variation")
        self.events = TableEvents(tree, metadata["entrystart"], metadata["entrystop"])
        self.roles = self.events.roles(self.inputs)
        found = metadata.get("event_numbers", {})
        if "event" not in self.roles and found.get("event", "") in self.events:
            self.roles |= {key: name for key, name in found.items() if name in self.events}
        shared = metadata.get("columns")
        self.kept = sorted(kept_columns(self.events, rules.config, rules.keep)) if shared is None else shared
        self.remarks: Counter[str] = Counter()
        self.varied_entries: dict[str, np.ndarray] = {}

    def select(self) -> SelectedChunk:
        numbers = self._numbers(self.events)
        cutflow, rows, nominal = self._select(self.events, numbers, self.remarks)
        if self.metadata["renumber"] and "event" not in self.roles:
            remark = "got numbers by file and entry, as some rows agree in all branches and none has a number"
            self.remarks[remark] = len(rows)
        variations = {
            f"{item.name}_{way}": self._varied(item, way, numbers, nominal)
            for item in self.systematics
            if item.has_tables and self.varies
            for way in item.directions
        }
        entries = self.events.branches.start + rows
        return SelectedChunk(cutflow, nominal, variations, self.remarks, entries, self.varied_entries)

    def _select(self, events: TableEvents, numbers: Columns, remarks: Counter[str]) -> _Selected:
        cuts, derived = cuts_and_columns(self.rules, events, self.is_mc)
        if "dataset_filter" in self.metadata:
            evaluate = partial(events.evaluate, given=derived)
            cuts["dataset_filter"] = holds(dataset_formula(evaluate, self.metadata, "filter"))
        passed, cutflow = np.ones(len(events), bool), {"all": len(events)}
        for name, passes in cuts.items():
            passed &= passes
            cutflow[name] = int(np.count_nonzero(passed))
        rows = np.flatnonzero(passed)
        columns = {name: _one_type(events.evaluate(name)[rows]) for name in self.kept if name not in derived}
        for name in self.rules.config.training.nuisance:  # which collision data lack
            if kind := self.metadata.get("simulated_columns", {}).get(name):
                blank = np.full(len(rows), "" if kind == "text" else np.nan)
                columns[name] = _one_type(events.evaluate(name)[rows]) if self.is_mc else blank
        columns |= {name: _one_type(derived[name][rows]) for name in sorted(derived)}
        weigher = _Weights(
            self.rules, self.metadata, self.roles.get("weight", "1"), events, rows, derived, columns
        )
        weights = weigher.columns(remarks, varied=events is self.events and self.varies)
        numbers = {name: values[rows] for name, values in numbers.items()}
        table = {**numbers, "weight": weights["weight"], **columns, **weights}
        if not (finite := np.isfinite(table["weight"])).all():
            remarks["had a non-finite weight (NaN or infinity) and had to be left out"] += int(
                (~finite).sum()
            )
            rows, table = rows[finite], {name: values[finite] for name, values in table.items()}
        return _Selected(cutflow, rows, table)

    def _varied(self, item: Any, way: str, numbers: Columns, nominal: Columns) -> Columns:
        if not item.acts_on(self.process):
            return nominal
        where, given = f"Systematic '{item.name}'", getattr(item, way)
        if item.type == "tree":
            self.varied_entries[f"{item.name}_{way}"] = np.empty(0, np.int64)
            if (events := self._share_of(varied_tree_names(item, way, self.tree), where, numbers)) is None:
                return {name: values[:0] for name, values in nominal.items()}
            _, rows, columns = self._select(events, self._numbers(events), Counter())
            self.varied_entries[f"{item.name}_{way}"] = events.branches.start + rows
            return columns
        events = self.events.replaced(stand_ins(item, way, self.tree.names), f"The systematic '{item.name}'")
        columns = self._select(events, numbers, Counter()).columns
        if not events.is_varied:
            raise ConfigError(
                f"{where}: {given!r} replaces no branch of {self.tree.path} that the selection reads. Correct "
                f"'{way}', set 'nominal' if nominal branches have a suffix too, or limit it with 'processes'."
            )
        return columns

    def _share_of(self, names: list[str], where: str, numbers: Columns) -> TableEvents | None:
        """This chunk's share of another tree. The chunks of a file tile it, whatever its length."""
        path, total = self.tree.path, self.tree.entries
        if (tree := first_sibling(self.tree, names)) is None:
            raise InputError(
                f"{where}: {path} has no tree {' or '.join(map(repr, names))}. Correct the name, or limit "
                "it with 'processes'."
            )
        # Samples that were merged repeat each other's numbers. That is harmless while they spread over the folds.
        distinct = len(np.unique(event_keys(*numbers.values())))
        is_coarse = distinct < min(len(self.events) / 2, _ENOUGH_NUMBERS) and not self.metadata.get(
            "has_candidates"
        )
        if "event" not in self.roles or is_coarse:
            raise InputError(
                f"{where}: the events of {path} have no numbers that tell them apart, so those of the tree "
                f"'{tree.name}' could meet a network that trained on them. Set input.event, and if need be input.run."
            )
        ends = self.events.branches.start, self.events.branches.stop
        start, stop = (end * tree.entries // total for end in ends)
        return TableEvents(tree, start, stop) if stop > start else None

    def _numbers(self, events: TableEvents) -> Columns:
        """They come from nominal values alone, so a varied event keeps its fold and its draw."""
        if not self.metadata["renumber"]:
            return events.numbers(self.roles)
        numbers = events.numbers({"event": "0"} | self.roles)
        # Trees share no entries, so there only the numbers can be made to differ between files.
        in_trees = self.varies and any(s.type == "tree" and s.acts_on(self.process) for s in self.systematics)
        in_file = numbers["event"] if in_trees else events.entries
        copy = self.metadata["copies"].get(self.metadata["filename"], 0)
        return numbers | {"event": events.within_file(self.tree, copy, in_file)}
