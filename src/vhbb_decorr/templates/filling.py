"""The public processor, which can also score its events and fill their histograms."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vhbb_decorr.config.analysis_config import ConfigSource
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import EventTable
from vhbb_decorr.selection.coffea.processor import SelectedChunk, SelectingProcessor
from vhbb_decorr.selection.store import parts
from vhbb_decorr.selection.store.parts import Tables

if TYPE_CHECKING:
    import pandas as pd

    from vhbb_decorr.model.classifier import Classifier


class Processor(SelectingProcessor):
    """A coffea processor whose output is cutflows, yields and histograms.

    Subclass one of `vhbb_processors` for a new selection. Subclass this for a new kind of file.

    Args:
        config: The analysis config, as a file, a mapping or a `Config`.
        classifier: Gives the selected rows the columns `score` and `category`.
        fit_config: Adds `histograms` to the output: a `hist.Hist` for each of its regions, with the axes
            `process`, `variation` and `observable`.
        folder: Each chunk's rows are written to `folder/events/`.
        unblind: Fill the collision data in the signal window too.
    """

    def __init__(
        self,
        config: ConfigSource = None,
        *,
        classifier: "Classifier | None" = None,
        fit_config: FitConfig | None = None,
        folder: Path | str | None = None,
        unblind: bool = False,
    ) -> None:
        super().__init__(config, folder=folder)
        if fit_config is not None and fit_config.needs_score and classifier is None:
            raise ConfigError("The regions of this fit config need a score. Give the processor a classifier.")
        self._classifier, self._fit_config, self._unblind = classifier, fit_config, unblind

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_blind" in state:  # of version 0.1, whose parts are made again from its arguments
            ours: Any = next(base for base in type(self).__mro__ if base.__module__.startswith("vhbb_"))
            arguments = {name: state[f"_{name}"] for name in ("classifier", "fit_config", "folder")}
            ours.__init__(self, state["config"], unblind=state["_blind"] is None, **arguments)
            del self.__dict__["_blind"]

    def extend_chunk(
        self, chunk: SelectedChunk, labels: Mapping[str, str], tables: Tables
    ) -> tuple[Tables, dict[str, Any]]:
        if not (self._classifier or self._fit_config):
            return tables, {}
        frames = {name: self._frame(labels, columns) for name, columns in tables.items()}
        tables = {
            name: {key: frame[key] for key in frame if key not in labels} for name, frame in frames.items()
        }
        if not self._fit_config:
            return tables, {}
        from vhbb_decorr.templates.histograms import fill_templates

        config = self.config_for(chunk)
        events = EventTable(frames[None], {name: frames[name] for name in chunk.variations})
        blind = None if self._unblind else config.fit.hidden
        return tables, {"histograms": fill_templates(events, self._fit_config.within(config), blind)}

    def _frame(self, labels: Mapping[str, str], columns: Mapping[str, Any]) -> "pd.DataFrame":
        frame = parts.as_table(labels, columns, compact=False).to_pandas()
        return self._classifier.apply(frame) if self._classifier else frame
