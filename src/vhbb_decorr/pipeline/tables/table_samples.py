"""The tables that `decorrelate` is given, as one, with each row's process."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.model.columns import is_table, names_of, unmask
from vhbb_decorr.model.elementwise import is_awkward
from vhbb_decorr.pipeline.tables.table_request import Roles
from vhbb_decorr.readers.joining import JoinedRows, Source, Tables, join, list_sources
from vhbb_decorr.readers.rows import require
from vhbb_decorr.selection.labels import TMVA_NAME, read_labels

SIGNAL, BACKGROUND = "signal", "background"
_PART = re.compile(r"([._-](part|job|file|chunk)?[._-]?\d{1,3})+$")  # no year and no sample's number
_NINES = 1 - 10.0 ** np.arange(2, 8)


@dataclass(frozen=True, eq=False)
class Samples:
    """`rows` are those of all tables, and begin with the `simulated` ones. Collision data come last."""

    rows: JoinedRows
    simulated: JoinedRows
    processes: pd.Categorical | None
    """None without labels."""
    weights: np.ndarray
    notes: list[str]
    unshared: list[str]
    """The columns that only some of the tables have."""


@dataclass(frozen=True)
class Sources:
    """`first` is the signal if there is a `background`."""

    first: list[Source]
    background: list[Source]
    data: list[Source]

    @classmethod
    def of(cls, table: Tables, background: Tables | None, data: Tables | None, key: str | None) -> "Sources":
        given = {"The table": table, "The background": background, "The data": data}
        sources = cls(*(list_sources(_framed(own), key, name) for name, own in given.items()))
        if not sources.first:
            raise ConfigError("Name at least one table.")
        counts = Counter(source.identity for source in sources.all)
        if twice := [source.name for source in sources.all if counts[source.identity] > 1]:
            raise ConfigError(
                f"{twice[0]}: is given in two roles, such as signal and background. Narrow the pattern, or name "
                "a tree for each, as in file.root:tree."
            )
        return sources

    @property
    def all(self) -> list[Source]:
        return [*self.first, *self.background, *self.data]

    def read(
        self, roles: Roles, signal: object, wanted: Collection[str], others: bool | Collection[str]
    ) -> Samples:
        """`others` are the columns to read where they are there, or True for all."""
        others = others is True or [*(others or ()), TMVA_NAME, roles.weight or ""]
        # Of signal and background apart, often only one has weights.
        needed = [name for name in wanted if name != roles.weight or not self.background]
        parts = [source.read(needed, others) for source in (*self.first, *self.background)]
        measured = [name for name in wanted if name not in (roles.label, roles.weight)]
        collisions = [source.read(measured, others) for source in self.data]
        simulated = join(parts)
        rows = join([*parts, *collisions]) if collisions else simulated
        notes, processes = list(rows.notes), None
        if self.background:
            names = [*[SIGNAL] * len(self.first), *_process_names(self.background)]
            processes = _repeated(names, [part.length for part in parts])
        elif roles.label:
            labels = read_labels(simulated, roles.label, signal)
            processes, notes = _labelled(labels.is_signal, labels.values, roles.label), notes + labels.notes
            notes += _nines(roles.label, labels.values)
        if processes is not None and collisions:
            data = _repeated([DATA], [rows.length - simulated.length])
            processes = pd.api.types.union_categoricals([processes, data])

        weights = np.ones(rows.length)
        if roles.weight:
            bare = [part for part in parts if roles.weight not in (*part.columns, *part.unread)]
            if len(bare) == len(parts):
                require(simulated.source, [roles.weight], self.first[0].read((), True).columns)
            for part, start in zip(parts, simulated.starts, strict=False):
                weights[start : start + part.length] = 1 if part in bare else part.numbers(roles.weight)
            notes += _nines(roles.weight, weights)
            if bare:
                notes.append(
                    f"{join(bare).source}: has no column '{roles.weight}', so each of its rows weighs 1."
                )
        every = dict.fromkeys(name for part in parts for name in part.columns)
        shared = {name: values for name, values in simulated.columns.items() if name in rows.columns}
        unshared = [name for name in every if name not in shared and name not in (roles.label, roles.weight)]
        return Samples(rows, replace(simulated, columns=shared), processes, weights, notes, unshared)


def _nines(name: str, values: np.ndarray) -> list[str]:
    """A label or a weight cannot be missing, so a placeholder there is only pointed out."""
    if values.dtype == object or not len(found := values[np.isin(values, _NINES)]):
        return []
    return [
        f"'{name}' is {found[0]:g} in {len(found):,} rows, which is taken as it stands. If it means 'not defined', "
        "drop those rows."
    ]


def _framed(tables: Any) -> Any:
    """Mappings and arrays of records as DataFrames."""
    if isinstance(tables, list | tuple):
        return [_framed(table) for table in tables]
    if isinstance(tables, pd.DataFrame) or not is_table(tables):
        return tables
    columns = {name: _series(tables[name]) for name in names_of(tables)}
    if len({len(own) for own in columns.values()}) > 1:
        lengths = ", ".join(f"'{name}' has {len(own)}" for name, own in columns.items())
        raise InputError(f"A table's columns differ in length: {lengths:.300}.")
    return pd.DataFrame(columns, copy=False)


def _series(values: Any) -> pd.Series:
    if not hasattr(values, "__len__") or isinstance(values, str | pd.DataFrame):
        raise InputError(
            "A mapping stands for one table, with an array for each column. Give several in a list."
        )
    if getattr(values, "ndim", 1) > 1 or (is_awkward(values) and values.fields):
        return pd.Series([()] * len(values))  # which the reader knows as not one number in each row
    values, missing = unmask(values.to_numpy() if is_awkward(values) else values)
    series = pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False))
    return series if missing is None else series.mask(missing)


def _repeated(names: list[str], counts: list[int]) -> pd.Categorical:
    codes, distinct = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(np.repeat(codes, counts), distinct)


def _labelled(is_signal: np.ndarray, values: np.ndarray, label: str) -> pd.Categorical:
    """Where the background has several labels, each is a process."""
    codes, distinct = pd.factorize(values[~is_signal], sort=True)
    names = [_free(own if isinstance(own, str) else f"{label}_{own:.15g}") for own in distinct.tolist()]
    every = np.zeros(len(values), int)
    every[~is_signal] = codes + 1
    return pd.Categorical.from_codes(every, [SIGNAL, *(names if len(names) > 1 else [BACKGROUND])])


def _process_names(sources: list[Source]) -> list[str]:
    """Each background's file name without its part number, or its tree's name where that says more."""
    files = Counter(str(source.table) for source in sources if source.key)
    names = []
    for place, source in enumerate(sources, 1):
        if isinstance(source.table, pd.DataFrame):
            names.append(f"{BACKGROUND}{place}")
        elif source.key and files[str(source.table)] > 1:
            names.append(source.key)
        else:
            path = Path(source.table)
            stem = _PART.sub("", re.sub(r"(\.[A-Za-z]\w{0,6})+(\.\d+)?$", "", path.name))
            # Parts that are only numbered are named by their folder.
            names.append(path.absolute().parent.name if re.fullmatch(r"part|\d*", stem) else stem)
    return [_free(name) for name in names] if len(set(names)) > 1 else [BACKGROUND] * len(names)


def _free(name: str) -> str:
    return f"{BACKGROUND}_{name}" if name.lower() in (SIGNAL, DATA, "") else name
