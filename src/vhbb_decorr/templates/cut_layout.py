"""How a search's cuts divide events into regions."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from vhbb_decorr.config.cut_search_settings import CutVariable
from vhbb_decorr.foundation.errors import ConfigError

Values = dict[str, list[float]]
"""For each column: the edges between its slices, or its limit in each slice."""


@dataclass(frozen=True)
class Axis:
    """A column with all that its settings leave open decided."""

    column: str
    name: str
    low: float
    high: float
    digits: int
    log: bool
    keep: str
    has_gaps: bool

    def side(self, comparison: str, cut: float) -> str:
        """The condition as a filter. A missing value lies below every cut, as -999 would."""
        if self.has_gaps and comparison in ("<", "<="):
            return f"(~({self.column} {'>=' if comparison == '<' else '>'} {cut:.12g}))"
        return f"({self.column} {comparison} {cut:.12g})"


@dataclass(frozen=True)
class Layout:
    """Slices in one column, each with a limit on every other column.

    The cells are the events that pass each slice's limits, then those that fail them. The first `count`
    cells are regions, so two regions in two slices leave the failing events out.
    """

    count: int
    sliced: Axis | None
    limited: tuple[Axis, ...]

    @classmethod
    def of(
        cls,
        variables: Mapping[str, CutVariable],
        count: int,
        rises: Mapping[str, bool],
        gaps: Collection[str],
    ) -> "Layout":
        """`rises` tells for each column whether the signal lies higher than the background, and those in `gaps`
        are missing in some events."""
        slicing = [column for column, variable in variables.items() if variable.keep == "slices"]
        if len(slicing) > 1:
            raise ConfigError(
                f"cut_search: only one column can have 'keep: slices', not {', '.join(slicing)}."
            )
        slicing = slicing or [*variables][: count > 2]
        axes = {}
        for column, variable in variables.items():
            low, high = (count == 2 and variable.range_for_two) or variable.range
            digits = 3 - math.floor(math.log10(high - low)) if variable.digits is None else variable.digits
            keep = variable.keep or ("above" if rises[column] else "below")
            axes[column] = Axis(
                column, variable.name or column, low, high, digits, variable.log, keep, column in gaps
            )
        return cls(count, axes.pop(slicing[0]) if slicing else None, tuple(axes.values()))

    @property
    def slices(self) -> int:
        if self.sliced is None:
            return 1
        return max(2, (self.count + 1) // 2) if self.limited else self.count

    @property
    def parameters(self) -> list[tuple[Axis, int]]:
        """Each axis with its number of cuts."""
        sliced = [(self.sliced, self.slices - 1)] if self.sliced else []
        return [*sliced, *((axis, self.slices) for axis in self.limited)]

    def values(self, trial: Mapping[str, float]) -> Values:
        """Rounded before they are judged, so that the written config is the one that was judged."""
        found = {
            axis.column: [float(round(trial[f"{axis.name}{index}"], axis.digits)) for index in range(count)]
            for axis, count in self.parameters
        }
        return found | ({self.sliced.column: sorted(found[self.sliced.column])} if self.sliced else {})

    def assign(self, columns: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
        index = self._slice(columns, values)
        fails = np.zeros(len(index), bool)
        for axis in self.limited:
            above = columns[axis.column] >= np.take(values[axis.column], index)
            fails |= above if axis.keep == "below" else ~above
        return index + self.slices * fails

    def _slice(self, columns: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
        if self.sliced is None:
            return np.zeros(len(next(iter(columns.values()))), np.intp)
        return np.searchsorted(values[self.sliced.column], columns[self.sliced.column])

    def filters(self, values: Values) -> Iterator[tuple[str, str]]:
        """Each region's label and condition."""
        for index in range(self.slices):
            words, inside = [], []
            if self.sliced:
                name, edges = self.sliced.name, values[self.sliced.column]
                inside += [self.sliced.side(">", edge) for edge in edges[:index][-1:]]
                inside += [self.sliced.side("<=", edge) for edge in edges[index:][:1]]
                words.append(f"{('low', 'high')[index]}_{name}" if self.slices == 2 else f"{name}{index + 1}")
            passing, failing = (
                [
                    axis.side("<" if (axis.keep == "below") == side else ">=", values[axis.column][index])
                    for axis in self.limited
                ]
                for side in (True, False)
            )
            if index + self.slices < self.count:
                failed = failing[0] if len(failing) == 1 else f"({' | '.join(failing)})"
                yield "_".join([*words, self._side(False)]), " & ".join([*inside, failed])
                words.append(self._side(True))
            yield "_".join(words), " & ".join([*inside, *passing])

    def _side(self, passes: bool) -> str:
        if len(self.limited) > 1:
            return "pass" if passes else "fail"
        (axis,) = self.limited
        return f"{'low' if (axis.keep == 'below') == passes else 'high'}_{axis.name}"

    def even_guess(self, columns: Mapping[str, np.ndarray]) -> dict[str, float]:
        """Regions of like size, which are the likeliest to meet the floor."""
        guess: dict[str, float] = {}
        edges: Values = {}
        if axis := self.sliced:
            found = np.quantile(columns[axis.column], np.arange(1, self.slices) / self.slices)
            edges[axis.column] = np.clip(found, axis.low, axis.high).tolist()
            guess |= {f"{axis.name}{index}": edge for index, edge in enumerate(edges[axis.column])}
        place, kept = self._slice(columns, edges), 0.5 ** (1 / max(len(self.limited), 1))
        for axis in self.limited:
            for index in range(self.slices):
                inside, below = columns[axis.column][place == index], axis.keep == "below"
                limit = np.inf if below else -np.inf
                if index + self.slices < self.count and len(inside):
                    limit = np.quantile(inside, kept if below else 1 - kept)
                guess[f"{axis.name}{index}"] = float(np.clip(limit, axis.low, axis.high))
        return guess
