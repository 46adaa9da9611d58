"""A spectrum carried across its hidden bins."""

import numpy as np
from scipy.optimize import minimize

from vhbb_decorr.statistics.transfer import bernstein, positions

_ORDER = 3
_SMOOTHNESS = 0.1  # keeps the curve finite where the sidebands are empty


def interpolated(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """From (categories, bins) with NaN in the hidden bins, a background of one smooth shape in all of them.

    The shape is the exponential of a polynomial. The end bins may hold overflow, so they keep their own
    counts and shape the curve only if there is little else.
    """
    total, position, width = counts.sum(axis=0), positions(edges), np.diff(edges)
    visible = np.isfinite(total)
    used = visible.copy()
    if visible.sum() > 2 * _ORDER:
        used[[0, -1]] &= ~visible[[1, -2]]
    # Beyond the last bin that is known, only a straight line is safe.
    spanned = not (~visible & ((position < position[used].min()) | (position > position[used].max()))).any()
    basis = bernstein(position, min(_ORDER, max(int(used.sum()) // 2, 1)) if spanned else 1)
    mean = width * max(total[used].sum(), 1) / width[used].sum()

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        exponent = (coefficients @ basis)[used]
        rate = mean[used] * np.exp(exponent)
        value = np.sum(rate - total[used] * exponent) + _SMOOTHNESS * coefficients @ coefficients / 2
        slope = basis[:, used] @ (rate - total[used]) + _SMOOTHNESS * coefficients
        return value / mean.sum(), slope / mean.sum()

    best = minimize(cost, np.zeros(len(basis)), jac=True, method="BFGS", tol=1e-9).x
    spectrum = np.where(visible & ~used & (total > 0), total, mean * np.exp(best @ basis))
    return np.outer(counts[:, visible].sum(axis=1) / max(total[visible].sum(), 1e-300), spectrum)
