"""Binning, and what becomes of bins that a Poisson likelihood cannot take."""

import numpy as np
from numpy.typing import ArrayLike


def bin_index(values: np.ndarray, edges: ArrayLike) -> np.ndarray:
    """The bin of each value, with underflow and overflow in the end bins."""
    return np.searchsorted(np.asarray(edges, dtype=float)[1:-1], values, side="right")


def supported_bins(backgrounds: np.ndarray) -> np.ndarray:
    """Where merged bins start, such that each holds background; for ``np.add.reduceat``.

    ``backgrounds`` is (processes, bins). Signal over no background would have infinite significance, so a
    bin in which no process is positive joins the bin below it, or at the lower end the one above. The
    result is empty if there is no background at all.
    """
    starts = np.flatnonzero((backgrounds > 0).any(axis=0))
    starts[:1] = 0
    return starts


def fit_ready(values: np.ndarray, signals: int | np.ndarray) -> np.ndarray:
    """One region's (processes, bins) as the fit takes them: no negative bin, and none without background."""
    starts = supported_bins(np.delete(values, signals, axis=0))
    return np.add.reduceat(np.maximum(values, 0), starts, axis=1)


def effective_events(values: ArrayLike, variances: ArrayLike) -> np.ndarray:
    """(Σw)² / Σw²: how many unweighted events would give the same relative error."""
    total, variance = np.maximum(values, 0.0), np.asarray(variances, dtype=float)
    return total**2 / np.where(variance > 0, variance, np.inf)


def event_weights(histogram: tuple[np.ndarray, np.ndarray], reach: int = 1) -> np.ndarray:
    """For each bin of (anything, bins): the weight to expect of an event that the sample lacks there.

    It is Σw²/Σw of the bins within `reach`, or of as many more as it takes to find ten effective events.
    """
    values, variances = (np.append(0, np.cumsum(np.atleast_2d(sums).sum(axis=0))) for sums in histogram)
    bins = np.arange(len(values) - 1)
    weights = np.full(len(bins), np.nan)
    while np.isnan(weights).any():
        low, high = (bins - reach).clip(0), (bins + reach + 1).clip(max=len(bins))
        total, squares = values[high] - values[low], variances[high] - variances[low]
        enough = np.isnan(weights) & ((effective_events(total, squares) >= 10) | (reach >= len(bins)))
        weights[enough] = squares[enough] / np.maximum(total, np.sqrt(squares) + 1e-300)[enough]
        reach *= 2
    return weights
