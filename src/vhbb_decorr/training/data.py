"""The events that a model is trained on, checked once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.methods.protocol import Variable
from vhbb_decorr.model.columns import column, numbers
from vhbb_decorr.model.identity import as_keys
from vhbb_decorr.model.row_identity import EVENT_NUMBERS, RowIdentity
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing
from vhbb_decorr.training.nuisance import Nuisance, is_named_like_simulation, simulation_labels

_MAX_LEVELS = 64
_LISTED = 12
_MISSING_INPUT = "The classifier is told which values are missing, and the model recognises them in new rows."
_MISSING_PROTECTED = "Such rows get a score, but take no part in the decorrelation and need not be flat."


class MassGap(NamedTuple):
    """A range of a protected variable in which the background sample has no events."""

    variable: str
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Labelled, weighted events. Build it with `from_columns`."""

    inputs: tuple[str, ...]
    """The columns that the classifier sees."""
    variables: tuple[Variable, ...]
    """The protected columns."""
    group: str | None
    """The column whose values each get their own networks."""
    group_values: tuple[Any, ...]
    """Its values; one None without such a column."""
    process_names: tuple[str, ...]
    """The background's processes."""
    columns: Mapping[str, np.ndarray] = field(repr=False)
    """The inputs and the protected columns."""
    is_signal: np.ndarray = field(repr=False)
    """Each event's class."""
    weights: np.ndarray = field(repr=False)
    """Of either sign."""
    keys: np.ndarray = field(repr=False)
    """They decide each event's fold and random draw."""
    groups: np.ndarray = field(repr=False)
    """Each event's place in `group_values`."""
    processes: np.ndarray = field(repr=False)
    """Each event's place in `process_names`; -1 for signal, or if no processes were given."""
    placeholders: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """The columns with missing values, and the numbers that stood for these. In `columns` they are NaN."""
    identity: RowIdentity | None = None
    """The columns that `keys` were made from, if that is known."""
    nuisances: tuple[Nuisance, ...] = field(default=(), repr=False)
    """The labels that only simulation has."""
    remarks: tuple[str, ...] = field(default=(), repr=False)
    """For the user, on the roles of the columns."""
    mass_gaps: tuple[MassGap, ...] = ()
    """The gaps in the background that were bridged."""
    copies: int = 0
    """So many of the last rows are copies that bridge the `mass_gaps`, and no events."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fields that were added since a release made the pickle get their defaults."""
        vars(self).update(vars(TrainingData(**{key: state[key] for key in state if key != "events"})))

    @classmethod
    def from_columns(
        cls,
        columns: Mapping[str, Any],
        *,
        inputs: Sequence[str],
        protect: Sequence[str],
        labels: ArrayLike,
        weights: ArrayLike | None = None,
        keys: ArrayLike | None = None,
        group: str | None = None,
        processes: ArrayLike | None = None,
        discrete: Sequence[str] = (),
        nuisance: Sequence[str] = (),
    ) -> "TrainingData":
        """Check and collect the events. NaN and placeholders such as -999 count as missing.

        Args:
            columns: A DataFrame or a dict of arrays.
            inputs: The columns that the classifier sees.
            protect: The columns that its score must not depend on in background.
            labels: 1 for signal and 0 for background.
            weights: Of either sign; 1 by default.
            keys: From `event_keys`; the row numbers by default. Rows with one key share a fold.
            group: A column whose values each get their own networks.
            processes: Each event's process, for `per_process`.
            discrete: Those of the protected columns that are categories.
            nuisance: Labels that only simulation has, as numbers or text. A row may lack them.
        """
        inputs, protect, discrete, nuisance = (
            [names] if isinstance(names, str) else list(names)
            for names in (inputs, protect, discrete, nuisance)
        )
        for name in (name for name in nuisance if name in (*inputs, *protect, group)):
            raise InputError(
                f"The model never reads the nuisance '{name}', so it cannot be an input, protected or the group."
            )
        remarks, unread = tuple(_remarks(inputs, protect, discrete)), simulation_labels(protect, inputs)
        protect, nuisance = [name for name in protect if name not in unread], [*nuisance, *unread]
        length = np.size(labels)
        label = numbers({"labels": labels}, "labels", length)
        if not np.all((label == 0) | (label == 1)):
            raise InputError("Labels must be 1 for signal and 0 for background.")
        is_signal = label == 1
        if not inputs:
            raise InputError("The classifier has no inputs. Name at least one column.")
        values, placeholders = {}, {}
        for name in dict.fromkeys([*inputs, *protect]):
            raw = numbers(columns, name, length, spared=np.isnan(numbers(columns, name, length, spared=True)))
            values[name], found = raw, find_placeholders(raw)
            if (missing := is_missing(raw, found)).any():
                values[name], placeholders[name] = np.where(missing, np.nan, raw), found
        weight = np.ones(length) if weights is None else numbers({"weights": weights}, "weights", length)
        identities = as_keys(np.arange(length) if keys is None else column({"keys": keys}, "keys", length))

        groups, group_values = np.zeros(length, np.int32), (None,)
        if group is not None:
            groups, group_values = _encode(column(columns, group, length), group)
        codes, names = np.full(length, -1, np.int32), ()
        if processes is not None:
            background = column({"processes": processes}, "processes", length)[~is_signal]
            codes[~is_signal], names = _encode(background, "processes")
        return cls(
            tuple(inputs),
            describe_variables(
                {name: values[name] for name in protect}, [name for name in discrete if name not in nuisance]
            ),
            group,
            group_values,
            tuple(map(str, names)),
            values,
            is_signal,
            weight,
            identities,
            groups,
            codes,
            placeholders,
            EVENT_NUMBERS if _are_event_numbers(identities, columns) else None,
            tuple(
                Nuisance.of(name, _labels(columns, name, length), is_signal, name in discrete)
                for name in nuisance
            ),
            remarks,
        )

    @property
    def protected_names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def events(self) -> np.ndarray:
        """A number for each row's event. Candidates of one event share it, and so do copies and their source."""
        sample = (self.processes + 1) * 2 + self.is_signal  # separate samples often count from one
        return pd.factorize(pd.factorize(self.keys)[0] * (int(sample.max(initial=0)) + 1) + sample)[0]

    def first_of_event(self, rows: np.ndarray) -> np.ndarray:
        """For each of the rows, the place among them of its event's first.

        Args:
            rows: Row numbers.
        """
        _, first, event = np.unique(self.events[rows], return_index=True, return_inverse=True)
        return first[event]

    def effective_events(self, rows: np.ndarray, weights: np.ndarray) -> float:
        """(Σw)² / Σw², with the weights of an event's rows added up first.

        Args:
            rows: Row numbers.
            weights: One for each of them.
        """
        summed = np.bincount(self.events[rows], weights)
        return float(effective_events(summed.sum(), summed @ summed))

    def real(self, rows: np.ndarray) -> np.ndarray:
        """The rows that are no copies.

        Args:
            rows: Row numbers.
        """
        return rows[rows < len(self.keys) - self.copies]

    def protected(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The protected columns.

        Args:
            rows: Row numbers.
        """
        return {name: self.columns[name][rows] for name in self.protected_names}

    def is_complete(self, rows: np.ndarray) -> np.ndarray:
        """Which of the rows have all their protected variables.

        Args:
            rows: Row numbers.
        """
        complete = np.ones(len(rows), bool)
        for name in self.placeholders.keys() & self.protected_names:
            complete &= ~np.isnan(self.columns[name][rows])
        return complete

    def gap_notes(self) -> Iterator[str]:
        for name in dict.fromkeys(gap.variable for gap in self.mass_gaps):
            ranges = dict.fromkeys(
                f"{gap.low:.4g} to {gap.high:.4g}" for gap in self.mass_gaps if gap.variable == name
            )
            yield (
                f"The background has a gap in '{name}', from {' and '.join(ranges)}. The training carries the "
                f"sidebands' trends across it, and no classifier sees '{name}'. This sample cannot show whether the "
                "score is flat inside the gap."
            )

    def missing_notes(self) -> list[str]:
        """For the user: what counts as missing, and what becomes of it."""
        notes, count = [], len(self.keys) - self.copies
        for is_protected, fate in (False, _MISSING_INPUT), (True, _MISSING_PROTECTED):
            listed = [
                f"'{name}' ({' or '.join(f'{value:g}' for value in found) or 'NaN'} in "
                f"{np.isnan(self.columns[name][:count]).sum():,} of {count:,} rows)"
                for name, found in self.placeholders.items()
                if (name in self.protected_names) == is_protected
            ]
            if listed:
                more = f" and {len(listed) - _LISTED} more" if len(listed) > _LISTED else ""
                notes.append(f"Values are treated as missing in {', '.join(listed[:_LISTED])}{more}. {fate}")
        return notes


def _remarks(inputs: Sequence[str], protect: Sequence[str], discrete: Sequence[str]) -> Iterator[str]:
    """A model that reads a simulation's label is flat in it only as long as it is told the label."""
    unread = simulation_labels(protect, inputs)
    for name in protect[1:]:
        if name in unread:
            yield (
                f"'{name}' is named like a label that only simulation has, so it is trained as a nuisance, which the "
                "model never reads. List it under `nuisance` in place of `protect`. If collision data have it, "
                "make it an input."
            )
        elif is_named_like_simulation(name) or (name in discrete and name not in inputs and len(inputs) > 1):
            yield (
                f"The model reads '{name}' to be flat in it, so collision data must have it. If only simulation "
                "does, as with a generator's label, list it under `nuisance` in place of `protect`."
            )


def _labels(columns: Mapping[str, Any], name: str, length: int) -> np.ndarray:
    values = column(columns, name, length)
    if values.dtype.kind != "f":
        return values
    return np.where(is_missing(values, find_placeholders(values)) | np.isinf(values), np.nan, values)


def describe_variables(protected: Mapping[str, np.ndarray], discrete: Sequence[str]) -> tuple[Variable, ...]:
    """The protected variables, with the levels of those that are discrete."""
    levels = {}
    for name in discrete:
        if name not in protected:
            raise InputError(f"'{name}' is listed as discrete but is not protected. Add it to 'protect'.")
        levels[name] = tuple(sorted(map(float, pd.Series(protected[name]).dropna().unique())))
        if len(levels[name]) > _MAX_LEVELS:
            raise InputError(
                f"'{name}' has {len(levels[name])} values, and a discrete variable may have {_MAX_LEVELS}. "
                "Protect it as a continuous one."
            )
    return tuple(Variable(name, levels.get(name, ())) for name in protected)


def _are_event_numbers(keys: np.ndarray, columns: Mapping[str, Any]) -> bool:
    with suppress(InputError):
        numbered = {name: column(columns, name, len(keys)) for name in EVENT_NUMBERS.columns}
        return np.array_equal(keys, EVENT_NUMBERS.keys(numbered))
    return False


def _encode(values: np.ndarray, name: str) -> tuple[np.ndarray, Any]:
    codes, distinct = pd.factorize(values, sort=True)
    if (codes < 0).any():
        raise InputError(f"'{name}' is missing in row {np.argmin(codes)} (counting from 0). Fill or drop it.")
    return codes.astype(np.int32), tuple(distinct.tolist())
