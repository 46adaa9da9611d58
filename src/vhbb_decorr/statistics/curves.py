"""Smooth curves through a mass spectrum: the exponential of a polynomial in the mass or in its logarithm."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from vhbb_decorr.statistics.transfer import bernstein, positions

_HIGHEST_ORDER = 14
_PATIENCE = 3
"""So many orders in a row may bring nothing: a symmetric shape needs only every second."""
_EVIDENT = 9.0
"""The fall in deviance from which a signal is taken out before the curve is drawn."""
_BRIDGING_ORDER = 3
_STIFFNESS = 0.1  # keeps a bridge finite where the sidebands are empty


class Curve(NamedTuple):
    values: np.ndarray
    basis: np.ndarray
    """(terms, bins): the polynomials in its exponent. Small changes of the curve are sums of these, times it."""


def smooth_curve(
    counts: np.ndarray, edges: np.ndarray, signal: np.ndarray, known: np.ndarray, order: int | None = None
) -> Curve:
    """Through `counts`, which are NaN in hidden bins, less the `known` peaks and any evident `signal`.

    Without an `order`, it is a third higher than Akaike's criterion asks for, and one more. A curve with the
    criterion's order plus one still fakes 0.8σ on a turn-on.
    """
    visible = np.isfinite(counts)
    most = int(visible.sum() * (2 / 3 if visible.all() else 1 / 2)) - 1
    highest = max(min(_HIGHEST_ORDER, most), 1) if _is_spanned(visible) else 1
    axes = [positions(edges), *([positions(np.log(edges))] if edges[0] > 0 else [])]

    def fitted(position: np.ndarray, order: int) -> tuple[float, Curve]:
        basis = bernstein(position, order)
        deviance, values = _fit(counts, edges, basis, known)
        if visible.all() and signal.any() and deviance > _EVIDENT:
            lower, under = _fit(counts, edges, basis, known, signal)
            deviance, values = (
                (lower + _EVIDENT, under) if lower + _EVIDENT < deviance else (deviance, values)
            )
        return deviance + 2 * order, Curve(values, basis)

    def best_order(position: np.ndarray) -> tuple[float, int, np.ndarray]:
        scores: list[float] = []
        while len(scores) <= highest and len(scores) - np.argmin(scores or [0]) <= _PATIENCE:
            scores.append(fitted(position, len(scores))[0])
        return min(scores), int(np.argmin(scores)), position

    if order is not None:
        return min((fitted(axis, min(order, len(counts) - 2)) for axis in axes), key=lambda fit: fit[0])[1]
    _, needed, position = min(map(best_order, axes), key=lambda found: found[0])
    return fitted(position, min(math.ceil(4 * needed / 3) + 1, highest))[1]


def bridged(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A spectrum with NaN in its hidden bins, as a stiff curve through all of them.

    The end bins may hold overflow, so they keep their own counts and shape the curve only if there is little else.
    """
    visible = np.isfinite(counts)
    used = visible.copy()
    if visible.sum() > 2 * _BRIDGING_ORDER:
        used[[0, -1]] &= ~visible[[1, -2]]
    order = min(_BRIDGING_ORDER, max(int(used.sum()) // 2, 1)) if _is_spanned(visible) else 1
    basis = bernstein(positions(edges), order)
    curve = _fit(np.where(used, counts, np.nan), edges, basis, 0 * edges[1:], stiffness=_STIFFNESS)[1]
    return np.where(visible & ~used & (counts > 0), counts, curve)


def _is_spanned(visible: np.ndarray) -> bool:
    """Beyond the last bin that is known, only a straight line is safe."""
    return bool(visible[0] and visible[-1])


def _fit(
    counts: np.ndarray,
    edges: np.ndarray,
    basis: np.ndarray,
    known: np.ndarray,
    signal: np.ndarray | None = None,
    stiffness: float = 1e-4,
) -> tuple[float, np.ndarray]:
    """The Poisson fit of the finite counts by Fisher's scoring: its deviance, and the curve in all bins."""
    used, width = np.isfinite(counts), np.diff(edges)
    seen, terms = counts[used].clip(0), len(basis)
    mean = width * max(seen.sum(), 1) / width[used].sum()
    shapes = np.zeros((0, len(seen))) if signal is None else signal[None, used] / signal.sum()
    penalty = np.append(np.full(terms, stiffness), np.full(len(shapes), 1e-12))

    def evaluated(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        curve = mean * np.exp(np.clip(point[:terms] @ basis, -60, 60))
        rate = curve[used] + known[used] + point[terms:] @ shapes
        cost = 2 * np.sum(xlogy(seen, seen / rate) - seen + rate) if rate.min() > 0 else np.inf
        return float(cost + penalty @ point**2), curve, rate

    point = np.zeros(len(penalty))
    cost, curve, rate = evaluated(point)
    for _ in range(100):
        slopes = np.vstack([basis[:, used] * curve[used], shapes])
        gradient = slopes @ (seen / rate - 1) - penalty * point
        step = np.linalg.solve((slopes / rate) @ slopes.T + np.diag(penalty), gradient)
        if gradient @ step < 1e-7:
            break
        for halvings in range(30):
            if (trial := evaluated(point + step / 2**halvings))[0] < cost:
                point, (cost, curve, rate) = point + step / 2**halvings, trial
                break
        else:
            break
    return cost, np.maximum(curve, 1e-12 * mean)
