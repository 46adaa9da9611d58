"""A fitted map from a score to a new score, stored as a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import MethodError
from vhbb_decorr.model.columns import numbers, pick
from vhbb_decorr.model.elementwise import Flat, elementwise
from vhbb_decorr.model.ranges import GLANCE, Range
from vhbb_decorr.model.scaling import thin

_OLD = "the score"  # a protected variable may itself be called score


@dataclass(frozen=True, eq=False)
class Transform:
    """A new score, of any range, as a function of the old one and of some protected variables.

    Between knots the table is interpolated linearly along every axis; beyond them it is constant. Being only
    arrays, a transform is applied and exported without the plugin that fitted it.

    Args:
        knots: Rising values of each protected variable.
        score_knots: Rising values of the old score.
        table: The new score, with an axis for each entry of `knots`, in order, and a last one for `score_knots`.
        then: A further transform, which is applied to the result.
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

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The range of this one table's results: [0, 1], widened where the table leaves it."""
        return min(float(self.table.min()), 0.0), max(float(self.table.max()), 1.0)

    @property
    def steps(self) -> tuple["Transform", ...]:
        """The chain as single tables, in order."""
        return (self,) if self.then is None else (replace(self, then=None), *self.then.steps)

    def apply(self, score: ArrayLike, columns: Any) -> Any:
        """The new score. Awkward and masked arrays are answered in kind, and a missing value gives no score.

        Args:
            score: The old score.
            columns: A table with the protected variables.

        Raises:
            InputError: A column is evidently in other units than its knots.
        """
        protected = pick(columns, [name for step in self.steps for name in step.knots])
        return elementwise(self._flat, {_OLD: score} | protected)["score"]

    def _flat(self, flat: Flat) -> dict[str, np.ndarray]:
        missing = ~flat.complete()
        values = {name: numbers(flat.values, name, flat.length, missing) for name in flat.values}
        for name, knots in {name: axis for step in self.steps for name, axis in step.knots.items()}.items():
            if len(knots) > 1:
                Range.of_knots(knots).doubts(name, thin(values[name][~missing], GLANCE), "the transform has")
        if flat.missing:
            values = {name: np.where(missing, 0, column) for name, column in values.items()}
        score = interpolate(self, values[_OLD], values)
        return {
            "score": np.ma.masked_array(np.where(missing, np.nan, score), missing) if flat.missing else score
        }


def interpolate(transform: Transform, score: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """`Transform.apply`, for flat columns that have been checked."""
    for step in transform.steps:
        axes, values = [*step.knots.values(), step.score_knots], [*(columns[n] for n in step.knots), score]
        total = np.zeros(len(score))
        for corner in product(*map(_neighbours, axes, values)):
            indices, shares = zip(*corner, strict=True)
            total += step.table[indices] * np.prod(shares, axis=0)
        score = np.clip(total, *step.bounds)
    return score


def _neighbours(knots: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The knot below each value and the knot above it, each with its share in a linear interpolation."""
    position = np.interp(values, knots, np.arange(len(knots)))
    below = position.astype(np.intp)
    share = position - below
    return [(below, 1 - share), (np.minimum(below + 1, len(knots) - 1), share)]
