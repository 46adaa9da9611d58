"""Cuts that keep a given share of weighted events."""

import numpy as np
from numpy.typing import ArrayLike


def thresholds(values: np.ndarray, weights: np.ndarray, efficiencies: ArrayLike) -> np.ndarray:
    """For each efficiency, the highest cut at which ``values >= cut`` keeps that share of the weight.

    Weights are signed, and their sum must be positive. An efficiency of 0 gives +inf, and 1 gives -inf.
    """
    wanted = np.asarray(efficiencies, dtype=float)
    order = np.argsort(-values, kind="stable")
    # With negative weights the running sum is not monotonic: take its first crossing.
    kept = np.maximum.accumulate(np.cumsum(weights[order])) / weights.sum()
    last = np.minimum(np.searchsorted(kept, wanted - 1e-12), len(values) - 1)
    return np.where(wanted <= 0, np.inf, np.where(wanted >= 1 - 1e-12, -np.inf, values[order[last]]))
