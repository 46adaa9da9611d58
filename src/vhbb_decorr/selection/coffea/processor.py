"""What the core asks of a coffea processor, and what it does for every one."""

import copy
import functools
import sys
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import awkward as ak
import numpy as np
from coffea.processor import ProcessorABC, accumulate

from vhbb_decorr.config.analysis_config import Config, ConfigSource, load_config, with_defaults
from vhbb_decorr.config.defaults import shipped_defaults
from vhbb_decorr.config.resolution import resolve_config
from vhbb_decorr.foundation import settings as base
from vhbb_decorr.foundation.errors import ConfigError, MethodError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.selection.coffea.given_events import EventsTree, as_chunk, events_of, ignored, origin
from vhbb_decorr.selection.coffea.lazy_events import process_lazily
from vhbb_decorr.selection.coffea.prepared import (
    Prepared,
    entries_read,
    part_name,
    warn_of_other_parts,
    warn_of_unread,
    with_friends,
)
from vhbb_decorr.selection.fileset.file_summary import FileSummary
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.fileset.survey import in_this_process, survey
from vhbb_decorr.selection.store import parts

_ROWS_AT_ONCE = 400_000


@dataclass(frozen=True)
class SelectedChunk:
    """What a processor found in one chunk.

    Args:
        cutflow: The events left after each cut, in order.
        columns: run, luminosityBlock, event, the normalised weight and the processor's own quantities.
        variations: The same for each variation of simulation.
        remarks: Counts of events that the user should hear about, under the rest of a sentence that starts
            "3 events".
        entries: Each row's entry in the file, which friend trees need.
        varied_entries: The same for each variation that is read from another tree, in that tree.
    """

    cutflow: Mapping[str, int]
    columns: Mapping[str, np.ndarray]
    variations: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    remarks: Mapping[str, int] = field(default_factory=dict)
    entries: np.ndarray | None = None
    varied_entries: Mapping[str, np.ndarray] = field(default_factory=dict)


