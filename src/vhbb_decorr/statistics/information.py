"""Mutual information from weighted two-dimensional histograms."""

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.statistics.quantiles import thresholds


def binned_information(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None) -> dict[str, float]:
    """Three plug-in estimates of the mutual information of x and y, in nats.

    With N events of non-zero weight, each axis has √N equal-width bins (``tukey_mosteller``),
    1.87 (N − 1)^0.4 equal-width bins (``bendat_piersol``) or √(N/5) bins of equal weight (``cellucci``).
    All three are biased upwards by about (filled cells) / 2N. Cells of negative weight count as empty,
    and a sample with no positive weight gives NaN.
    """
    first, second = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    weight = np.ones(len(first)) if weights is None else np.asarray(weights, dtype=float)
    used = weight != 0
    first, second, weight = first[used], second[used], weight[used]
    if not (weight.sum() > 0 and np.isfinite(first).all() and np.isfinite(second).all()):
        return dict.fromkeys(("tukey_mosteller", "bendat_piersol", "cellucci"), np.nan)

    count = len(weight)
    rules = {
        "tukey_mosteller": (_equal_width, count**0.5),
        "bendat_piersol": (_equal_width, 1.87 * (count - 1) ** 0.4),
        "cellucci": (_equal_weight, (count / 5) ** 0.5),
    }
    estimates = {}
    for name, (digitise, size) in rules.items():
        bins = max(int(size), 1)
        cell = digitise(first, weight, bins) * bins + digitise(second, weight, bins)
        estimates[name] = _information(np.bincount(cell, weight, bins * bins).reshape(bins, bins))
    return estimates


def _equal_width(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    position = (values - values.min()) / (np.ptp(values) or 1)
    return np.minimum((position * bins).astype(np.intp), bins - 1)


def _equal_weight(values: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    edges = thresholds(values, weights, np.arange(bins - 1, 0, -1) / bins)
    return np.searchsorted(edges, values, side="right")


def _information(cells: np.ndarray) -> float:
    joint = np.maximum(cells, 0)
    joint /= joint.sum()
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    filled = joint > 0
    return max(float(joint[filled] @ np.log(joint[filled] / independent[filled])), 0.0)
