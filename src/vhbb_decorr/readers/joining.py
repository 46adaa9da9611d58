"""Several tables as one: `file.root:tree`, globs and DataFrames, one after the other."""

import glob
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.ordering import natural_order
from vhbb_decorr.readers.faults import Fault
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.readers.tables import read_table

Table: TypeAlias = Path | str | pd.DataFrame
Tables: TypeAlias = Table | Sequence[Table]


@dataclass(frozen=True, eq=False)
class Source:
    """One table. `name` is how the user would write it."""

    name: str
    table: Table
    key: str | None = None

    @property
    def identity(self) -> object:
        """The same for two spellings of one table."""
        if isinstance(self.table, pd.DataFrame):
            return id(self.table)
        return self.table if "://" in str(self.table) else Path(self.table).resolve(), (self.key or "").strip(
            "/"
        )

    def read(self, wanted: Collection[str], everything: bool | Collection[str]) -> Rows:
        return replace(read_table(self.table, wanted, everything, self.key, self.name), source=self.name)


def list_sources(tables: Tables | None, key: str | None, frame_name: str) -> list[Source]:
    """Each table once, with a glob's files in natural order. `key` holds where a table names no tree."""
    given = [] if tables is None else [tables] if isinstance(tables, Table) else list(tables)
    found: dict[object, Source] = {}
    for place, table in enumerate(given, 1):
        if isinstance(table, pd.DataFrame):
            sources = [Source(frame_name + f" {place}" * (len(given) > 1), table)]
        elif isinstance(table, Path | str):
            sources = _expand(str(table), key)
        else:
            raise InputError(f"A table is a path or a DataFrame, and not {type(table).__name__}.")
        for source in sources:
            found.setdefault(source.identity, source)
    return list(found.values())


def _expand(text: str, key: str | None) -> list[Source]:
    """A file that exists is taken as it is named, whatever colons and stars it has."""
    path, _, tree = text.rpartition(":")
    if "://" in text:
        has_tree = "/" in path.partition("://")[2]  # and not the colon before a port
        return [Source(text, path, tree) if has_tree else Source(text, text, key)]
    for pattern, own in [(text, None), *([(path, tree)] if path and tree else [])]:
        pattern = str(Path(pattern).expanduser())
        files = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)  # noqa: PTH207
        if files:
            files.sort(key=natural_order)
            return [Source(f"{file}:{own}" if own else file, file, own or key) for file in files]
    if glob.has_magic(text):
        raise InputError(f"{text}: no file matches. Check the pattern, which starts at {Path.cwd()}.")
    return [Source(text, text, key)]  # reading it says what is wrong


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
            own if own.dtype == object else pd.Series(own).astype("string").to_numpy(object, na_value=None)
            for own in pieces
        ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
