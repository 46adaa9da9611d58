"""The tables that a user names, as `file.root:tree`, globs or DataFrames, read whole."""

import glob
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.ordering import natural_order
from vhbb_decorr.readers.arrays import frame_tree
from vhbb_decorr.readers.cells import as_cells, ends_in_totals, parse_columns
from vhbb_decorr.readers.faults import BadFileError, reading
from vhbb_decorr.readers.opening import Contents, named_tree, open_tables
from vhbb_decorr.readers.rows import Rows, require
from vhbb_decorr.readers.trees import Tree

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
        path = self.table if "://" in str(self.table) else Path(self.table).resolve()
        return path, (self.key or "").strip("/")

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
    for pattern, named in [(text, None), *([(path, tree)] if path and tree else [])]:
        pattern = str(Path(pattern).expanduser())
        files = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)  # noqa: PTH207
        if files:
            files.sort(key=natural_order)
            return [Source(f"{file}:{named}" if named else file, file, named or key) for file in files]
    if glob.has_magic(text):
        raise InputError(f"{text}: no file matches. Check the pattern, which starts at {Path.cwd()}.")
    return [Source(text, text, key)]  # reading it says what is wrong


def read_table(
    table: Table,
    wanted: Collection[str],
    everything: bool | Collection[str] = True,
    key: str | None = None,
    frame_name: str = "The table",
) -> Rows:
    """A table that has the `wanted` columns.

    `everything` says whether to read the others too, or names those to read if they are there.
    `key` names a tree, dataset or sheet, in a file that holds several.
    """
    path = frame_name if isinstance(table, pd.DataFrame) else str(table)
    path = path if "://" in path else str(Path(path).expanduser())
    try:
        if isinstance(table, pd.DataFrame):
            return _rows(frame_tree(table, path), wanted, everything)
        with open_tables(path, wanted) as tables:
            return _rows(_choose(path, tables, wanted, key), wanted, everything)
    except BadFileError as error:
        raise InputError(f"{path}: {error}. Check the path, and that the file is whole.") from error


def _choose(path: str, tables: Contents, wanted: Collection[str], key: str | None) -> Tree:
    """Without `key`, the table that has the wanted columns."""
    if isinstance(tables, Tree):
        if key is not None:
            raise ConfigError(
                f"{path}: holds one table. Leave out --key, which is for files that hold several."
            )
        return tables
    if key is not None or len(tables) == 1:
        return named_tree(tables, path, next(iter(tables)) if key is None else key)
    trees = {}
    for name, opener in tables.items():
        with suppress(InputError), reading(f"the tree '{name}'"):  # a sheet of remarks is no table
            trees[name] = opener()
    if not trees:
        raise InputError(f"{path}: holds no tree and no table with named columns.")
    if len(whole := [name for name, tree in trees.items() if tree.names.issuperset(wanted)]) > 1:
        raise InputError(
            f"{path}: holds several such tables ({', '.join(whole)}). Choose one with --key, or as in "
            f"{Path(path).name}:{whole[0]}."
        )
    return max(trees.values(), key=lambda tree: len(tree.names.intersection(wanted)))


def _rows(tree: Tree, wanted: Collection[str], everything: bool | Collection[str]) -> Rows:
    require(tree.path, [name for name in wanted if name not in tree.names], tree.branches)
    if not tree.entries:
        raise InputError(f"{tree.path}: has no rows.")
    further = (
        tree.branches if everything is True else [name for name in everything or () if name in tree.names]
    )
    names = list(dict.fromkeys([*further, *wanted]))
    columns, texts = {}, {}
    for name in names:
        if tree.kind(name) == "text":
            columns[name] = tree.text(name, 0, tree.entries)
            if tree.lines is None:  # any format can hold numbers as text
                texts[name] = as_cells(columns[name])
        elif tree.kind(name) == "number":
            values = (
                np.zeros(tree.entries) if name in tree.faults else tree.read(name, 0, tree.entries).values
            )
            columns[name] = values.astype(np.int8) if values.dtype == bool else values
    parsed, faults = parse_columns(texts, point_is_usual=True)
    if tree.lines is None and ends_in_totals(columns | parsed):
        raise InputError(f"{tree.path}: its last row holds the totals of the others. Drop that row.")
    unread = [name for name in names if name not in columns]
    return Rows(
        tree.path, tree.entries, columns | parsed, faults | tree.faults, unread, tree.lines, tree.notes
    )
