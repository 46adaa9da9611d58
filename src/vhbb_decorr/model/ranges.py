"""Whether new events are like a model's training events: in its groups, and in the same units."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError
from vhbb_decorr.model.scaling import Scaling, thin
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing

_OTHER_UNIT = 100  # the factor from which a column is taken to be in another unit
_ENOUGH = 20  # values from which that is certain enough to refuse them
_SAMPLE = 200_000
GLANCE = 2000
"""Values that are enough for a look in each call of a score."""
_TOO_MANY_FOR_CHANCE = 50


class Range(NamedTuple):
    """Where a column's known values lie. `typical` is their geometric mean if `is_log`, else their RMS."""

    low: float
    high: float
    typical: float
    is_log: bool = False
    placeholders: Sequence[float] = ()

    @classmethod
    def of(cls, values: np.ndarray, placeholders: Sequence[float] = ()) -> "Range":
        known = np.where(is_missing(values, placeholders), np.nan, values)
        return next(scaled_ranges(Scaling.fit([known], np.arange(len(known)))))._replace(
            placeholders=placeholders
        )

    @classmethod
    def of_knots(cls, knots: np.ndarray) -> "Range":
        return cls(knots[0], knots[-1], np.sqrt(np.mean(knots**2)))

    def doubts(self, name: str, values: Any, known_as: str = "the model was trained on") -> list[str]:
        """Raise InputError for values that are evidently in other units. Lesser doubts are returned."""
        values = thin(np.asarray(values), _SAMPLE).astype(float)
        values = values[~is_missing(values, self.placeholders)]
        beyond = values[(values < self.low) | (values > self.high)]
        unknown = [value for value in find_placeholders(values) if value in beyond] if len(beyond) else []
        doubts = [
            f"'{name}' holds {value:g}, which looks like a placeholder and which the model never met. It is "
            "scored as the nearest value that the model knows. Train on such events too, or leave them out."
            for value in unknown
        ]
        values = values[~is_missing(values, unknown)]
        if not len(known := values[values != 0]) or not self.typical:
            return doubts
        sizes = np.abs(known)
        with np.errstate(over="ignore"):  # an infinite factor is as telling as a huge one
            typical = np.exp(np.log(sizes).mean()) if self.is_log else np.sqrt(np.mean(values**2))
            factor = typical / self.typical
        is_scaled = not 1 / _OTHER_UNIT < factor < _OTHER_UNIT and len(known) >= _ENOUGH
        is_outside = np.mean((known < self.low) | (known > self.high)) > 0.5
        if not (is_outside or (is_scaled and factor < 1)):
            return doubts
        found = (
            f"'{name}' is typically {np.median(sizes):.4g} here, and {known_as} values from {self.low:.4g} to "
            f"{self.high:.4g}."
        )
        if is_scaled and is_outside:
            raise InputError(f"{found} It seems to be in other units, such as MeV for GeV. Convert it.")
        return [*doubts, f"{found} Check its units: the scores mean little outside the model's experience."]


def check_ranges(ranges: Mapping[str, Range], columns: Mapping[str, Any]) -> list[str]:
    """The `Range.doubts` of the columns that are there."""
    return [
        doubt
        for name, known in ranges.items()
        if name in columns
        for doubt in known.doubts(name, columns[name])
    ]


def scaled_ranges(scaling: Scaling) -> Iterator[Range]:
    for low, high, is_log, mean, scale in zip(
        scaling.low, scaling.high, scaling.log, scaling.mean, scaling.scale, strict=True
    ):
        yield Range(low, high, np.exp(mean) if is_log else np.hypot(mean, scale), bool(is_log))


def check_groups(name: str, values: np.ndarray, groups: Collection[Any], whole: bool = False) -> None:
    """Object if no event is in any of the groups.

    That is an error for a `whole` sample, or if the values are of another kind. A chunk may just lie in
    other groups, and must not end the job that it is part of.
    """
    if not len(values) or any((values == group).any() for group in groups):
        return
    kinds = {_kind(value) for value in values[:_TOO_MANY_FOR_CHANCE].tolist()}
    known = f"The model has networks for {name} = {', '.join(map(repr, groups))}, but"
    cure = "Check the column, leave such events out, or train a model on them too."
    if whole or kinds - {None, *map(_kind, groups)}:
        first = values[:1].tolist()[0]
        raise InputError(f"{known} an event has {name} = {first!r}, and none is in those groups. {cure}")
    if len(values) >= _TOO_MANY_FOR_CHANCE:
        message = f"{known} no event is in those groups, so none gets a score. {cure}"
        warnings.warn(message, AnalysisWarning, stacklevel=2)


def _kind(value: Any) -> str | None:
    if not isinstance(value, int | float):
        return "text"
    return None if np.isnan(value) else "whole" if float(value).is_integer() else "fraction"
