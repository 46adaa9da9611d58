"""Taking a steep dependence on the mass out of a score, before it is ranked.

A classifier that sees the mass has a ridge under a narrow peak. A wide kernel shaves the ridge and a narrow one
overfits, and either lets too much new background pass there. The ridge's height alone takes few parameters.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from vhbb_decorr import ScoredSample, Transform

_ROUNDS = 20
_STIFFNESS = 10 ** np.arange(-2, 5.1, 0.5)
_COST = 4  # of a degree of freedom, in χ². Twice Akaike's, since what is missed is still ranked afterwards
_STRAIGHT = 0.01  # a second difference below this counts as no bend
_STEEP = 1.0  # the spread of μ, in units of the score's own, from which a kernel alone falls short
_TIED = 0.02
_NARROWEST = 0.15  # mean distance from μ, which is 0.8 over all masses


def aligned(
    sample: ScoredSample, name: str, knots: np.ndarray, score_knots: np.ndarray, tail: bool
) -> Transform | None:
    """g(score) − μ(mass), as near to a unit Gaussian at each mass as it can be; None unless μ is steep.

    g rises, so the scale of the score does not matter. It is fitted in turns with μ, a penalised linear spline.
    For cuts in the `tail`, any μ is taken out, and so is a spread that depends on the mass.
    """
    background = ~sample.is_signal
    score, weight = sample.score[background], np.abs(sample.weight[background], dtype=float)
    weight *= weight.sum() / (weight @ weight)  # in effective events
    total = weight.sum()
    below, through = (
        np.cumsum(np.bincount(np.searchsorted(score_knots, score, side), weight, len(score_knots) + 1))[:-1]
        for side in ("right", "left")
    )
    # Equal scores would be told apart by μ alone, which is by their mass.
    if len(knots) < 3 or (through - below).max() > _TIED * total:
        return None
    rank = ((below + through) / 2 + 0.5) / (total + 1)

    masses, scores = _shares(sample.protected[name][background], knots), _shares(score, score_knots)
    mm, ms, ss = (
        ((a.T * weight) @ b).toarray() for a, b in ((masses, masses), (masses, scores), (scores, scores))
    )
    bends, mean = np.diff(np.eye(len(knots)), 2, axis=0), np.zeros(len(knots))
    for turn in range(_ROUNDS):
        if not turn % 4:  # where μ has bent, as at the peak, it may bend more freely
            penalty = (bends.T / np.hypot(bends @ mean, _STRAIGHT)) @ bends
            inverses = np.linalg.inv(mm + _STIFFNESS[:, None, None] * penalty + 1e-9 * np.eye(len(knots)))
            freedom = (inverses * mm).sum(axis=(1, 2))
        grid = np.linspace(mean.min() - 6, mean.max() + 6, 400)
        scale = np.interp(rank, ndtr(grid[:, None] - mean) @ mm.sum(axis=1) / total, grid)
        fits = inverses @ (pull := ms @ scale)
        variances = (scale @ ss @ scale - 2 * fits @ pull + ((fits @ mm) * fits).sum(axis=1)) / total
        best = np.argmin(variances + _COST * freedom * variances.min() / total)
        if not variances[best] > 0:
            return None
        mean, scale = (part / np.sqrt(variances[best]) for part in (fits[best], scale))
        if not (turn or tail) and mean.std() < _STEEP:
            return None
    scale += 1e-3 * np.linspace(0, 1, len(scale))  # keeps the order of scores above all background
    table = scale - mean[:, None]
    if tail:
        sizes = np.abs(scores @ scale - masses @ mean)
        fits = inverses @ (pull := masses.T @ (weight * sizes))
        variances = (weight @ sizes**2 - 2 * fits @ pull + ((fits @ mm) * fits).sum(axis=1)) / total
        spread = fits[np.argmin(variances + _COST * freedom * variances.min() / total)]
        table /= np.maximum(spread, _NARROWEST)[:, None]
    return Transform({name: knots}, score_knots, table)


def _shares(values: np.ndarray, knots: np.ndarray) -> csr_array:
    """(values, knots): the matrix that interpolates linearly."""
    position = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(position.astype(np.intp), len(knots) - 2)
    places = np.tile(np.arange(len(values)), 2), np.concatenate([below, below + 1])
    return csr_array(
        (np.concatenate([below + 1 - position, position - below]), places), (len(values), len(knots))
    )
