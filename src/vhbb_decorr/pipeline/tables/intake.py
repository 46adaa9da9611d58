"""The tables that `decorrelate` is given, as one: each row's process, and the model's columns, each checked."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.input_settings import InputSettings
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.model.columns import is_table, names_of, unmask
from vhbb_decorr.model.elementwise import is_awkward
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.ranges import Range, check_ranges
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.tables.table_request import Roles
from vhbb_decorr.readers.arrays import ArrayTree
from vhbb_decorr.readers.rows import JoinedRows, join, require
from vhbb_decorr.readers.tables import Source, Tables, list_sources
from vhbb_decorr.selection.flat_tables import NUMBER_NAMES, TableEvents
from vhbb_decorr.selection.labels import HARMLESS, TMVA_NAME, default_features, read_labels
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing
from vhbb_decorr.training.learning import Labelled

SIGNAL, BACKGROUND = "signal", "background"
_PART = re.compile(r"([._-](part|job|file|chunk)?[._-]?\d{1,3})+$")  # no year and no sample's number
_NINES = 1 - 10.0 ** np.arange(2, 8)
_COARSE = 1e-3  # the share of equal simulated rows from which equal values say little
_BEYOND_CHANCE = 100
_ALL_BACKGROUND = "There is no label, so all rows are taken for background. If some are signal, give --label."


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
        sources = cls(*(list_sources(_framed(tables), key, name) for name, tables in given.items()))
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
        others = others is True or [
            *(others or ()),
            TMVA_NAME,
            roles.weight or "",
            *NUMBER_NAMES,
            *roles.unread,
        ]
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
        unshared = [
            name
            for name in every
            if name not in shared and name not in (roles.label, roles.weight, *roles.unread)
        ]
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
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"'{name}' has {len(values)}" for name, values in columns.items())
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
    names = [
        _free(value if isinstance(value, str) else f"{label}_{value:.15g}") for value in distinct.tolist()
    ]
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


@dataclass(frozen=True, eq=False)
class Intake:
    """`columns` and `keys` are of all rows. `labelled` are the simulated ones, or None without labels."""

    samples: Samples
    inputs: tuple[str, ...]
    protected: tuple[str, ...]
    identity: RowIdentity
    columns: Mapping[str, np.ndarray]
    keys: np.ndarray
    labelled: Labelled | None
    undefined: Mapping[str, np.ndarray]
    """For each protected column with placeholders, the rows that hold one."""
    repeated: np.ndarray
    """The collision events that an earlier table holds too, as with overlapping trigger streams."""
    notes: Sequence[str]
    left_out: Mapping[str, str] = field(default_factory=dict)
    nuisances: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Of the simulated rows, with gaps where a table lacks one."""


def for_training(samples: Samples, roles: Roles) -> Intake:
    """With the features that `roles` names, or else the default ones."""
    rows = samples.simulated
    is_signal = np.broadcast_to(samples.processes == SIGNAL, samples.rows.length)[: rows.length]
    protect = tuple(name for name in roles.protect if name not in roles.unread)
    for name in protect:
        if np.ptp(rows.numbers(name)[~is_signal]) == 0:
            raise rows.error(name, "is the same in all background rows, so there is nothing to protect.")
    numbers, remarks = (roles.identity, []) if roles.identity else _event_numbers(samples)
    inputs, left_out = (roles.score,) if roles.score else roles.features, {}
    if not inputs:
        taken = {roles.label or "", roles.weight or "", *numbers, *roles.unread}
        chosen = default_features(rows, is_signal, roles.protect, taken, allow_gaps=False)
        inputs, left_out = (
            chosen.names,
            dict.fromkeys(samples.unshared, "is not in every table") | chosen.left_out,
        )
    doubts = [f"'{name}' {reason}" for name, reason in left_out.items() if reason not in HARMLESS]
    listed = "; ".join(doubts[:12]) + (f"; and {len(doubts) - 12} more" if len(doubts) > 12 else "")
    if not roles.features and set(inputs) <= set(roles.protect):
        raise InputError(
            f"{rows.source}: no column but the protected ones is fit to be a feature{listed and f' ({listed})'}. "
            "Name the features with --features."
        )
    content = tuple(dict.fromkeys([*inputs, *protect]))
    identity = RowIdentity(numbers, False) if numbers else RowIdentity(content, True)
    intake = _take(samples, roles, inputs, protect, content, identity)
    notes = [
        *intake.notes,
        *remarks,
        *_data_doubts(samples, {name: intake.columns[name] for name in content}),
    ]
    note = f"Not used as features: {listed}. To choose the features yourself, give --features."
    notes += [note] * bool(doubts) + [_ALL_BACKGROUND] * (samples.processes is None)
    return replace(
        intake, left_out=left_out, notes=notes, nuisances={name: _label(rows, name) for name in roles.unread}
    )


