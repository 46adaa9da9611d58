"""Taking from tables the columns that a model needs, each checked."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.ranges import Range, check_ranges
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.tables.table_request import Roles
from vhbb_decorr.pipeline.tables.table_samples import SIGNAL, Samples
from vhbb_decorr.readers.joining import JoinedRows
from vhbb_decorr.selection.labels import HARMLESS, default_features
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing
from vhbb_decorr.training.learning import Labelled

_COARSE = 1e-3  # the share of equal simulated rows from which equal values say little
_BEYOND_CHANCE = 100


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


def for_training(samples: Samples, roles: Roles) -> Intake:
    """With the features that `roles` names, or else the default ones."""
    rows = samples.simulated
    is_signal = np.asarray(samples.processes == SIGNAL)[: rows.length]
    for name in roles.protect:
        if np.ptp(rows.numbers(name)[~is_signal]) == 0:
            raise rows.error(name, "is the same in all background rows, so there is nothing to protect.")
    inputs, left_out = (roles.score,) if roles.score else roles.features, {}
    if not inputs:
        taken = {roles.label or "", roles.weight or "", *roles.identity}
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
    content = tuple(dict.fromkeys([*inputs, *roles.protect]))
    identity = RowIdentity(roles.identity, False) if roles.identity else RowIdentity(content, True)
    intake = _take(samples, roles, inputs, roles.protect, content, identity)
    notes = [*intake.notes, *_data_doubts(samples, {name: intake.columns[name] for name in content})]
    note = f"Not used as features: {listed}. To choose the features yourself, give --features."
    return replace(intake, left_out=left_out, notes=[*notes, *([note] if doubts else [])])


def _data_doubts(samples: Samples, columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Collision data are judged before the training, as a saved model would judge them."""
    rows, first = samples.rows, samples.simulated.length
    for name, values in columns.items() if rows.length > first else ():
        known = Range.of(values[:first], find_placeholders(values[:first]))
        for part, own in zip(rows.parts, np.split(values, rows.starts[1:-1]), strict=True):
            if part not in samples.simulated.parts:
                with _in(part.source):
                    yield from (f"{part.source}: {d}" for d in known.doubts(name, own, "the simulation has"))


def _require_one_unit(rows: JoinedRows, name: str, placeholders: Sequence[float]) -> None:
    """Each table is held against the next smaller in this column, so that samples in slices of it pass."""
    pieces = np.split(rows.columns[name], rows.starts[1:-1])
    ranges = [(Range.of(own, placeholders), part, own) for part, own in zip(rows.parts, pieces, strict=True)]
    ranges = sorted((own for own in ranges if own[0].low < own[0].high), key=lambda own: own[0].typical)
    for (known, smaller, _), (_, part, values) in pairwise(ranges):
        with _in(part.source):
            known.doubts(name, values, f"{smaller.source} has")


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
            notes += check_ranges(model._ranges, part.columns)
    return replace(intake, notes=list(dict.fromkeys(notes)))


def _take(
    samples: Samples,
    roles: Roles,
    inputs: tuple[str, ...],
    protected: tuple[str, ...],
    names: Sequence[str],
    identity: RowIdentity,
) -> Intake:
    rows, own = samples.rows, slice(samples.simulated.length)
    columns = {name: rows.numbers(name) for name in (*names, *identity.columns)}
    for name in () if identity.by_content else identity.columns:
        values = columns[name]
        if values.dtype.kind == "f" and (odd := (values != np.rint(values)) | (np.abs(values) > 2**53)).any():
            raise rows.error(
                name, "is not an exact whole number, so it cannot identify a row.", int(odd.argmax())
            )
    keys = identity.keys(columns)
    labelled = None
    if samples.processes is not None:
        is_signal, weights = np.asarray(samples.processes[own] == SIGNAL), samples.weights[own]
        for side, members in ("signal", is_signal), ("background", ~is_signal):
            if roles.weight and not weights[members].sum() > 0:
                raise rows.error(
                    roles.weight,
                    f"the {side}'s weights sum to {weights[members].sum():g}. The sum must be positive.",
                )
        simulated = {name: values[own] for name, values in columns.items()}
        labelled = Labelled(simulated, is_signal, weights, keys[own], samples.processes.codes[own])
    undefined, notes = {}, list(samples.notes)
    for name in protected:
        found = find_placeholders(columns[name])
        if len(rows.parts) > 1:
            _require_one_unit(rows, name, found)
        if found:
            undefined[name] = is_missing(columns[name].astype(float), found)
            notes.append(
                f"'{name}' is {' or '.join(f'{value:g}' for value in found)} in {undefined[name][own].sum():,} rows, "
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
