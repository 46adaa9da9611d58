"""What the core asks of a coffea processor, and what it does for every one."""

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
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.selection.coffea.events_tree import EventsTree, ignored
from vhbb_decorr.selection.coffea.given_events import as_chunk, events_of, origin
from vhbb_decorr.selection.coffea.lazy_events import process_lazily
from vhbb_decorr.selection.coffea.prepared import Prepared, entries_read, warn_of_unread
from vhbb_decorr.selection.fileset.file_summary import FileSummary
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.fileset.survey import in_this_process, survey
from vhbb_decorr.selection.store import parts
from vhbb_decorr.selection.store.own_folder import part_name, warn_of_strangers
from vhbb_decorr.selection.store.part_writer import PartWriter, Tables

_ROWS_AT_ONCE = 400_000


@dataclass(frozen=True)
class SelectedChunk:
    """What a processor found in one chunk.

    `columns` has run, luminosityBlock, event, the normalised weight and the processor's own
    quantities. `variations` holds the same for each variation of simulation. `remarks` counts
    the events that the user should hear about, under the rest of a sentence that starts "3 events".
    `entries` has each row's entry in the file, which friend trees need.
    """

    cutflow: Mapping[str, int]
    columns: Mapping[str, np.ndarray]
    variations: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    remarks: Mapping[str, int] = field(default_factory=dict)
    entries: np.ndarray | None = None


class SelectingProcessor(ProcessorABC):
    """The part of the public `Processor` that selects and counts. With `folder`, rows go to `folder/events/`."""

    Settings: ClassVar[type[base.Settings]] = base.Settings
    """Validates the config's `selection`; the result is `self.settings`."""
    defaults: ClassVar[Mapping[str, Any]] = shipped_defaults()
    """What the analysis is: its `training`, `fit`, `categories`, `cut_search`, `columns` and `processes`, as
    in a config, which overrides them. Those that name a column which the events lack do not apply."""
    weights_are_yields: ClassVar[bool] = False
    """Whether, without a cross section, a dataset's weights are yields as they stand."""

    def __init__(self, config: ConfigSource = None, *, folder: Path | str | None = None) -> None:
        self.config = with_defaults(load_config(config), self.defaults)
        self.settings: Any = base.validate(self.Settings, self.config.selection, "selection")
        self._folder = None if folder is None else Path(folder).absolute()
        self._prepared = Prepared()
        self._suffix = ""  # of the variations' folders, which says how they are stored
        self._resolved: dict[tuple[str, ...], Config] = {}

    @abstractmethod
    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        """Look at one file. Raise OSError if it is unreadable, and InputError if it does not suit.

        `tree` and `is_mc` are None where the fileset does not say.
        """

    @abstractmethod
    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        """Select the chunk that coffea's `metadata` describes.

        Read it through `open_tree(metadata["filename"], metadata["treename"], handle)`. `handle` is the file
        if that is open, or a `Tree` over the events if a user has masked or changed them.
        """

    def prepare(self, fileset: Path | str | Mapping[str, Any]) -> dict[str, Any]:
        """The fileset for coffea's own tools: files checked, paths absolute, sums of weights known."""
        surveyed = survey(load_fileset(fileset), self, in_this_process)
        prepared = self._prepared.add(surveyed, self.config)
        for sentence in surveyed.applied():
            _tell_once(sentence)
        if self._folder:
            warn_of_strangers(self._folder, prepared)
        return prepared

    def process(self, events: Any) -> Any:
        """Select these events as they are, under any schema. For those of dask mode, the output is delayed."""
        if hasattr(type(events), "npartitions"):
            return process_lazily(self, events)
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
        warn_of_unread(accumulator.pop("entries", {}))
        return _rounded(accumulator)

    @property
    def _looks_at_events(self) -> bool:
        """Whether a subclass has its own `process`, which needs events with their branches."""
        return type(self).process is not SelectingProcessor.process

    def _process_file(self, metadata: Mapping[str, Any]) -> dict[str, Any]:
        """A chunk that no Runner has opened."""
        if not self._looks_at_events:
            return self._process(metadata)
        with events_of(metadata) as events:
            return self.process(events)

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
            for chunk in self._slices(metadata, handle):
                grouping = self._analysis(chunk).grouping
                counts = accumulate(
                    [counts, parts.count(chunk.cutflow, chunk.remarks, chunk.columns, labels, grouping)]
                )
                columns = (
                    chunk.columns if chunk.entries is None else {**chunk.columns, parts.ENTRY: chunk.entries}
                )
                tables, own = self._extend(chunk, labels, dict([(None, columns), *chunk.variations.items()]))
                more = accumulate([more, own]) if more else own
                if self._folder and not writer:
                    part = metadata.get("part") or part_name(self._folder, metadata, handle, factory)
                    writer = stack.enter_context(PartWriter(self._folder, part, labels))
                if writer:
                    writer.add({name and name + self._suffix: table for name, table in tables.items()})
                del chunk, tables
            if writer:
                writer.finish(counts)
        return counts | more | entries_read(metadata)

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
            rows = sum(len(own["weight"]) for own in (chunk[0].columns, *chunk[0].variations.values()))
            start, size = stop, max(size * _ROWS_AT_ONCE // max(rows, _ROWS_AT_ONCE // 8), 1)
            yield chunk.pop()  # so that it is freed before the next is selected

    def _extend(
        self, chunk: SelectedChunk, labels: Mapping[str, str], tables: Tables
    ) -> tuple[Tables, dict[str, Any]]:
        """The tables to write, and what else the chunk's output holds."""
        return tables, {}

    def _analysis(self, chunk: SelectedChunk) -> Config:
        """The config with those defaults that suit the chunk's columns."""
        if (names := tuple(chunk.columns)) not in self._resolved:
            config = resolve_config(self.config, self.defaults, names)
            if (group := config.training.group) is not None and group not in names:
                raise ConfigError(
                    f"training.group: the events have no column '{group}'. {base.suggest(group, names)}"
                )
            self._resolved[names] = config
        return self._resolved[names]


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
