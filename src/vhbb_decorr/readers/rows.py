"""A user's table in memory. A column's faults matter only once the column is used."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.readers.faults import Fault, place


@dataclass(frozen=True, eq=False)
class Rows:
    """`columns` are arrays of numbers, with NaN for a gap, or of text, with None for a gap."""

    source: str
    length: int
    columns: Mapping[str, np.ndarray]
    faults: Mapping[str, Fault] = field(default_factory=dict)
    unread: Sequence[str] = ()
    """Columns that hold neither one number nor one text in each row."""
    lines: np.ndarray | None = None
    """Each row's line, in a text file."""
    notes: Sequence[str] = ()

    def place(self, row: int) -> str:
        return place(row, self.lines)

    def error(self, name: str, cause: str, row: int | None = None) -> InputError:
        where = "" if row is None else f", {self.place(row)}"
        return InputError(f"{self.source}, column '{name}'{where}: {cause}")

    def values(self, name: str) -> np.ndarray:
        """A column of numbers or of text, without gaps."""
        if name in self.unread:
            raise self.error(name, "does not hold one number in each row. Reduce it to one, or leave it out.")
        if name in self.faults:
            raise self.error(name, self.faults[name].cause, self.faults[name].row)
        require(self.source, [name], self.columns)
        values = self.columns[name]
        gaps = pd.isna(values) if values.dtype == object else ~np.isfinite(values)
        if gaps.any():
            others = f", like {gaps.sum() - 1} more in this column" if gaps.sum() > 1 else ""
            raise self.error(
                name,
                f"the value is missing or infinite{others}. Fill the gaps, drop their rows, or leave the "
                "column out.",
                int(gaps.argmax()),
            )
        return values

    def numbers(self, name: str) -> np.ndarray:
        """A column of finite numbers."""
        values = self.values(name)
        if values.dtype == object:
            raise self.error(name, f"holds text, such as {values[0]!r:.40}. Encode it as numbers.")
        return values


def require(source: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Raise unless a table with the `known` columns has all of `names`."""
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(f"{source}: has no column '{name}'. {suggest(name, known):.400}")
