"""The simulation's histograms in each region, as they are: signed, and in the config's binning."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, is_process, sample_weights
from vhbb_decorr.templates.placing import Placed, Placement

FORMAT_VERSION = 1
CODES = (0, -1)
"""Values below a binning that may stand for "not defined", though they are no placeholders."""


class Tally(NamedTuple):
    """What is counted in a region beside its histograms."""

    rows: np.ndarray
    """By process."""
    scores: float
    within: np.ndarray
    """The yields without underflow and overflow."""
    lost: int
    lost_data: int
    """Simulated and collision events that have no value to be binned by."""
    coded: np.ndarray
    fractional: int
    """The events at each of CODES, and those whose value is no whole number."""
    all_background: np.ndarray
    """Σw and Σw² of all simulated background as it was selected, in this region or not."""


@dataclass(frozen=True)
class Spectrum:
    """A region, beside all events of the groups that it holds. Histograms are (processes, bins)."""

    region: Region
    groups: tuple[Any, ...]
    selected: Histogram
    inclusive: Histogram
    by_fold: tuple[Histogram, Histogram]
    """Those two again, as (folds, processes, bins)."""
    tally: Tally

    @property
    def group(self) -> Any:
        """The region's group, if it has just one."""
        return self.groups[0] if len(self.groups) == 1 else None


def background(histogram: Histogram) -> Histogram:
    """The sum of all processes but the signal."""
    return Histogram(*(sums[1:].sum(axis=0) for sums in histogram))


def fill_spectra(events: Events, config: FitConfig, processes: tuple[str, ...]) -> list[Spectrum]:
    """A spectrum for each region. The first of `processes` is the signal."""
    if (key := repr((config, processes))) not in events.known:
        events.known[key] = events.total(partial(_fill, config, processes, events.folds))
    spectra = []
    for region, (selected, held, alike, tally) in zip(config.regions, events.known[key], strict=True):
        groups = tuple(sorted(group for group, rows in held.items() if rows))
        inclusive = Histogram(*sum((np.array(alike[group]) for group in groups), 0 * np.array(selected)))
        whole = (Histogram(*(sums.sum(axis=0) for sums in own)) for own in (selected, inclusive))
        spectra.append(Spectrum(region, groups, next(whole), next(whole), (selected, inclusive), tally))
    return spectra


def _fill(config: FitConfig, processes: tuple[str, ...], folds: int, table: pd.DataFrame) -> tuple[Any, ...]:
    """For each region: its histogram, by group its rows and the inclusive histogram, and its tally."""
    placement, weights = Placement(table, config, processes), sample_weights(table, config)
    fold = fold_of(table, folds)
    score = column(table, "score" if "score" in table else "category") if config.needs_score else None
    is_data, found = is_process(table, DATA), []
    others = column(table, "weight")[placement.process > 0]
    inclusive: dict[Any, dict[Any, Histogram]] = {}
    for region, own in zip(config.regions, placement.selected(), strict=True):
        absent = tuple(not applies(sample.regions, region.name) for sample in config.blocks.samples)
        if (axis := (region.variable, region.binning, absent, config.keeps_shape(region))) not in inclusive:
            inclusive[axis] = {
                group: placement.inclusive(region, [group]).by_fold(weights, fold, folds)
                for group in placement.groups
            }
        held = {group: np.count_nonzero(member[own.rows]) for group, member in placement.groups.items()}
        tally = _tally(region, own, weights, score, placement.lost(region), is_data, others)
        found.append((own.by_fold(weights, fold, folds), held, inclusive[axis], tally))
    return tuple(found)


def fold_of(table: pd.DataFrame, folds: int) -> np.ndarray:
    return column(table, "fold").astype(np.intp) if folds > 1 else np.zeros(len(table), np.intp)


def _tally(
    region: Region,
    own: Placed,
    weights: np.ndarray,
    score: np.ndarray | None,
    lost: np.ndarray,
    is_data: np.ndarray,
    others: np.ndarray,
) -> Tally:
    inside = (own.values >= region.binning[0]) & (own.values < region.binning[-1])
    return Tally(
        np.bincount(own.process, minlength=own.shape[0]),
        0.0 if score is None else float(score[own.rows].sum(dtype=float)),
        Histogram.of(own.cell, weights[own.rows] * inside, own.shape).values,
        int(np.count_nonzero(lost & ~is_data)),
        int(np.count_nonzero(lost & is_data)),
        np.array([np.count_nonzero(own.values == code) * (code < region.binning[0]) for code in CODES]),
        int(np.count_nonzero(own.values != np.rint(own.values))),
        np.array([others.sum(), others @ others]),
    )


def tight_spectra(config: FitConfig, spectra: list[Spectrum]) -> list[Spectrum]:
    """Of each group's regions, the one with the highest scores; none for a cut-based analysis.

    Control regions are never among them, nor are regions in another variable beside those in the mass.
    """
    if not config.needs_score:
        return []
    best: dict[tuple[Any, ...], Spectrum] = {}
    filled = [s for s in spectra if s.tally.rows.any() and s.region.name not in config.control]
    filled = [spectrum for spectrum in filled if config.keeps_shape(spectrum.region)] or filled
    for spectrum in sorted(filled, key=lambda spectrum: spectrum.tally.scores / spectrum.tally.rows.sum()):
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
