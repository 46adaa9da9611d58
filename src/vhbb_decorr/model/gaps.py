"""Columns whose values may be missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vhbb_decorr.statistics.placeholders import is_missing


@dataclass(frozen=True)
class Gaps:
    """The columns that had missing values in training: NaN, or one of their `placeholders`.

    A missing value is replaced by the column's stand-in, and a network gets a flag for each such input.
    """

    placeholders: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    stand_ins: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        placeholders: Mapping[str, tuple[float, ...]],
        columns: Mapping[str, np.ndarray],
        rows: np.ndarray,
    ) -> "Gaps":
        """Stand-ins are the medians of those rows, in which missing values are NaN already."""
        stand_ins = {}
        for name in placeholders:
            known = columns[name][rows][~np.isnan(columns[name][rows])]
            stand_ins[name] = float(np.quantile(known, 0.5, method="lower")) if len(known) else 0.0
        return cls(placeholders, stand_ins)

    def flagged(self, inputs: Sequence[str]) -> list[str]:
        """The inputs that have a flag, in the flags' order."""
        return [name for name in inputs if name in self.placeholders]

    def missing(self, name: str, values: np.ndarray) -> np.ndarray:
        return is_missing(values, self.placeholders[name]) | np.isinf(values)

    def filled(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.placeholders:
            return values
        return np.where(self.missing(name, values), np.float64(self.stand_ins[name]), values)

    def stored(self) -> dict[str, Any]:
        return {
            name: {"placeholders": list(values), "stand_in": self.stand_ins[name]}
            for name, values in self.placeholders.items()
        }

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "Gaps":
        return cls(
            {name: tuple(map(float, stored[name]["placeholders"])) for name in stored},
            {name: float(stored[name]["stand_in"]) for name in stored},
        )
