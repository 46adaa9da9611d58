"""How alike two histograms' shapes are."""

import numpy as np
from numpy.typing import ArrayLike


def jensen_shannon(p: ArrayLike, q: ArrayLike) -> np.ndarray:
    """Jensen–Shannon divergence in bits along the last axis: 0 for equal shapes, 1 for disjoint ones.

    Negative bins count as empty. An empty histogram has no shape and gives NaN.
    """
    first, second = _shape(p), _shape(q)
    middle = (first + second) / 2
    return np.maximum(_kullback_leibler(first, middle) + _kullback_leibler(second, middle), 0) / 2


def inverse_jsd(p: ArrayLike, q: ArrayLike) -> float:
    """1/JSD of two histograms: infinite for equal shapes, NaN if either is empty.

    >>> inverse_jsd([1, 0], [0, 5])
    1.0
    """
    divergence = float(jensen_shannon(p, q))
    # Equal shapes of different normalisation differ by rounding alone.
    return np.inf if divergence < 1e-14 else 1 / divergence


def _shape(histogram: ArrayLike) -> np.ndarray:
    content = np.maximum(np.asarray(histogram, dtype=float), 0)
    total = content.sum(axis=-1, keepdims=True)
    return content / np.where(total > 0, total, np.nan)


def _kullback_leibler(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    filled = p > 0
    return np.sum(p * np.log2(np.where(filled, p, 1) / np.where(filled, q, 1)), axis=-1)
