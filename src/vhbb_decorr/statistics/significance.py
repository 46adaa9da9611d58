"""The significance of a signal over a background that is known exactly."""

import numpy as np
from numpy.typing import ArrayLike


def binned_significance(signal: ArrayLike, background: ArrayLike) -> float:
    """√(2 Σ [(S + B) ln(1 + S/B) − S]) over all bins.

    Bins without positive background, where the formula is infinite, are left out, and negative signal
    counts as none.

    >>> round(binned_significance([10], [10000]), 3)
    0.1
    """
    s, b = np.maximum(np.asarray(signal, dtype=float), 0), np.asarray(background, dtype=float)
    s, b = s[b > 0], b[b > 0]
    return float(np.sqrt(max(2 * np.sum((s + b) * np.log1p(s / b) - s), 0)))
