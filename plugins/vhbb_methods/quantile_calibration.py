"""Taking a classifier's overfitting out of the conditional rank.

A classifier pushes its training background down most where the signal is. A rank fitted to those events
therefore lets too much new background pass under the signal's peak. The excess follows the local purity, so
two numbers describe it, and a small unseen sample can measure them.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

from vhbb_decorr import ScoredSample, Transform

_KEPT = np.array([0.7, 0.5, 0.35, 0.2, 0.1, 0.05, 0.025])  # of the background, by the cuts that are fitted
_LEAST_PASSING = 5  # effective events
_CELLS = 24  # along one variable
_PRIOR = 1.0  # the width of a Gaussian constraint on each correction
_EDGE = 1e-9


def corrected(step: Transform, fitted: ScoredSample, ranked: ScoredSample) -> np.ndarray:
    """The table of `step`, given unseen events whose score is the rank.

    With z the rank's normal quantile and g the purity, a probit regression over several cuts t gives
    P(z < t | g) = Φ(c + d·t + (a + b·t)·g). The new rank is Φ(z + (a + b·z)·g / d).
    """
    background = ~ranked.is_signal & (ranked.weight != 0)
    weight = ranked.weight[background].astype(float)
    if not (weight.sum() > 0 and fitted.weight[fitted.is_signal].any()):
        return step.table
    weight *= weight.sum() / (weight @ weight)  # in effective events
    purity = _purity(step, fitted)
    at_events = purity.apply(ranked.score, ranked.protected)[background]
    centre = np.average(at_events, weights=weight)

    z = _normal(ranked.score[background])
    kept = _KEPT[_KEPT * weight.sum() >= _LEAST_PASSING]
    cuts = np.unique(np.quantile(z, 1 - kept, method="inverted_cdf", weights=np.abs(weight)))
    if len(cuts) < 3:
        return step.table
    _, slope, shift, stretch = _probit(z, at_events - centre, weight, cuts)
    g, z = (purity.table - centre) / max(slope, 0.2), _normal(step.table)
    return ndtr(z * np.maximum(1 + stretch * g, 0.2) + shift * g)


def _normal(rank: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(rank, _EDGE, 1 - _EDGE))


def _purity(step: Transform, sample: ScoredSample) -> Transform:
    """The signal's share at each knot if both classes weigh the same, as a table that ignores the score."""
    size = np.abs(sample.weight)
    nearest = [
        np.rint(np.interp(sample.protected[name], knots, np.arange(len(knots)))).astype(np.intp)
        for name, knots in step.knots.items()
    ]
    shape = step.table.shape[:-1]
    cell = np.ravel_multi_index(nearest, shape)
    densities = []
    for side in sample.is_signal, ~sample.is_signal:
        density = np.bincount(cell, size * side, np.prod(shape)).reshape(shape) / (size @ side)
        for axis, variable in enumerate(sample.variables):
            if not variable.levels:
                density = gaussian_filter1d(density, max(shape[axis] / _CELLS / 2, 0.7), axis, mode="nearest")
        densities.append(density + 1e-6)
    return replace(step, score_knots=np.zeros(1), table=(densities[0] / sum(densities))[..., None])


def _probit(z: np.ndarray, g: np.ndarray, weight: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(c, d, a, b), by Fisher scoring."""
    below = (z[:, None] <= cuts).ravel()
    t, g, weight = np.tile(cuts, len(z)), np.repeat(g, len(cuts)), np.repeat(weight, len(cuts))
    design = np.stack([np.ones_like(t), t, g, g * t])
    start = np.array([0.0, 1, 0, 0])
    found = start.copy()
    for _ in range(8):
        level = np.clip(found @ design, -5, 5)
        chance, density = ndtr(level), np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi)
        gain = density / (chance * (1 - chance))
        information = (design * (np.abs(weight) * gain * density)) @ design.T + np.eye(4) / _PRIOR**2
        found += np.linalg.solve(
            information, design @ (weight * gain * (below - chance)) - (found - start) / _PRIOR**2
        )
    return found
