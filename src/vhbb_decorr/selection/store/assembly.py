"""From the parts that workers wrote to those of the event table: data made distinct, variations swapped in."""

import os
import posixpath
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from coffea.processor.executor import WorkItem

from vhbb_decorr.config.resolution import resolve_config
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.selection.coffea.chunks import nominal_share
from vhbb_decorr.selection.coffea.processor import SelectingProcessor
from vhbb_decorr.selection.fileset.file_summary import SurveyedFile
from vhbb_decorr.selection.fileset.files import is_remote
from vhbb_decorr.selection.fileset.survey import DatasetPlan
from vhbb_decorr.selection.fileset.varied_datasets import Replacements
from vhbb_decorr.selection.store import distinct, parts

Columns = dict[str, np.ndarray]
_CURE = "Name the columns that identify an event under input.distinct, to keep each once."


@dataclass
class Assembly:
    """The chunks of a selection. A changed part is written beside its original, which a resume needs."""

    pending: Path
    plans: Sequence[DatasetPlan]
    items: Sequence[WorkItem]
    varied: Sequence[str]
    """The folders of the config's variations."""
    changed: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._items: dict[str, list[WorkItem]] = {plan.name: [] for plan in self.plans}
        # In an order that neither the fileset's nor the chunk size can change.
        for item in sorted(self.items, key=lambda item: (item.filename, item.treename, item.entrystart)):
            self._items[item.dataset].append(item)
        self._data = sorted(plan.name for plan in self.plans if plan.is_observed)

    def names(self, *datasets: str) -> list[str]:
        """The parts of these datasets."""
        written = [item.usermeta["part"] for dataset in datasets for item in self._items[dataset]]
        return [self.changed.get(name, name) for name in written]

    def paths(self, *datasets: str) -> list[Path]:
        return [parts.part_path(self.pending, name) for name in self.names(*datasets)]

    def make_distinct(self, processor: SelectingProcessor, output: dict[str, Any]) -> list[str]:
        """Keep the first of the collision events that agree in `input.distinct`, and mend `output`.

        A background that is made of data is made distinct by itself.
        """
        groups: dict[tuple[str, str | None], list[str]] = {}
        for plan in sorted(self.plans, key=lambda plan: plan.name):
            if not plan.metadata["isMC"] and self.names(plan.name):
                groups.setdefault((plan.metadata["process"], plan.metadata.get("variation")), []).append(
                    plan.name
                )
        removed: Counter[str] = Counter()
        notes = [
            note for names in groups.values() for note in self._distinct(names, processor, output, removed)
        ]
        if groups:
            output["cutflow"] = distinct.with_step(output["cutflow"], removed)
        return list(dict.fromkeys(notes))

    def _distinct(
        self,
        datasets: list[str],
        processor: SelectingProcessor,
        output: dict[str, Any],
        removed: Counter[str],
    ) -> list[str]:
        paths = self.paths(*datasets)
        head = pq.read_schema(paths[0]).empty_table().to_pandas()
        key = distinct.key_columns(processor.config.input, head, unnumbered_data(self.plans))
        grouping = resolve_config(processor.config, processor.defaults, head.columns).grouping
        repeated, others = distinct.repeated_rows(paths, key)
        for item in (item for dataset in datasets for item in self._items[dataset]):
            if (rows := repeated.get(parts.part_path(self.pending, item.usermeta["part"]))) is None:
                continue
            columns = self._read(item)
            self._write(item, {name: np.delete(values, rows) for name, values in columns.items()})
            removed[item.dataset] += len(rows)
            gone = {name: values[rows] for name, values in columns.items()}
            counts = nominal_share(item, parts.count({}, {}, gone, _labels(item), grouping))
            for process, yields in counts["yields"].items():
                for group, events in yields.items():
                    output["yields"][process][group] -= events
        # No note counts collision events: their number, less the sidebands, gives the blinded window away.
        notes = bool(repeated) * [
            f"Rows of collision data that repeat another in {', '.join(key)} were removed, so each event "
            "counts once."
        ]
        if others:
            share = "Most" if 2 * others > sum(map(len, repeated.values())) else "Some"
            notes.append(
                f"{share} of the removed rows differ from the kept "
                "one in most measured columns, so they seem to be OTHER events. Add columns to input.distinct "
                "until they tell events apart."
            )
        elif distinct.count_repeated(self.paths(*datasets)):
            notes.append(
                "Some rows of collision data still agree with another in every measured column. Take "
                "columns that differ between the streams out of input.distinct."
            )
        return notes

    def overlaps(self, rows: Callable[[str], int]) -> list[str]:
        """Notes on collision events that are there twice. `rows` counts those of a dataset."""
        paths = self.paths(*self._data)
        is_numbered = not any(plan.has_candidates for plan in self.plans if plan.is_observed)
        if (
            len(self._data) > 1
            and is_numbered
            and distinct.numbers_repeat(paths, sum(map(rows, self._data)), self.pending)
        ):
            return [
                f"The collision datasets {', '.join(self._data)} share selected events, which are counted "
                f"twice. {_CURE}"
            ]
        if distinct.count_repeated(paths):
            return [
                "Some selected rows of collision data repeat another in every measured column, "
                f"as when trigger streams overlap, and are counted twice. {_CURE}"
            ]
        return []

    def share_numbers(self, replacements: Replacements) -> Iterator[str]:
        """Where numbers were made up, give varied events those of their originals, and so the same fold."""
        plans = {plan.name: plan for plan in self.plans}
        for name, targets in replacements.items():
            if all(plans[dataset].has_numbers for dataset in (name, *targets)):
                continue
            sizes = [item.summary.entries for item in plans[name].files]
            twins = [plans[t] for t in targets if [item.summary.entries for item in plans[t].files] == sizes]
            if not twins or twins[0].has_numbers or plans[name].has_numbers:
                yield (
                    f"Dataset '{name}': its events cannot be matched to those of '{targets[0]}' without "
                    "distinct event numbers in both. If they are varied copies, a model may score the copy "
                    "of an event that it trained on: name the numbers under input.event."
                )
                continue
            for copy, original in zip(plans[name].files, twins[0].files, strict=True):
                self._copy_numbers(self._of_file(twins[0].name, original), self._of_file(name, copy))

    def swap_in(self, table: str, replacements: Replacements) -> list[str]:
        """Fill a variation's folder with all simulation, in which these datasets replace their nominal ones."""
        replaced = set().union(*replacements.values())
        kept = [p.name for p in self.plans if p.is_nominal and not p.is_observed and p.name not in replaced]
        names = self.names(*kept, *replacements)
        with writing(self.pending):
            parts.table_folder(self.pending, table).mkdir(parents=True, exist_ok=True)
            for name in names:
                source, target = (parts.part_path(self.pending, name, where) for where in (None, table))
                target.unlink(missing_ok=True)
                try:
                    os.link(source, target)
                except OSError:  # AFS and EOS have no hard links
                    shutil.copyfile(source, target)
        return names

    def _of_file(self, dataset: str, seen: SurveyedFile) -> list[WorkItem]:
        place = (seen.file.path, seen.summary.tree)
        return [item for item in self._items[dataset] if (item.filename, item.treename) == place]

    def _copy_numbers(self, originals: Sequence[WorkItem], copies: Sequence[WorkItem]) -> None:
        """Entry by entry. No model trained on an entry that the nominal selection dropped."""
        known = [
            pd.Series(columns["event"], columns[parts.ENTRY])
            for columns in map(self._read, originals)
            if parts.ENTRY in columns
        ]
        if not known:
            return
        numbers = pd.concat(known)
        numbers = numbers[~numbers.index.duplicated()]
        for item in copies:
            columns = self._read(item)
            places, event = numbers.index.get_indexer(columns[parts.ENTRY]), columns["event"].copy()
            event[places >= 0] = numbers.to_numpy()[places[places >= 0]]
            self._write(item, columns | {"event": event})

    def _read(self, item: WorkItem) -> Columns:
        with pq.ParquetFile(parts.part_path(self.pending, item.usermeta["part"])) as part:
            table, entries = part.read(use_threads=False), parts.read_entries(part)
        columns = {name: table[name].to_numpy() for name in table.column_names if name not in _labels(item)}
        return columns if entries is None else columns | {parts.ENTRY: entries}

    def _write(self, item: WorkItem, columns: Columns) -> None:
        name = self.changed[item.usermeta["part"]] = f"{item.usermeta['part']}-changed"
        varied = () if "variation" in item.usermeta or item.usermeta["process"] == DATA else self.varied
        parts.write_part(self.pending, name, _labels(item), columns, varied)


