"""Boosted trees as three arrays."""

from dataclasses import dataclass

import numba
import numpy as np

MAX_DEPTH = 8
_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class Forest:
    """A sum of oblivious trees: all nodes of one level ask whether the same feature is above the same cut.

    `features` and `cuts` have the shape (trees, depth). A tree's answers, the first as the highest bit,
    number its leaf in `leaves` (trees, 2 ** depth). Without branches, many events are scored at once.
    """

    features: np.ndarray
    cuts: np.ndarray
    leaves: np.ndarray

    def __post_init__(self) -> None:
        for name, dtype in ("features", np.int32), ("cuts", np.float32), ("leaves", np.float32):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype, order="C"))

    def fits(self, features: int) -> bool:
        """Whether the arrays suit each other and so many features: the kernel checks no bounds."""
        trees, depth = self.features.shape
        return (
            (self.cuts.shape, self.leaves.shape) == ((trees, depth), (trees, 2**depth))
            and depth <= MAX_DEPTH
            and bool(np.all((self.features >= 0) & (self.features < features)))
        )

    def logit(self, features: np.ndarray) -> np.ndarray:
        """For float32 `features` of shape (features, events)."""
        total = np.zeros(features.shape[1])
        _add_leaves(features, self.features, self.cuts, self.leaves, total)
        return total


@numba.njit(cache=True, nogil=True)
def _add_leaves(
    values: np.ndarray, features: np.ndarray, cuts: np.ndarray, leaves: np.ndarray, total: np.ndarray
) -> None:
    """Add each event's leaves to its `total`."""
    leaf = np.empty(_BLOCK, np.uint8)
    for start in range(0, len(total), _BLOCK):
        sums = total[start : start + _BLOCK]
        for tree in range(len(features)):
            leaf[:] = 0
            for level in range(features.shape[1]):
                row, cut = values[features[tree, level], start : start + _BLOCK], cuts[tree, level]
                for e in range(len(row)):
                    leaf[e] = 2 * leaf[e] + (row[e] > cut)
            outputs = leaves[tree]
            for e in range(len(sums)):
                sums[e] += outputs[leaf[e]]
