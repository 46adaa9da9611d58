"""An analysis's events as later stages see them: a bounded sample to plan with, and sums over all of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any, TypeVar

import hist
import numpy as np
import pandas as pd
from coffea.processor import ProcessorABC, accumulate

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.statistics.placeholders import find_placeholders

Sums = TypeVar("Sums")
Reader = Callable[[str | None], pd.DataFrame]
"""Gives the rows of a variation, or of the nominal table for None."""
Step = Callable[[Reader, str | None], pd.DataFrame]
"""Makes the rows of one table from the tables as they were before."""
Spread = Callable[[Callable[[Reader], Any]], Iterator[Any]]
"""Calls a function with the reader of each piece of the events, wherever and in whichever order it likes."""


@dataclass(frozen=True, eq=False)
class Events:
    """Without `spread`, `outline` reads all events. With it, it reads some of each dataset and group."""

    outline: Reader
    variations: tuple[str, ...] = ()
    spread: Spread | None = None
    folds: int = 1
    """With more than one, the rows have a column `fold`."""
    origins: Mapping[str, frozenset[str]] = field(default_factory=dict)
    """For a variation that was put together from other tables, their names."""
    steps: tuple[Step, ...] = ()
    scratch: Path | None = None
    """A folder in which steps may keep what is costly, if it exists."""
    known: dict[Any, Any] = field(default_factory=dict, init=False)
    """Sums that need not be made again."""

    @classmethod
    def of(cls, nominal: pd.DataFrame, variations: Mapping[str, pd.DataFrame] | None = None) -> "Events":
        """Events that are in memory."""
        others = variations or {}
        return cls(lambda table: nominal if table is None else others[table], tuple(others))

    @cached_property
    def sample(self) -> pd.DataFrame:
        """Nominal events whose weights stand for all. It decides edges and names, and gives no result."""
        return self.outline(None)

    def outlined(self, table: str | None) -> pd.DataFrame:
        return self.sample if table is None else self.outline(table)

    def then(self, step: Step, **changes: Any) -> "Events":
        """The step travels to the workers, so it must hold no events."""
        return replace(self, outline=partial(step, self.outlined), steps=(*self.steps, step), **changes)

    def map(self, change: Callable[[pd.DataFrame], pd.DataFrame], **changes: Any) -> "Events":
        """The same change, row by row, to the nominal table and to every variation."""
        return self.then(lambda read, table: change(read(table)), **changes)

    def each(self, function: Callable[[pd.DataFrame], Sums], table: str | None = None) -> Iterator[Sums]:
        """The function's result for each piece of a table, and for one piece at least."""
        found = self.spread(partial(_of_piece, self.steps, function, table)) if self.spread else ()
        is_empty = True
        for results in found:
            is_empty &= not results
            yield from results
        if is_empty:
            yield function(self.outlined(table))

    def total(self, fill: Callable[[pd.DataFrame], Sums], table: str | None = None) -> Sums:
        """The sum of what `fill` gives for each piece, as coffea adds a processor's outputs.

        Dicts are added by key, numbers, arrays and histograms are summed, and lists joined. Tuples, which
        coffea would join, are added by place.
        """
        if not self.spread:
            return fill(self.outlined(table))
        # Pair by pair, since adding in place fails where an empty piece gives integers.
        pieces = map(_tuples_as_dicts, self.each(fill, table))
        return _finished(reduce(lambda one, other: accumulate([one, other]), pieces))

    def run(self, processor: ProcessorABC, table: str | None = None) -> Any:
        """The output of a coffea processor over the rows of one table. Workers run it wherever they read."""
        return processor.postprocess(self.total(processor.process, table))

    def settled(self, config: FitConfig) -> FitConfig:
        """The config with the placeholders of its variables, which a small piece may not reveal."""
        names = config.variable_columns & set(self.sample)
        found = {name: find_placeholders(self.sample[name].to_numpy()) for name in sorted(names)}
        return replace(config, placeholders=found)


class _Places(dict[int, Any]):
    """The items of a tuple, and the function that makes such a tuple again."""

    make: Callable[[Iterable[Any]], tuple[Any, ...]]


def _tuples_as_dicts(sums: Any) -> Any:
    if isinstance(sums, tuple):
        places = _Places(enumerate(map(_tuples_as_dicts, sums)))
        places.make = getattr(sums, "_make", tuple)  # public, as a named tuple's
        return places
    return {key: _tuples_as_dicts(part) for key, part in sums.items()} if isinstance(sums, dict) else sums


def _finished(sums: Any) -> Any:
    """Rounded to nine digits, so that the order of adding does not show. A minimiser would magnify it."""
    if isinstance(sums, _Places):
        return sums.make(map(_finished, sums.values()))
    if isinstance(sums, dict):
        return {key: _finished(part) for key, part in sums.items()}
    if isinstance(sums, hist.Hist):
        view: Any = sums.view(flow=True)
        view.value, view.variance = _finished(view.value), _finished(view.variance)
    elif isinstance(sums, float) or (isinstance(sums, np.ndarray) and sums.dtype.kind == "f"):
        fraction, exponent = np.frexp(sums)
        return np.ldexp(np.rint(np.ldexp(fraction, 30)), exponent - 30)
    return sums


def _of_piece(
    steps: tuple[Step, ...], function: Callable[[pd.DataFrame], Sums], table: str | None, read: Reader
) -> list[Sums]:
    for step in steps:
        read = partial(step, read)
    rows = read(table)
    return [function(rows)] if len(rows) else []
