"""Newton's method within bounds, for the likelihoods of this package."""

from typing import Protocol

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from vhbb_decorr.foundation.errors import FitError

RIDGE = 1e-10
"""The share by which a curvature's diagonal is raised, so that processes of equal shape can be fitted."""
_MAX_STEPS = 300
_GAUSS_NEWTON_STEPS = 12


class Deviance(Protocol):
    """What is minimised. See `Likelihood` for the meaning."""

    def deviance(self, parameters: np.ndarray, data: np.ndarray) -> float: ...

    def derivatives(
        self, parameters: np.ndarray, data: np.ndarray, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]: ...


def minimise(
    likelihood: Deviance, data: np.ndarray, start: np.ndarray, bounds: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """The parameters of least deviance. `bounds` is (parameters, 2) and `fixed` a mask."""
    low, high = bounds.T
    point = np.where(fixed, start, np.clip(start, low, high))
    deviance = likelihood.deviance(point, data)
    if not np.isfinite(deviance):
        raise FitError("the model predicts no events in a bin that has some")
    for count in range(_MAX_STEPS):
        # Gauss–Newton is cheap and safe, but slow to finish where the model fits badly.
        gradient, curvature = likelihood.derivatives(point, data, exact=count >= _GAUSS_NEWTON_STEPS)
        if not np.isfinite(curvature).all():
            raise FitError("the likelihood has no finite curvature")
        step = _step(point, gradient, curvature, bounds, fixed)
        if -gradient @ step <= 1e-10 * (1 + abs(deviance)):
            return point

        # Go no further than the first bound, and land on it exactly.
        moving = step != 0
        wall = np.where(step > 0, high, low)
        reach = np.where(moving, (wall - point) / np.where(moving, step, 1), np.inf)
        length = min(1.0, reach.min())
        for _ in range(60):
            trial = np.where(reach <= length, wall, point + length * step)
            lower = likelihood.deviance(trial, data)
            if lower < deviance + 0.1 * length * (gradient @ step) or (
                reach.min() <= length and lower <= deviance + 1e-9
            ):
                break
            length /= 2
        else:
            return point  # The descent that is left is below rounding.
        point, deviance = trial, lower
    raise FitError(f"no minimum was found in {_MAX_STEPS} steps")


def held(point: np.ndarray, pressure: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which parameters stand on a bound and are pushed across it."""
    return ((point <= bounds[:, 0]) & (pressure <= 0)) | ((point >= bounds[:, 1]) & (pressure >= 0))


def _step(
    point: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, bounds: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    free = ~(fixed | held(point, -gradient, bounds) | (np.diag(curvature) == 0))
    while True:
        step = np.zeros_like(point)
        if free.any():
            step[free] = -_solve(curvature[np.ix_(free, free)], gradient[free])
        blocked = free & held(point, step, bounds)
        if not blocked.any():
            return step
        free &= ~blocked


def _solve(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scaled = curvature / np.outer(scale, scale) + RIDGE * np.eye(len(scale))
    try:
        return cho_solve(cho_factor(scaled, check_finite=False), gradient / scale, check_finite=False) / scale
    except LinAlgError:
        # Where the curvature is negative, its size still says how far downhill to go.
        values, vectors = np.linalg.eigh(scaled)
        return vectors @ (vectors.T @ (gradient / scale) / (np.abs(values) + RIDGE)) / scale
