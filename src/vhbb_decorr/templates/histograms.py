"""The one filler of the regions' histograms, for the commands and for a user's own coffea Runner."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import hist
import numpy as np
import pandas as pd
from coffea.processor import ProcessorABC, accumulate

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.events import DATA, EventTable, is_varied_weight
from vhbb_decorr.templates.formulas import column, hidden, sample_weights
from vhbb_decorr.templates.placing import Placed, Placement

NOMINAL = "nominal"


@dataclass(frozen=True)
class Source:
    """Where a varied template comes from: a variation table (None is the nominal one) and overrides."""

    table: str | None = None
    weight_column: str = "weight"
    weight: str | None = None
    filter: str | None = None
    variable: str | None = None

    @property
    def moves_events(self) -> bool:
        """Whether the bins hold other events than the nominal ones, which makes the difference noisy."""
        return bool(self.table or self.filter or self.variable)


@dataclass(frozen=True)
class HistogramProcessor(ProcessorABC):
    """A coffea processor over rows of an event table. Its output's `histograms` has one for each region.

    Their axes are `process`, `variation`, `fold` if there are `folds`, and `observable`.
    """

    config: FitConfig
    processes: tuple[str, ...]
    sources: Mapping[str, Source] = field(default_factory=lambda: {NOMINAL: Source()})
    """By variation. Collision data enter the nominal one alone."""
    blind: tuple[float, float] | None = None
    """Collision data in this window are left out, except in control regions."""
    exclusive: bool = False
    """Whether regions that share an event are refused."""
    folds: int | None = None

    def process(self, events: pd.DataFrame) -> dict[str, Any]:
        histograms = {region.name: self.empty(region) for region in self.config.regions}
        masked = None if self.blind is None else hidden(events, self.config, self.blind)
        placements: dict[tuple[str | None, ...], tuple[Placement, list[Placed]]] = {}
        details: dict[str, Any] = {}
        fold = fold_of(events, self.folds or 1)
        for variation, source in self.sources.items():
            if (cuts := (source.filter, source.variable)) not in placements:
                placement = Placement(events, _overridden(self.config, source), self.processes)
                placements[cuts] = placement, placement.selected(self.exclusive)
            weights = sample_weights(events, self.config, source.weight_column, source.weight)
            for region, placed in zip(self.config.regions, placements[cuts][1], strict=True):
                is_open = region.name in self.config.control
                shown = placed if masked is None or is_open else placed.where(~masked[placed.rows])
                self.fill(histograms[region.name], variation, shown, weights, fold)
            details |= self.details(events, variation, *placements[cuts], weights)
        return {"histograms": histograms} | details

    def details(
        self,
        events: pd.DataFrame,
        variation: str,
        placement: Placement,
        regions: list[Placed],
        weights: np.ndarray,
    ) -> dict[str, Any]:
        """What a subclass adds to the output, from the rows that one variation has in each region."""
        return {}

    def postprocess(self, accumulator: dict[str, Any]) -> dict[str, Any]:
        return accumulator

    def empty(self, region: Region) -> hist.Hist:
        # Named in advance, so that a process has its (empty) histogram in a region that it does not reach.
        return hist.Hist(
            hist.axis.StrCategory(self.processes, growth=True, name="process"),
            hist.axis.StrCategory(list(self.sources), growth=True, name="variation"),
            *([hist.axis.Integer(0, self.folds, flow=False, name="fold")] if self.folds else []),
            hist.axis.Variable(region.binning, flow=False, name="observable", label=region.variable),
            storage=hist.storage.Weight(),
        )

    def fill(
        self, histogram: hist.Hist, variation: str, placed: Placed, weights: np.ndarray, fold: np.ndarray
    ) -> hist.Hist:
        """Add the `placed` rows. `weights` and `fold` are those of all rows of the table."""
        lower_edges = histogram.axes[-1].edges[placed.bin]  # overflow has been folded into the end bins
        for index in np.flatnonzero(np.bincount(placed.process)):
            if self.processes[index] != DATA or variation == NOMINAL:
                chosen = placed.process == index
                rows = placed.rows[chosen]
                place = [fold[rows], lower_edges[chosen]] if self.folds else [lower_edges[chosen]]
                histogram.fill(self.processes[index], variation, *place, weight=weights[rows])
        return histogram


def fill_templates(
    events: EventTable, config: FitConfig, blind: tuple[float, float] | None
) -> dict[str, hist.Hist]:
    """Each region's histogram of events in memory: `nominal`, and each systematic's `NAME_up` and `NAME_down`."""
    varied = filter(is_varied_weight, events.nominal.columns)
    weighted = {name.removeprefix("weight_"): Source(weight_column=name) for name in varied}
    tables = [(events.nominal, {NOMINAL: Source(), **weighted})]
    tables += [(table, {name: Source(name)}) for name, table in events.variations.items()]
    names = tuple(sorted({str(name) for table, _ in tables for name in table["process"].unique()}))
    output: Any = accumulate(
        HistogramProcessor(config, names, sources, blind).process(table) for table, sources in tables
    )
    return output["histograms"]


def fold_of(table: pd.DataFrame, folds: int) -> np.ndarray:
    return column(table, "fold").astype(np.intp) if folds > 1 else np.zeros(len(table), np.intp)


def _overridden(config: FitConfig, source: Source) -> FitConfig:
    """As in cabinetry, a systematic's Filter replaces both the region's and the sample's."""
    if not (changes := {key: text for key in ("filter", "variable") if (text := getattr(source, key))}):
        return config
    blocks: dict[str, tuple[object, ...]] = {
        "regions": tuple(r.model_copy(update=changes) for r in config.regions)
    }
    if source.filter:
        blocks["samples"] = tuple(s.model_copy(update={"filter": None}) for s in config.blocks.samples)
    return replace(config, blocks=config.blocks.model_copy(update=blocks))
