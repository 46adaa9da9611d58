"""What the core asks of a coffea processor, and what it does for every one."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from coffea.processor import ProcessorABC

from vhbb_decorr import settings as base
from vhbb_decorr.config import ConfigSource, load_config
from vhbb_decorr.errors import ConfigError
from vhbb_decorr.events import EventTable
from vhbb_decorr.selection import parts
from vhbb_decorr.selection.fileset import load_fileset
from vhbb_decorr.selection.fingerprint import digest
from vhbb_decorr.selection.summary import FileSummary
from vhbb_decorr.selection.survey import in_this_process, survey

if TYPE_CHECKING:
    import pandas as pd

    from vhbb_decorr.classifier import Classifier
    from vhbb_decorr.regions.config import FitConfig


@dataclass(frozen=True)
class SelectedChunk:
    """What a processor found in one chunk.

    `columns` has run, luminosityBlock, event, the normalised weight, n_jets and the processor's own
    quantities. `variations` holds the same for each jet variation of simulation. `remarks` counts
    the events that the user should hear about, under the rest of a sentence that starts "3 events".
    """

    cutflow: Mapping[str, int]
    columns: Mapping[str, np.ndarray]
    variations: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)
    remarks: Mapping[str, int] = field(default_factory=dict)


class Processor(ProcessorABC):
    """A coffea processor whose output is cutflows, yields and histograms.

    With `folder`, each chunk's rows are written to `folder/events/`. With `classifier`, they get the
    columns `score` and `category`. With `fit_config`, the output has a histogram for each region, in
    which collision data stays blinded unless `unblind` is set.

    Subclass `vhbb_processors.JetProcessor` for a new selection. Subclass this for a new kind of file.
    """

    Settings: ClassVar[type[base.Settings]] = base.Settings
    """Validates the config's `selection`; the result is `self.settings`."""

    def __init__(
        self,
        config: ConfigSource = None,
        *,
        classifier: "Classifier | None" = None,
        fit_config: "FitConfig | None" = None,
        folder: Path | str | None = None,
        unblind: bool = False,
    ) -> None:
        self.config = load_config(config)
        self.settings: Any = base.validate(self.Settings, self.config.selection, "selection")
        if fit_config is not None and fit_config.needs_score and classifier is None:
            raise ConfigError("The regions of this fit config need a score. Give the processor a classifier.")
        self._classifier = classifier
        self._fit_config = fit_config
        self._folder = None if folder is None else Path(folder).absolute()
        self._blind = None if unblind else self.config.fit.blind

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
        counts = parts.count(chunk.cutflow, chunk.remarks, chunk.columns, labels)
        tables: dict[str | None, Mapping[str, Any]] = {None: chunk.columns}
        tables.update(chunk.variations.items())
        output = dict(counts)
        if self._classifier or self._fit_config:
            frames = {name: self._frame(labels, columns) for name, columns in tables.items()}
            tables = {
                name: {key: frame[key] for key in frame if key not in labels}
                for name, frame in frames.items()
            }
            if self._fit_config:
                from vhbb_decorr.regions.templates import fill_templates

                events = EventTable(frames[None], {name: frames[name] for name in chunk.variations})
                output["histograms"] = fill_templates(events, self._fit_config, self._blind)
        if self._folder:
            where = [metadata[key] for key in ("dataset", "filename", "treename", "entrystart", "entrystop")]
            parts.write(self._folder, metadata.get("part") or digest(where), labels, tables, counts)
        return output

    def _frame(self, labels: Mapping[str, str], columns: Mapping[str, Any]) -> "pd.DataFrame":
        frame = parts.as_table(labels, columns, compact=False).to_pandas()
        return self._classifier.apply(frame) if self._classifier else frame
