"""What the core asks of a coffea processor, and what it does for every one."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from coffea.processor import ProcessorABC

from vhbb_decorr.config.analysis_config import Config, ConfigSource, load_config, with_defaults
from vhbb_decorr.config.defaults import shipped_defaults
from vhbb_decorr.config.resolution import resolve_config
from vhbb_decorr.foundation import settings as base
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.selection import parts
from vhbb_decorr.selection.file_summary import FileSummary
from vhbb_decorr.selection.fileset import load_fileset
from vhbb_decorr.selection.survey import in_this_process, survey

Tables = dict[str | None, Mapping[str, Any]]
"""The columns of each variation, and under None the nominal ones."""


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
        self._resolved: dict[tuple[str, ...], Config] = {}

    @abstractmethod
    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        """Look at one file. Raise OSError if it is unreadable, and InputError if it does not suit.

        `tree` and `is_mc` are None where the fileset does not say.
        """

    @abstractmethod
    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        """Select the chunk that coffea's `metadata` describes. `handle` is its file, if that is open."""

    def prepare(self, fileset: Path | str | Mapping[str, Any]) -> dict[str, Any]:
        """The fileset for a Runner of your own: files checked, paths absolute, sums of weights known."""
        return survey(load_fileset(fileset), self, in_this_process).for_coffea()

    def process(self, events: Any) -> dict[str, Any]:
        # Branches go from the open file to the kernels as flat buffers, so any schema will do.
        return self._process(events.metadata, events.attrs["@events_factory"].file_handle)

    def postprocess(self, accumulator: dict[str, Any]) -> dict[str, Any]:
        yields = accumulator["yields"]
        yields = {
            name: {key: float(yields[name][key]) for key in sorted(yields[name])} for name in sorted(yields)
        }
        return {**accumulator, "yields": yields}

    def _process(self, metadata: Mapping[str, Any], handle: Any = None) -> dict[str, Any]:
        if "scale" not in metadata:
            raise ConfigError("The datasets are not normalised. Give the Runner processor.prepare(fileset).")
        chunk = self.select(metadata, handle)
        labels = {"dataset": metadata["dataset"], "process": metadata["process"]}
        counts = parts.count(
            chunk.cutflow, chunk.remarks, chunk.columns, labels, self._analysis(chunk).grouping
        )
        columns = chunk.columns
        if chunk.entries is not None:
            columns = {**columns, parts.ENTRY: chunk.entries}
        tables: dict[str | None, Mapping[str, Any]] = {None: columns}
        tables.update(chunk.variations.items())
        tables, more = self._extend(chunk, labels, tables)
        if self._folder:
            where = [metadata[key] for key in ("dataset", "filename", "treename", "entrystart", "entrystop")]
            parts.write(self._folder, metadata.get("part") or digest(where), labels, tables, counts)
        return counts | more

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