class SelectingProcessor(ProcessorABC):
    """The part of the public `Processor` that selects and counts. With `folder`, rows go to `folder/events/`."""

    Settings: ClassVar[type[base.Settings]] = base.Settings
    """Validates the config's `selection`; the result is `self.settings`."""
    defaults: ClassVar[Mapping[str, Any]] = shipped_defaults()
    """What the analysis is: its `training`, `fit`, `categories`, `cut_search`, `columns` and `processes`, as
    in a config, which overrides them. Those that name a column which the events lack do not apply."""
    weights_are_yields: ClassVar[bool] = False
    """Whether, without a cross section, a dataset's weights are yields as they stand."""
    applies_dataset_formulas: ClassVar[bool] = False
    """Whether `select` applies the metadata `dataset_filter` and `dataset_weight`. Else those are refused."""

    def __init__(self, config: ConfigSource = None, *, folder: Path | str | None = None) -> None:
        self.config = with_defaults(load_config(config), self.defaults)
        self.settings: Any = base.validate(self.Settings, self.config.selection, "selection")
        self._folder = None if folder is None else Path(folder).absolute()
        self._prepared = Prepared()
        self._suffix = ""  # of the variations' folders, which says how they are stored
        self._resolved: dict[tuple[str, ...], Config] = {}

    @abstractmethod
    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        """Look at one file.

        Args:
            path: The file, or its URL.
            tree: Its tree, or None where the fileset does not say.
            is_mc: Whether it is simulated, or None where the fileset does not say.

        Raises:
            OSError: The file is unreadable.
            InputError: It does not suit.
        """

    @abstractmethod
    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        """Select one chunk. Read it through `open_tree(metadata["filename"], metadata["treename"], handle)`.

        Args:
            metadata: coffea's, with the dataset's `process`, `isMC` and the `scale` of its weights.
            handle: The file if that is open, or a `Tree` over the events if a user has changed them.
        """

    def prepare(self, fileset: Path | str | Mapping[str, Any]) -> dict[str, Any]:
        """The fileset for coffea's own tools: files checked, paths absolute, sums of weights known.

        Args:
            fileset: A JSON or YAML file, or its content.
        """
        surveyed = survey(load_fileset(fileset), self, in_this_process)
        prepared = self._prepared.add(surveyed, self.config)
        for sentence in surveyed.applied():
            _tell_once(sentence)
        if self._folder:
            warn_of_other_parts(self._folder, prepared)
        return prepared

    def process(self, events: Any) -> Any:
        """Select events as they are.

        Args:
            events: coffea's, under any schema.

        Returns:
            `cutflow`, `yields` and `remarks`; delayed, for the events of dask mode.
        """
        if hasattr(type(events), "npartitions"):
            return process_lazily(self, self._prepared, self._process, events)
        if not isinstance(events, ak.Array):
            raise ConfigError(
                f"process takes coffea's events, an awkward array, not {type(events).__name__}."
            )
        if ak.backend(events) == "typetracer":  # coffea asks what to preload, and we read for ourselves
            return {}
        metadata, handle = origin(events)
        with as_chunk(events, self._prepared.complete(metadata, self.config), handle) as chunk:
            output = self._process(*chunk, events.attrs.get("@events_factory"))
        # Only a Runner calls postprocess.
        return output if "fileuuid" in metadata else _rounded(output)

    def postprocess(self, accumulator: dict[str, Any]) -> dict[str, Any]:
        """Round the exact sums in `accumulator`, the output of all chunks, and warn of missing entries."""
        warn_of_unread(accumulator.pop("entries", {}))
        return _rounded(accumulator)

    def _select(self, metadata: Mapping[str, Any], handle: Any) -> SelectedChunk:
        if not isinstance(handle, EventsTree):
            return self.select(metadata, handle)
        handle.require_own()
        chunk = self.select({**metadata, "entrystop": handle.stop}, handle)
        if not handle.was_read:
            raise ignored()
        if chunk.entries is None or not self._folder or handle.origins is None:
            return replace(chunk, entries=None)
        return replace(chunk, entries=handle.file_entries(np.asarray(chunk.entries)))

    def _process(
        self, metadata: Mapping[str, Any], handle: Any = None, factory: Any = None
    ) -> dict[str, Any]:
        labels = {"dataset": metadata["dataset"], "process": metadata["process"]}
        counts: dict[str, Any] = {}
        more: dict[str, Any] = {}
        with ExitStack() as stack:
            writer = None
            for chunk in self._slices(with_friends(metadata), handle):
                chunk = self._unvaried(chunk, metadata)
                grouping = self.config_for(chunk).grouping
                counts = accumulate(
                    [counts, parts.count(chunk.cutflow, chunk.remarks, chunk.columns, labels, grouping)]
                )
                entries = dict([(None, chunk.entries), *chunk.varied_entries.items()])
                tables: parts.Tables = {
                    name: table if entries.get(name) is None else {**table, parts.ENTRY: entries[name]}
                    for name, table in ((None, chunk.columns), *chunk.variations.items())
                }
                tables, extra = self.extend_chunk(chunk, labels, tables)
                more = accumulate([more, extra]) if more else extra
                if self._folder and not writer:
                    part = metadata.get("part") or part_name(self._folder, metadata, handle, factory)
                    writer = stack.enter_context(parts.PartWriter(self._folder, part, labels))
                if writer:
                    writer.add({name and name + self._suffix: table for name, table in tables.items()})
                del chunk, tables
            if writer:
                writer.finish(counts)
        return counts | more | entries_read(metadata)

    def _unvaried(self, chunk: SelectedChunk, metadata: Mapping[str, Any]) -> SelectedChunk:
        """A background that is made of data is in each variation as it is."""
        if metadata["isMC"] or metadata["process"] == DATA or "variation" in metadata:
            return chunk
        names = [f"{s.name}_{way}" for s in self.config.systematics if s.has_tables for way in s.directions]
        return replace(chunk, variations=dict.fromkeys(names, chunk.columns))

    def _slices(self, metadata: Mapping[str, Any], handle: Any) -> Iterator[SelectedChunk]:
        """A chunk with many variations is selected in slices, whose length follows the share that passes."""
        if not (self._suffix and metadata["isMC"]) or isinstance(handle, EventsTree):
            yield self._select(metadata, handle)
            return
        tables = 1 + sum(len(item.directions) for item in self.config.systematics if item.has_tables)
        start, size = metadata["entrystart"], max(_ROWS_AT_ONCE // tables, 1)
        while start < metadata["entrystop"]:
            stop = min(start + size, metadata["entrystop"])
            chunk = [self.select({**metadata, "entrystart": start, "entrystop": stop}, handle)]
            rows = sum(len(table["weight"]) for table in (chunk[0].columns, *chunk[0].variations.values()))
            start, size = stop, max(size * _ROWS_AT_ONCE // max(rows, _ROWS_AT_ONCE // 8), 1)
            yield chunk.pop()  # so that it is freed before the next is selected

    def extend_chunk(
        self, chunk: SelectedChunk, labels: Mapping[str, str], tables: parts.Tables
    ) -> tuple[parts.Tables, dict[str, Any]]:
        """Add to what a chunk gives.

        Args:
            chunk: What `select` found.
            labels: Its `dataset` and `process`.
            tables: The columns of each variation, and under None the nominal ones.

        Returns:
            The tables to write, and what else the chunk's output holds.
        """
        return tables, {}

    def config_for(self, chunk: SelectedChunk) -> Config:
        """The config with those defaults that suit the events' columns.

        Args:
            chunk: What `select` found.
        """
        if (names := tuple(chunk.columns)) not in self._resolved:
            config = resolve_config(self.config, self.defaults, names)
            if (group := config.training.group) is not None and group not in names:
                raise ConfigError(
                    f"training.group: the events have no column '{group}'. {base.suggest(group, names)}"
                )
            self._resolved[names] = config
        return self._resolved[names]


def looks_at_events(processor: SelectingProcessor) -> bool:
    """Whether it has its own `process`, which needs events with their branches."""
    return type(processor).process is not SelectingProcessor.process


def process_chunk(processor: SelectingProcessor, chunk: Any) -> dict[str, Any]:
    """The output for a Runner's events, or for the metadata of a chunk that no Runner has opened."""
    if not isinstance(chunk, Mapping):
        return _checked(processor.process(chunk))
    if not looks_at_events(processor):
        return processor._process(chunk)
    with events_of(chunk) as events:
        return _checked(processor.process(events))


def _checked(output: Any) -> dict[str, Any]:
    if not isinstance(output, dict):
        raise MethodError(f"process must return what super().process returns, not {type(output).__name__}.")
    return output


def storing(processor: SelectingProcessor, folder: Path, suffix: str | None = None) -> SelectingProcessor:
    """A copy that writes to `folder`, and with this `suffix` on the folders of variations."""
    other = copy.copy(processor)
    other._folder, other._suffix = folder, processor._suffix if suffix is None else suffix
    return other


@functools.cache
def _tell_once(sentence: str) -> None:
    print(sentence, file=sys.stderr)


def _rounded(output: Mapping[str, Any]) -> dict[str, Any]:
    """The output with floats in place of its exact sums."""
    yields = output["yields"]
    yields = {
        name: {key: float(yields[name][key]) for key in sorted(yields[name])} for name in sorted(yields)
    }
    return {key: value for key, value in output.items() if key != "entries"} | {"yields": yields}
