"""Whether new events lie where a model's training events lay, which they do not in other units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.model.scaling import Scaling, thin
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing

_OTHER_UNIT = 100  # the factor from which a column is taken to be in another unit
_ENOUGH = 20  # values from which that is certain enough to refuse them
_SAMPLE = 200_000
GLANCE = 2000
"""Values that are enough for a look in each call of a score."""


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
