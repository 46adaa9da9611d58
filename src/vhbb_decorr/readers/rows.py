"""A user's table in memory. A column's faults matter only once the column is used."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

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


@dataclass(frozen=True, eq=False)
class JoinedRows(Rows):
    """The rows of `parts` in turn, with the columns that all have. An error names the part's own row."""

    parts: Sequence[Rows] = ()

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *(part.length for part in self.parts)])

    def error(self, name: str, cause: str, row: int | None = None) -> InputError:
        if row is None:
            return super().error(name, cause)
        index = int(np.searchsorted(self.starts, row, "right")) - 1
        return self.parts[index].error(name, cause, row - self.starts[index])


def join(parts: Sequence[Rows]) -> JoinedRows:
    names = [part.source for part in parts]
    source = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
    shared = [name for name in parts[0].columns if all(name in part.columns for part in parts)]
    faults: dict[str, Fault] = {}
    start = 0
    for part in parts:
        for name, fault in part.faults.items():
            faults.setdefault(name, fault if fault.row is None else replace(fault, row=fault.row + start))
        start += part.length
    columns = {name: _concatenated([part.columns[name] for part in parts]) for name in shared}
    unread = list(dict.fromkeys(name for part in parts for name in part.unread))
    notes = [note for part in parts for note in part.notes]
    return JoinedRows(source, start, columns, faults, unread, None, notes, parts)


def _concatenated(pieces: Sequence[np.ndarray]) -> np.ndarray:
    kinds = {piece.dtype.kind for piece in pieces}
    if kinds == {"i", "u"}:  # numpy would make floats of them, which cannot hold every event number
        whole = np.int64 if any(piece.min() < 0 for piece in pieces) else np.uint64
        return np.concatenate(pieces, dtype=whole, casting="unsafe")
    if "O" in kinds:  # samples may be named by number in one table and by word in another
        pieces = [
            piece
            if piece.dtype == object
            else pd.Series(piece).astype("string").to_numpy(object, na_value=None)
            for piece in pieces
        ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