def _label(rows: JoinedRows, name: str) -> np.ndarray:
    """A nuisance. One sample, such as the signal, may well have no such column."""
    if not any(name in part.columns for part in rows.parts):
        raise rows.error(name, "is in no table of the simulation, or is not one value for each row.")
    pieces = [part.columns.get(name, np.full(part.length, np.nan)) for part in rows.parts]
    return np.concatenate(pieces)


def _event_numbers(samples: Samples) -> tuple[tuple[str, ...], list[str]]:
    """The columns that keep the candidates of an event in one fold, if there are candidates; and notes."""
    leak = "as candidates of one event do, so networks may score rows whose twins they trained on"
    for part in samples.simulated.parts:
        numbered, shared = TableEvents(ArrayTree.of_rows(part, "", b""), 0, 0).candidates(InputSettings())
        if numbered:
            names = tuple(numbered[key] for key in ("run", "luminosity_block", "event") if key in numbered)
            listed = " ".join(names)
            if all(
                name in samples.rows.columns and _not_whole(samples.rows.columns[name]) is None
                for name in names
            ):
                return names, [
                    f"Rows that share their numbers are taken for one event, as with --id {listed}."
                ]
            return (), [
                f"{part.source}: rows share {listed}, {leak}. All tables need them, as whole numbers."
            ]
        if shared:
            return (), [
                f"{part.source}: neighbouring rows agree in '{shared}', {leak}. Name event numbers with --id."
            ]
    return (), []


def _not_whole(values: np.ndarray) -> int | None:
    """The first row that holds no exact whole number."""
    if values.dtype.kind != "f":
        return None if values.dtype.kind in "iu" else 0
    odd = (values != np.rint(values)) | (np.abs(values) > 2**53)
    return int(odd.argmax()) if odd.any() else None


