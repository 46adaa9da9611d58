"""The covariance at a minimum, and the parameters that a model cannot determine.

HESSE makes a nearly singular matrix positive-definite by adding to its diagonal, which shrinks every error
and gives finite ones where there are none. So the curvature is inverted here.
"""

import numpy as np

from vhbb_decorr.fit.likelihood import Likelihood

_FLAT = 1e-12
"""Eigenvalues of a curvature with a unit diagonal that are rounding."""
_INFLATION = 1e6
"""A variance that the other free factors raise so many times is not known; HESSE gives up there too."""


def covariance(likelihood: Likelihood, data: np.ndarray, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Of all parameters, with zeros for those that are not `free`.

    Flat directions are left out. The result holds for all that does not depend on them, such as total yields.
    """
    chosen = np.ix_(free, free)
    scale, values, vectors = _modes(likelihood.derivatives(point, data)[1][chosen])
    basis = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT]) / scale[:, None]
    exact = basis.T @ likelihood.derivatives(point, data, exact=True)[1][chosen] @ basis
    # Empty bins have no curvature of their own. Where they alone fix a direction, the expected one serves.
    if np.linalg.eigvalsh(exact).min(initial=1) < 1e-6:
        exact = np.eye(len(exact))
    whole = np.zeros((len(point), len(point)))
    whole[chosen] = 2 * basis @ np.linalg.solve(exact, basis.T)
    return whole


def degeneracy(
    likelihood: Likelihood, data: np.ndarray, point: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, int]:
    """Which parameters the others can stand in for, and how many unconstrained directions the data fix."""
    floating = ~fixed
    floating[likelihood.constrained] = False
    _, values, vectors = _modes(likelihood.derivatives(point, data)[1][np.ix_(floating, floating)])
    undetermined = np.zeros(len(point), bool)
    undetermined[floating] = (vectors**2 / values.clip(_FLAT / 100)).sum(axis=1) > _INFLATION
    return undetermined, int(np.count_nonzero(values > _FLAT))


def _modes(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = np.sqrt(np.where(np.diag(curvature) > 0, np.diag(curvature), 1))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return scale, values, vectors
