"""Two χ² tests of collision data. Each takes its bins from a sample, and its result from sums over all events."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bins import bin_index, effective_events
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing
from vhbb_decorr.templates.formulas import column, is_process

_BINS, _SIDE_BINS = 12, 4
_PER_BIN = 20
"""The effective events that a bin should hold for χ² to apply."""


def is_defined(values: np.ndarray, placeholders: Sequence[float]) -> np.ndarray:
    return np.isfinite(values) & ~is_missing(values, (*placeholders, *find_placeholders(values)))


@dataclass(frozen=True, eq=False)
class ShapeTest:
    """The shapes of one column, with the simulation scaled to the data, for the fit frees its normalisation."""

    name: str
    edges: np.ndarray
    placeholders: Sequence[float]
    shown: np.ndarray
    """Which bins are compared: all but the one that is the window."""

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        weights: np.ndarray,
        name: str,
        placeholders: Sequence[float],
        window: tuple[float, float] | None,
    ) -> "ShapeTest | None":
        """None if there are too few events. Only the mass has a `window`, which holds none of them."""
        values = column(table, name).astype(float)
        is_data, defined = is_process(table, DATA), is_defined(values, placeholders)
        data, simulated = is_data & defined, weights[~is_data & defined]
        size = min(data.sum(), effective_events(simulated.sum(), simulated @ simulated))
        if size < 2 * _PER_BIN or len(edges := _edges(values[data], int(min(_BINS, size / _PER_BIN)))) < 3:
            return None
        shown = np.ones(len(edges) - 1, bool)
        if window and edges[0] < window[0] and window[1] < edges[-1]:
            below, above = edges[edges < window[0]], edges[edges > window[1]]
            # The bin across the window is shared out to its neighbours, for its two ends may be nearly empty.
            below, above = below[:-1] if len(below) > 1 else below, above[1:] if len(above) > 1 else above
            edges = np.concatenate([below, window, above])
            shown = edges[:-1] != window[0]
        return cls(name, edges, placeholders, shown)

    def fill(self, table: pd.DataFrame, weights: np.ndarray) -> dict[str, Histogram]:
        values, (codes, processes) = column(table, self.name).astype(float), pd.factorize(table["process"])
        index, defined = bin_index(values, self.edges), is_defined(values, self.placeholders)
        return {
            str(process): Histogram.of(index[rows], weights[rows], (len(self.edges) - 1,))
            for code, process in enumerate(processes)
            if (rows := defined & (codes == code)).any()
        }

    def result(self, sums: dict[str, Histogram]) -> dict[str, Any]:
        sums = {name: Histogram(*(part[self.shown] for part in own)) for name, own in sums.items()}
        observed, simulated = sums[DATA].values, {name: sums[name] for name in sorted(sums) if name != DATA}
        total, squares = np.sum(list(simulated.values()), axis=0)
        scale = observed.sum() / total.sum()
        expected, noise = scale * total, scale**2 * squares
        # Both variances are those of the pooled shape: a bin that fluctuates down must not look more certain.
        share = noise.sum() / (noise.sum() + observed.sum())
        pooled = (share * observed + (1 - share) * expected).clip(1e-9)
        typical = np.divide(
            noise, expected, out=np.full(len(noise), noise.sum() / expected.sum()), where=expected > 0
        )
        chi2 = float(((observed - expected) ** 2 / (pooled * (1 + typical))).sum())
        return {
            "variable": self.name,
            "edges": self.edges,
            "data": self._in_all_bins(observed),
            "processes": {name: self._in_all_bins(scale * own.values) for name, own in simulated.items()},
            "uncertainty": self._in_all_bins(np.sqrt(noise)),
            "data_over_simulation": scale,
            "misplaced": np.abs(observed - expected).sum() / (2 * observed.sum()),
            "p_value": float(chdtrc(len(observed) - 1, chi2)),
        }

    def _in_all_bins(self, values: np.ndarray) -> np.ndarray:
        whole = np.full(len(self.shown), np.nan)
        whole[self.shown] = values
        return whole


@dataclass(frozen=True, eq=False)
class FlatnessTest:
    """Pearson's test that the data's categories are independent of the mass, across both sidebands."""

    name: str
    window: tuple[float, float]
    categories: np.ndarray
    edges: dict[int, np.ndarray]
    """Those of the lower sideband, 0, and of the upper one, 1."""
    cells: list[tuple[int, int]]
    """The sideband and the number of each bin that holds data."""

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, window: tuple[float, float]) -> "FlatnessTest | None":
        """None if there are too few events."""
        mass, is_data = column(table, name), is_process(table, DATA)
        categories, counts = np.unique(column(table, "category")[is_data], return_counts=True)
        categories, counts = categories[counts >= _PER_BIN], counts[counts >= _PER_BIN]
        if len(categories) < 2:
            return None
        edges, cells = {}, []
        for side, inside in enumerate((mass < window[0], mass >= window[1])):
            values = mass[inside & is_data]
            # Each bin expects at least five events of the smallest category.
            if bins := min(_SIDE_BINS, int(len(values) * counts.min() / counts.sum() / 5)):
                edges[side] = _edges(values, bins)
                filled = np.unique(bin_index(values, edges[side])) if len(edges[side]) > 1 else ()
                cells += [(side, int(number)) for number in filled]
        return cls(name, window, categories, edges, cells) if len(cells) > 1 else None

    def fill(self, table: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
        """(data or simulation, categories, cells)."""
        mass, is_data = column(table, self.name), is_process(table, DATA)
        sides = mass < self.window[0], mass >= self.window[1]
        cells = [sides[side] & (bin_index(mass, self.edges[side]) == number) for side, number in self.cells]
        in_category = [column(table, "category") == category for category in self.categories]
        return np.array(
            [
                [[weights[rows & own & cell].sum() for cell in cells] for own in in_category]
                for rows in (is_data, ~is_data)
            ]
        )

    def result(self, sums: np.ndarray) -> dict[str, Any]:
        observed, simulated = sums
        expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / observed.sum()
        chi2 = float(((observed - expected) ** 2 / expected.clip(1e-9)).sum())
        return {
            "variable": self.name,
            "bins": [list(pairwise(self.edges[side]))[number] for side, number in self.cells],
            "categories": self.categories,
            "data": observed,
            "simulation": simulated if (simulated.sum(axis=0) > 0).all() else None,
            "p_value": float(chdtrc((len(self.categories) - 1) * (len(self.cells) - 1), chi2)),
        }


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Bins of about equal counts. The outer edges spare the plot the tails, which the end bins hold."""
    distinct = np.unique(values)
    if len(distinct) <= bins:
        gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
        return np.concatenate(
            [distinct[:1] - gaps[0] / 2, distinct[:-1] + gaps / 2, distinct[-1:] + gaps[-1] / 2]
        )
    return np.unique(np.quantile(values, np.linspace(0, 1, bins + 1).clip(0.005, 0.995)))
