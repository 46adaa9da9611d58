"""Bringing the inputs to a range that a network can learn from, and filling those that are missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vhbb_decorr.statistics.placeholders import is_missing

_SAMPLE = 200_000


@dataclass(frozen=True, eq=False)
class Scaling:
    """For each input: clip to [low, high], take the logarithm where `log`, subtract `mean`, divide by `scale`.

    The limits are the training events' range, so a network never extrapolates.
    """

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, columns: Sequence[np.ndarray], rows: np.ndarray) -> "Scaling":
        """Fit to those rows but for NaN. A positive input gets the logarithm if that makes it less skewed."""
        fitted = []
        for column in columns:
            values = column[rows]
            values = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
            low, high = float(values.min()), float(values.max())
            sample = thin(values, _SAMPLE).astype(float)
            log = low > 0 and abs(_skewness(np.log(sample))) < abs(_skewness(sample))
            if log:
                sample = np.log(sample)
            span = np.log(high / low) if log else high - low
            spread = sample.std() if np.ptp(sample) else span
            fitted.append((low, high, log, sample.mean(), spread or 1.0))
        return cls(*(np.array(field) for field in zip(*fitted, strict=True)))

    def apply(self, index: int, values: np.ndarray) -> np.ndarray:
        """One input as the network sees it."""
        clipped = np.clip(values.astype(float), self.low[index], self.high[index])
        return ((np.log(clipped) if self.log[index] else clipped) - self.mean[index]) / self.scale[index]


def thin(values: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` of the values, in order. The choice is random, as a table's rows may have a period."""
    if len(values) <= limit:
        return values
    edges = np.linspace(0, len(values), limit + 1).astype(np.int64)
    return values[np.random.default_rng(0).integers(edges[:-1], edges[1:])]


def _skewness(values: np.ndarray) -> float:
    if not np.ptp(values):
        return 0.0
    centred = (values - values.mean()) / np.ptp(values)
    return float(np.mean(centred * centred * centred) / centred.std() ** 3)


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
