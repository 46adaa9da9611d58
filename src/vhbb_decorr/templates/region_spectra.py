"""The simulation's histograms in each region, as they are: signed, and in the config's binning."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.statistics.bins import bin_index
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.formulas import (
    by_sample_filters,
    column,
    excluded,
    fit_variable,
    has_bin,
    members,
    sample_weights,
)
from vhbb_decorr.templates.group_sample import process_index

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Placed:
    """Some of a table's events in one region: their rows, processes and bins."""

    rows: np.ndarray
    process: np.ndarray
    bin: np.ndarray
    shape: tuple[int, int]

    def histogram(self, weights: np.ndarray) -> Histogram:
        """(processes, bins), given a weight for each row of the table."""
        cell, weight = self.process * self.shape[1] + self.bin, weights[self.rows]
        size = self.shape[0] * self.shape[1]
        # Without any row, bincount gives integers.
        sums = (np.bincount(cell, w, size).reshape(self.shape).astype(float) for w in (weight, weight**2))
        return Histogram(*sums)


@dataclass(frozen=True)
class Spectrum:
    """A region, beside all events of the groups that it holds. Histograms are (processes, bins)."""

    region: Region
    groups: tuple[Any, ...]
    events: Placed
    inclusive_events: Placed
    selected: Histogram
    inclusive: Histogram

    @property
    def group(self) -> Any:
        """The region's group, if it has just one."""
        return self.groups[0] if len(self.groups) == 1 else None


def background(histogram: Histogram) -> Histogram:
    """The sum of all processes but the signal."""
    return Histogram(*(sums[1:].sum(axis=0) for sums in histogram))


def place(
    table: pd.DataFrame, config: FitConfig, processes: tuple[str, ...], exclusive: bool = True
) -> list[Placed]:
    """The events of `processes` in each region. If `exclusive`, only a sample's own Filter puts one in two."""
    return _place(table, config, process_index(table, list(processes)), len(processes), exclusive)[0]


def _place(
    table: pd.DataFrame, config: FitConfig, process: np.ndarray, count: int, exclusive: bool
) -> tuple[list[Placed], list[np.ndarray]]:
    """Also the rows that each region would take if it had no filter."""
    # The category -1 marks an event of a group for which the classifier has no network. It is in no region.
    wanted = (process >= 0) & (column(table, "category") >= 0 if "category" in table else True)
    if config.needs_score and "score" in table and np.isnan(column(table, "score")[wanted]).any():
        raise InputError("Some events have no score. Drop the training events and reweight the rest to fit.")
    filtered = [sample.name for sample in config.blocks.samples if sample.filter and not sample.data]
    single = ~table["process"].isin(filtered).to_numpy() & exclusive
    owner = np.full(len(table), -1)
    binnable: dict[tuple[Any, ...], np.ndarray] = {}
    placed, candidates = [], []
    for index, region in enumerate(config.regions):
        if (axis := (region.variable, region.binning)) not in binnable:
            binnable[axis] = has_bin(table, region, config) & (process >= 0)
        candidates.append(binnable[axis] & ~excluded(table, region, config))
        inside = members(table, region, config) & candidates[-1]
        if (other := owner[inside & single].max(initial=-1)) >= 0:
            raise ConfigError(
                f"{config.source}: the regions '{config.regions[other].name}' and '{region.name}' share "
                "events, which the fit would count twice. Make their Filters exclusive."
            )
        owner[inside] = index
        placed.append(_binned(table, region, config, inside, process, count))
    return placed, candidates


def fill_spectra(table: pd.DataFrame, config: FitConfig, processes: tuple[str, ...]) -> list[Spectrum]:
    """A spectrum for each region. The first of `processes` is the signal."""
    count = len(processes)
    weights, process = sample_weights(table, config), process_index(table, list(processes))
    members_of = config.grouping.split(table, len(table))
    in_sample = by_sample_filters(table, config, np.ones(len(table), bool))
    spectra = []
    for region, events, alike in zip(
        config.regions, *_place(table, config, process, count, True), strict=True
    ):
        groups = tuple(group for group, member in members_of.items() if member[events.rows].any())
        alike &= in_sample & np.any([members_of[group] for group in groups], axis=0)
        inclusive = _binned(table, region, config, alike, process, count)
        histograms = events.histogram(weights), inclusive.histogram(weights)
        spectra.append(Spectrum(region, groups, events, inclusive, *histograms))
    return spectra


def tight_spectra(table: pd.DataFrame, config: FitConfig, spectra: list[Spectrum]) -> list[Spectrum]:
    """Of each group's regions, the one with the highest scores; none for a cut-based analysis.

    Control regions are never among them, nor are regions in another variable beside those in the mass.
    """
    if not config.needs_score:
        return []
    score = column(table, "score" if "score" in table else "category")
    best: dict[tuple[Any, ...], Spectrum] = {}
    filled = [s for s in spectra if len(s.events.rows) and s.region.name not in config.control]
    filled = [spectrum for spectrum in filled if config.keeps_shape(spectrum.region)] or filled
    for spectrum in sorted(filled, key=lambda spectrum: score[spectrum.events.rows].mean()):
        best[spectrum.groups] = spectrum
    return [best[groups] for groups in sorted(best)]


def templates_document(
    processes: tuple[str, ...], spectra: list[Spectrum], data: list[np.ndarray] | None = None
) -> dict[str, Any]:
    """The content of templates.json, from which the report draws."""
    regions = {
        spectrum.region.name: {
            "variable": spectrum.region.variable,
            "edges": spectrum.region.binning,
            "group": spectrum.group,
            "processes": {
                name: {"values": values, "variances": variances}
                for name, values, variances in zip(processes, *spectrum.selected, strict=True)
            },
            "inclusive": dict(zip(processes, spectrum.inclusive.values, strict=True)),
            "data": data[index] if data else None,
        }
        for index, spectrum in enumerate(spectra)
    }
    return plain({"format_version": FORMAT_VERSION, "signal": processes[0], "regions": regions})


def _binned(
    table: pd.DataFrame,
    region: Region,
    config: FitConfig,
    inside: np.ndarray,
    process: np.ndarray,
    count: int,
) -> Placed:
    rows = np.flatnonzero(inside)
    index = bin_index(fit_variable(table, region, config, rows), region.binning)
    return Placed(rows, process[rows], index, (count, len(region.binning) - 1))