def unnumbered_data(plans: Sequence[DatasetPlan]) -> list[str]:
    """The collision datasets whose events have no numbers of their own."""
    filled = [plan for plan in plans if any(item.summary.entries for item in plan.files)]
    return [plan.name for plan in filled if not plan.metadata["isMC"] and not plan.has_numbers]


def _labels(item: WorkItem) -> dict[str, str]:
    return {"dataset": item.dataset, "process": item.usermeta["process"]}


def list_origins(plans: Sequence[DatasetPlan], items: Sequence[WorkItem]) -> list[dict[str, Any]]:
    """For each file that was read: its dataset, its name there, its entries, its parts' prefix and its varied trees."""
    sources = {(i.dataset, i.filename, i.treename): i.usermeta["part"].partition("-")[0] for i in items}
    return [
        {
            "dataset": plan.name,
            "file": name,
            "entries": seen.summary.entries,
            "source": sources.get((plan.name, seen.file.path, seen.summary.tree)),
            "varied": {
                name: {"tree": tree, "entries": size}
                for name, (tree, size) in seen.summary.varied_trees.items()
            },
        }
        for plan in plans
        for seen, name in zip(plan.files, _names(plan), strict=True)
    ]


def _names(plan: DatasetPlan) -> list[str]:
    """The files' own names. Where those repeat, their folders or their trees tell them apart."""
    paths = [
        unquote(urlsplit(s.file.path).path) if is_remote(s.file.path) else s.file.path for s in plan.files
    ]
    paths = [posixpath.normpath("/" + path.lstrip("/")) for path in paths]
    names = [posixpath.basename(path) for path in paths]
    if len(set(names)) < len(set(paths)):
        common = posixpath.commonpath([posixpath.dirname(path) for path in paths])
        names = [posixpath.relpath(path, common) for path in paths]
    trees = [seen.summary.tree.replace("/", "_").lstrip(".") for seen in plan.files]
    for prefixes in (trees, [str(place) for place in range(len(names))]):
        counts = Counter(names)
        names = [
            f"{prefix}/{name}" if counts[name] > 1 else name
            for prefix, name in zip(prefixes, names, strict=True)
        ]
    return names
