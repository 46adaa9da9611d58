"""Gradient-boosted trees, the second learner beside a network.

scikit-learn's trees cannot start from an offset or subsample rows, and their nodes are private.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np
from scipy.special import expit

from vhbb_decorr.model.network import Forest

_DEPTH = 6
_BINS = 64
_RATE = 0.1
_RIDGE = 40.0  # on a leaf's value, in effective events
_ROW_SHARE, _FEATURE_SHARE = 0.5, 0.4  # that one tree, and one of its levels, may look at
_PATIENCE = 20
_OFFSET_BINS = 40
_NEVER = np.finfo(np.float32).max  # a cut that nothing passes


def boost(
    features: np.ndarray,
    is_signal: np.ndarray,
    weights: np.ndarray,
    protected: Sequence[np.ndarray],
    most: int,
    rng: np.random.Generator,
    first: np.ndarray | None = None,
) -> Forest:
    """At most `most` trees on `features` (features, events), with signal and background weighing the same.

    The trees start from what the `protected` variables alone say, and leave it out of their sum: they learn
    the likelihood ratio at a given mass, which is all that a flat score can use. `first` is each row's event's
    first row: a tree sees all rows of an event or none.
    """
    weight = weights / np.where(is_signal, weights[is_signal].sum(), weights[~is_signal].sum())
    size = np.abs(weight)
    weight, size = (w * size.sum() / (size @ size) for w in (weight, size))
    edges = [_edges(row, size, _BINS) for row in features]
    bins = np.array([np.searchsorted(edge, row) for edge, row in zip(edges, features, strict=True)], np.uint8)
    cuts = np.array(
        [np.pad(edge, (0, _BINS - len(edge)), constant_values=_NEVER) for edge in edges], np.float32
    )

    logit = np.zeros(len(weight))
    for values in protected:
        logit += _log_ratio(values, is_signal, size) / len(protected)
    trees: list[tuple[np.ndarray, ...]] = []
    gains = [0.0]
    candidates = math.ceil(_FEATURE_SHARE * len(features)) if len(features) > 4 else len(features)
    # Each tree is judged on the rows that it did not see. Earlier trees saw them, so the gain ends too soon,
    # at about half of the best number of trees.
    while len(trees) < min(most, 2 * int(np.argmax(np.cumsum(gains))) + _PATIENCE):
        chance = expit(logit)
        slope, curvature = weight * (chance - is_signal), size * chance * (1 - chance)
        seen = rng.random(len(weight)) < _ROW_SHARE
        seen = seen if first is None else seen[first]
        rows = np.flatnonzero(seen)
        choice = rng.random((_DEPTH, len(features))).argsort()[:, :candidates].copy()
        chosen, places, leaves = _grow(bins, rows, slope[rows], curvature[rows], choice)
        trees.append((chosen, cuts[chosen, places], _RATE * leaves))
        step = Forest(*(array[None] for array in trees[-1])).logit(features)
        gains.append(-float((step * ~seen) @ (slope + curvature * step / 2)))
        logit += step
    return Forest(*map(np.array, zip(*trees, strict=True)))


def _edges(values: np.ndarray, weight: np.ndarray, bins: int) -> np.ndarray:
    """Fewer than `bins` cuts that divide the weight evenly, each midway between two values."""
    distinct, place = np.unique(values, return_inverse=True)
    below = np.arange(len(distinct) - 1)
    if len(distinct) > bins:
        running = np.cumsum(np.bincount(place, weight))
        below = np.searchsorted(running, np.arange(1, bins) / bins * running[-1])
        below = np.unique(np.minimum(below, len(distinct) - 2))
    return distinct[below] / 2 + distinct[below + 1] / 2


def _log_ratio(values: np.ndarray, is_signal: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of the signal's density to the background's, at each value; 0 where it is missing."""
    known = ~np.isnan(values)
    if not weight[known].any():
        return np.zeros(len(values))
    present, weight, is_signal = values[known], weight[known], is_signal[known]
    cell = np.searchsorted(_edges(present, weight, _OFFSET_BINS), present)
    signal, background, moment = (np.bincount(cell, weight * x) for x in (is_signal, ~is_signal, present))
    used = signal + background > 0
    ratio = np.log((signal + 2) / (background + 2))[used]
    return np.where(known, np.interp(values, moment[used] / (signal + background)[used], ratio), 0)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _grow(
    bins: np.ndarray, rows: np.ndarray, slope: np.ndarray, curvature: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One tree by Newton's method: each level's feature and last bin below its cut, and the leaves."""
    depth = len(candidates)
    features, places = np.zeros(depth, np.int32), np.zeros(depth, np.int32)
    node = np.zeros(len(rows), np.uint8)
    for level in range(depth):
        best = -1.0
        for feature in candidates[level]:
            sums, column = np.zeros((2**level, _BINS, 2)), bins[feature]
            for i in range(len(rows)):
                sums[node[i], column[rows[i]], 0] += slope[i]
                sums[node[i], column[rows[i]], 1] += curvature[i]
            gain = np.zeros(_BINS)
            for running in sums:
                for place in range(1, _BINS):
                    running[place, 0] += running[place - 1, 0]
                    running[place, 1] += running[place - 1, 1]
                for place in range(_BINS):
                    g, h = running[place, 0], running[place, 1]
                    gain[place] += g * g / (h + _RIDGE) + (running[-1, 0] - g) ** 2 / (
                        running[-1, 1] - h + _RIDGE
                    )
            for place in range(_BINS):
                if gain[place] > best:
                    best, features[level], places[level] = gain[place], feature, place
        column = bins[features[level]]
        for i in range(len(rows)):
            node[i] = 2 * node[i] + (column[rows[i]] > places[level])
    pull, stiffness = np.zeros(2**depth), np.full(2**depth, _RIDGE)
    for i in range(len(rows)):
        pull[node[i]] -= slope[i]
        stiffness[node[i]] += curvature[i]
    return features, places, pull / stiffness
