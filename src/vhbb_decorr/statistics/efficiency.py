"""Background efficiency against mass: flat for a score that is independent of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.statistics.bins import bin_index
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
    background_score, weight = score[~is_signal], weights[~is_signal]
    if not weight.sum() > 0:
        return []
    index, bins = bin_index(mass[~is_signal], edges), np.size(edges) - 1
    total = np.bincount(index, weight, bins)
    total = np.where(total > 0, total, np.nan)
    signal_total = weights[is_signal].sum() or np.nan

    curves = []
    for cut in thresholds(background_score, weight, working_points):
        passed = background_score >= cut
        efficiency = np.bincount(index, weight * passed, bins) / total
        # The binomial error for weighted events.
        error = np.sqrt(np.bincount(index, (weight * (passed - efficiency[index])) ** 2, bins)) / total
        kept = float(weight[passed].sum() / weight.sum())
        signal_kept = float(weights[is_signal & (score >= cut)].sum() / signal_total)
        curves.append(EfficiencyCurve(float(cut), kept, signal_kept, efficiency, error))
    return curves