def _data_doubts(samples: Samples, columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Collision data are judged before the training, as a saved model would judge them."""
    rows, first = samples.rows, samples.simulated.length
    for name, values in columns.items() if rows.length > first else ():
        known = Range.of(values[:first], find_placeholders(values[:first]))
        for part, piece in zip(rows.parts, np.split(values, rows.starts[1:-1]), strict=True):
            if part not in samples.simulated.parts:
                with _in(part.source):
                    yield from (
                        f"{part.source}: {d}" for d in known.doubts(name, piece, "the simulation has")
                    )


def _require_one_unit(rows: JoinedRows, name: str, placeholders: Sequence[float]) -> None:
    """Each table is held against the next smaller in this column, so that samples in slices of it pass."""
    pieces = np.split(rows.columns[name], rows.starts[1:-1])
    ranges = {part: Range.of(piece, placeholders) for part, piece in zip(rows.parts, pieces, strict=True)}
    varying = [part for part in rows.parts if ranges[part].low < ranges[part].high]
    for smaller, part in pairwise(sorted(varying, key=lambda part: ranges[part].typical)):
        with _in(part.source):
            ranges[smaller].doubts(name, part.columns[name], f"{smaller.source} has")


@contextmanager
def _in(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def columns_for(model: Model, is_labelled: bool) -> list[str]:
    """What applying a model reads."""
    return [*model.columns, *RowIdentity.of(model).columns, *(model.protected if is_labelled else ())]


def for_applying(samples: Samples, roles: Roles, model: Model) -> Intake:
    is_labelled = samples.processes is not None
    protected = model.protected if is_labelled else ()
    intake = _take(
        samples, roles, model.inputs, protected, columns_for(model, is_labelled), RowIdentity.of(model)
    )
    notes = list(intake.notes)
    for part in samples.rows.parts:  # one by one, since one small table in other units would hide among them
        with _in(part.source):
            notes += check_ranges(model.ranges, part.columns)
    return replace(intake, notes=list(dict.fromkeys(notes)))


def _take(
    samples: Samples,
    roles: Roles,
    inputs: tuple[str, ...],
    protected: tuple[str, ...],
    names: Sequence[str],
    identity: RowIdentity,
) -> Intake:
    rows, first = samples.rows, slice(samples.simulated.length)
    columns = {name: rows.numbers(name) for name in (*names, *identity.columns)}
    for name in () if identity.by_content else identity.columns:
        if (row := _not_whole(columns[name])) is not None:
            raise rows.error(name, "is not an exact whole number, so it cannot identify a row.", row)
    keys = identity.keys(columns)
    labelled = None
    if samples.processes is not None:
        is_signal, weights = np.asarray(samples.processes[first] == SIGNAL), samples.weights[first]
        for side, members in ("signal", is_signal), ("background", ~is_signal):
            if roles.weight and not weights[members].sum() > 0:
                raise rows.error(
                    roles.weight,
                    f"the {side}'s weights sum to {weights[members].sum():g}. The sum must be positive.",
                )
        simulated = {name: values[first] for name, values in columns.items()}
        labelled = Labelled(simulated, is_signal, weights, keys[first], samples.processes.codes[first])
    undefined, notes = {}, list(samples.notes)
    for name in protected:
        found = find_placeholders(columns[name])
        if len(rows.parts) > 1:
            _require_one_unit(rows, name, found)
        if found:
            undefined[name] = is_missing(columns[name].astype(float), found)
            notes.append(
                f"'{name}' is {' or '.join(f'{value:g}' for value in found)} in {undefined[name][first].sum():,} rows, "
                "which is taken to mean 'not defined'. They are scored, and left out of the flatness figures "
                "and of any fit in this column."
            )
    repeated = _repeated_data(samples, columns, notes)
    return Intake(samples, inputs, protected, identity, columns, keys, labelled, undefined, repeated, notes)


def _repeated_data(samples: Samples, columns: Mapping[str, np.ndarray], notes: list[str]) -> np.ndarray:
    """Equal rows of two data tables are one event, unless values are so coarse that rows repeat anyway."""
    rows, first = samples.rows, samples.simulated.length
    repeated = np.zeros(rows.length, bool)
    if np.count_nonzero(rows.starts > first) < 2:
        return repeated
    content = pd.util.hash_pandas_object(pd.DataFrame(columns, copy=False), index=False).to_numpy()
    tables = np.repeat(np.arange(len(rows.parts)), np.diff(rows.starts))
    within = pd.DataFrame({"content": content, "table": tables}).duplicated().to_numpy()
    across = pd.Series(content[first:]).duplicated().to_numpy() & ~within[first:]
    if across.mean() > _BEYOND_CHANCE * within[first:].mean() and within[:first].mean() < _COARSE:
        repeated[first:] = across
        notes.append("Some collision events stand in several --data tables. A fit counts each once.")
    elif across.any():
        notes.append(
            "Some rows of the --data tables are equal, which may be chance, so a fit counts them all. If the "
            "tables overlap, name the event numbers with --id."
        )
    return repeated
