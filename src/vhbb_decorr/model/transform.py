"""A fitted map from a score to a new score, stored as a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import MethodError
from vhbb_decorr.model.columns import numbers


@dataclass(frozen=True, eq=False)
class Transform:
    """A new score, of any range, as a function of the old one and of some protected variables.

    `table` has an axis for each entry of `knots`, in order, and a last one for `score_knots`. Between
    knots it is interpolated linearly along every axis; beyond them it is constant. `then` is applied to
    the result. Being only arrays, a transform is applied and exported without the plugin that fitted it.
    """

    knots: Mapping[str, np.ndarray]
    score_knots: np.ndarray
    table: np.ndarray
    then: "Transform | None" = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", {name: np.array(k, float) for name, k in self.knots.items()})
        object.__setattr__(self, "score_knots", np.array(self.score_knots, float))
        object.__setattr__(self, "table", np.array(self.table, float, order="C"))
        axes = [*self.knots.values(), self.score_knots]
        if not all(k.ndim == 1 and k.size and np.isfinite(k).all() and (np.diff(k) > 0).all() for k in axes):
            raise MethodError("A transform's knots must be finite and rise strictly along each axis.")
        shape = tuple(map(len, axes))
        if self.table.shape != shape:
            raise MethodError(
                f"A transform's table has shape {self.table.shape}, but its knots need {shape}."
            )
        if not np.isfinite(self.table).all():
            raise MethodError("A transform's table must be finite, though it need not lie between 0 and 1.")

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of this one table's results: [0, 1], widened where the table leaves it."""
        return min(float(self.table.min()), 0.0), max(float(self.table.max()), 1.0)

    @property
    def steps(self) -> tuple["Transform", ...]:
        """The chain as single tables, in order."""
        return (self,) if self.then is None else (replace(self, then=None), *self.then.steps)

    def apply(self, score: ArrayLike, columns: Mapping[str, Any]) -> np.ndarray:
        """The new score of events that have this `score` and these protected `columns`."""
        length = np.size(score)
        values = [numbers(columns, name, length) for name in self.knots]
        values.append(numbers({"score": score}, "score", length))
        axes = [*self.knots.values(), self.score_knots]
        result = np.zeros(length)
        for corner in product(*map(neighbours, axes, values)):
            indices, shares = zip(*corner, strict=True)
            result += self.table[indices] * np.prod(shares, axis=0)
        result = np.clip(result, *self.bounds)
        return result if self.then is None else self.then.apply(result, columns)


def neighbours(knots: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The knot below each value and the knot above it, each with its share in a linear interpolation."""
    position = np.interp(values, knots, np.arange(len(knots)))
    below = position.astype(np.intp)
    share = position - below
    return [(below, 1 - share), (np.minimum(below + 1, len(knots) - 1), share)]
