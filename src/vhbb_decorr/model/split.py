"""Which events a network trains on, and which it may score."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.model.identity import folds


@dataclass(frozen=True)
class Split:
    """With `kind` "folds", network k scores fold k and trains on the others.

    With "third", one network trains on fold 0 and scores folds 1 and 2. With "none", it trains on all.
    """

    kind: str
    folds: int

    @classmethod
    def of(cls, kind: str, folds: int) -> "Split":
        return cls(kind, {"folds": folds, "third": 3, "none": 1}[kind])

    @property
    def networks(self) -> int:
        """Networks in each group."""
        return self.folds if self.kind == "folds" else 1

    @property
    def held_out_fraction(self) -> float:
        return {"folds": 1.0, "third": 2 / 3, "none": 0.0}[self.kind]

    def fold(self, keys: ArrayLike) -> np.ndarray:
        return folds(keys, self.folds)

    def trains(self, network: int, fold: np.ndarray) -> np.ndarray:
        """Whether the events of these folds are in that network's training set."""
        return fold != network if self.kind == "folds" else fold == 0
