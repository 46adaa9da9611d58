"""One chunk of a table on its way through the nominal selection and each variation."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vhbb_decorr import ConfigError, InputError, SelectedChunk, Tree, event_keys
from vhbb_processors.identity import within_file
from vhbb_processors.table_columns import kept_columns, roles, stand_ins, varied_tree
from vhbb_processors.table_cuts import Columns, cuts_and_columns, one_type
from vhbb_processors.table_events import TableEvents
from vhbb_processors.table_identity import file_entries, row_numbers
from vhbb_processors.table_weights import TableWeights

if TYPE_CHECKING:
    from vhbb_processors.table import TableProcessor

_ENOUGH_NUMBERS = 1000


class _Selected(NamedTuple):
    cutflow: dict[str, int]
    rows: np.ndarray
    columns: Columns


class TableChunk:
    def __init__(self, owner: "TableProcessor", tree: Tree, metadata: Mapping[str, Any]) -> None:
        self.owner, self.tree, self.metadata = owner, tree, metadata
        self.inputs, self.systematics = owner.config.input, owner.config.systematics
        self.process, self.is_mc = metadata["process"], metadata["isMC"]
        self.varies = self.is_mc and not metadata.get("variation")
        self.events = TableEvents(tree, metadata["entrystart"], metadata["entrystop"])
        self.roles = roles(tree, self.inputs)
        shared = metadata.get("columns")
        self.kept = sorted(kept_columns(tree, owner.config, owner._keep)) if shared is None else shared
        self.remarks: Counter[str] = Counter()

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
        return SelectedChunk(cutflow, nominal, variations, self.remarks, self.events.branches.start + rows)

    def _select(self, events: TableEvents, numbers: Columns, remarks: Counter[str]) -> _Selected:
        cuts, derived = cuts_and_columns(self.owner, events, self.is_mc)
        passed, cutflow = np.ones(len(events), bool), {"all": len(events)}
        for name, passes in cuts.items():
            passed &= passes
            cutflow[name] = int(np.count_nonzero(passed))
        rows = np.flatnonzero(passed)
        columns = {name: one_type(events.evaluate(name)[rows]) for name in self.kept if name not in derived}
        columns |= {name: one_type(derived[name][rows]) for name in sorted(derived)}
        weigher = TableWeights(
            self.owner, self.metadata, self.roles.get("weight", "1"), events, rows, derived, columns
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
            if (events := self._share_of(varied_tree(item, way, self.tree), where, numbers)) is None:
                return {name: values[:0] for name, values in nominal.items()}
            return self._select(events, self._numbers(events), Counter()).columns
        events = self.events.replaced(stand_ins(item, way, self.tree.names), f"The systematic '{item.name}'")
        columns = self._select(events, numbers, Counter()).columns
        if not events.is_varied:
            raise ConfigError(
                f"{where}: {given!r} replaces no branch of {self.tree.path} that the selection reads. Correct "
                f"'{way}', set 'nominal' if nominal branches have a suffix too, or limit it with 'processes'."
            )
        return columns

    def _share_of(self, name: str, where: str, numbers: Columns) -> TableEvents | None:
        """This chunk's share of another tree. The chunks of a file tile it, whatever its length."""
        path, total = self.tree.path, self.tree.entries
        if (tree := self.tree.sibling(name)) is None:
            raise InputError(
                f"{where}: {path} has no tree '{name}'. Correct the name, or limit it with 'processes'."
            )
        # Samples that were merged repeat each other's numbers. That is harmless while they spread over the folds.
        distinct = len(np.unique(event_keys(*numbers.values())))
        if "event" not in self.roles or distinct < min(len(self.events) / 2, _ENOUGH_NUMBERS):
            raise InputError(
                f"{where}: the events of {path} have no numbers that tell them apart, so those of the tree "
                f"'{name}' could meet a network that trained on them. Set input.event, and if need be input.run."
            )
        ends = self.events.branches.start, self.events.branches.stop
        start, stop = (end * tree.entries // total for end in ends)
        return TableEvents(tree, start, stop) if stop > start else None

    def _numbers(self, events: TableEvents) -> Columns:
        """They come from nominal values alone, so a varied event keeps its fold and its draw."""
        if not self.metadata["renumber"]:
            return row_numbers(events, self.roles)
        numbers = row_numbers(events, {"event": "0"} | self.roles)
        # Trees share no entries, so there only the numbers can be made to differ between files.
        in_trees = self.varies and any(s.type == "tree" and s.acts_on(self.process) for s in self.systematics)
        own = numbers["event"] if in_trees else file_entries(events)
        copy = self.metadata["copies"].get(self.metadata["filename"], 0)
        return numbers | {"event": within_file(self.tree, copy, own)}
