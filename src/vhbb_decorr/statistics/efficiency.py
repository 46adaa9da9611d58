"""Background efficiency against mass: flat for a score that is independent of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.statistics.bins import bin_index
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.quantiles import thresholds


@dataclass(frozen=True)
class EfficiencyCurve:
    """One cut on the score. ``efficiency`` and ``error`` are by mass bin, and NaN where a bin is empty."""

    threshold: float
    background_efficiency: float
    signal_efficiency: float
    efficiency: np.ndarray
    error: np.ndarray


def efficiency_against_mass(
    score: np.ndarray,
    mass: np.ndarray,
    weights: np.ndarray,
    is_signal: np.ndarray,
    edges: ArrayLike,
    working_points: Sequence[float],
) -> list[EfficiencyCurve]:
    """A curve for each working point, which is the share of all background that the cut keeps."""
    cuts = working_cuts(score, weights, is_signal, working_points)
    return efficiency_curves(cuts, passing_sums(cuts, score, mass, weights, is_signal, edges))


def working_cuts(
    score: np.ndarray, weights: np.ndarray, is_signal: np.ndarray, working_points: Sequence[float]
) -> np.ndarray:
    """The cuts that keep these shares of the background; none if there is no background."""
    if not weights[~is_signal].sum() > 0:
        return np.empty(0)
    return thresholds(score[~is_signal], weights[~is_signal], working_points)


def passing_sums(
    cuts: np.ndarray,
    score: np.ndarray,
    mass: np.ndarray,
    weights: np.ndarray,
    is_signal: np.ndarray,
    edges: ArrayLike,
) -> np.ndarray:
    """(cuts, Σw or Σw², background or signal, failing or passing, bins), which add up over sets of events."""
    index, bins = bin_index(mass, edges), np.size(edges) - 1
    cells = ((2 * is_signal + (score >= cut)) * bins + index for cut in cuts)
    return np.array([Histogram.of(cell, weights, (2, 2, bins)) for cell in cells])


def efficiency_curves(cuts: np.ndarray, sums: np.ndarray) -> list[EfficiencyCurve]:
    curves = []
    for cut, ((background, signal), (squares, _)) in zip(cuts, sums, strict=True):
        total = np.where(background.sum(axis=0) > 0, background.sum(axis=0), np.nan)
        efficiency = background[1] / total
        # The binomial error for weighted events.
        error = np.sqrt(squares[0] * efficiency**2 + squares[1] * (1 - efficiency) ** 2) / total
        kept = (float(own[1].sum() / (own.sum() or np.nan)) for own in (background, signal))
        curves.append(EfficiencyCurve(float(cut), next(kept), next(kept), efficiency, error))
    return curves
