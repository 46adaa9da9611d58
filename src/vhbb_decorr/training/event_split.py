"""Which events each network learns from, and which it is judged on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.methods.protocol import Sample
from vhbb_decorr.methods.recipe import Recipe
from vhbb_decorr.model.identity import Split, folds
from vhbb_decorr.model.scaling import Gaps, Scaling
from vhbb_decorr.training.data import TrainingData

_SPARE = 5


@dataclass(frozen=True, eq=False)
class FoldEvents:
    """One network's share of the events."""

    group: int
    fold: int
    label: str
    train: np.ndarray
    held_out: np.ndarray
    scaling: Scaling
    gaps: Gaps
    weight: np.ndarray
    """Of the `train` events, for learning only: a method may have changed it."""
    calibration: np.ndarray | None = None
    """Events that are neither trained on nor held out, and correct the last transform."""
    twin: "FoldEvents | None" = None
    """Of a pair of folds, the second. Its `held_out` and `calibration` events are this one's, swapped."""


def split_events(
    data: TrainingData,
    split: Split,
    recipe: Recipe | None = None,
    paired: bool = False,
    needs_signal: bool = True,
) -> list[FoldEvents]:
    """Divide the events, and refuse a division that leaves a network nothing to learn.

    If `paired`, folds 0 and 1 share a network that trains on neither, and so on. Without folds, the
    one network leaves out a fifth of the events instead.
    """
    if not len(data.keys):
        raise InputError("There are no events to train on.")
    fold = split.fold(data.keys)
    spare = folds(data.keys, _SPARE) == 0 if paired and split.kind == "none" else None
    size, found = 1 + (paired and spare is None), []
    for group, value in enumerate(data.group_values):
        member = data.groups == group
        for first in range(0, split.networks, size):
            served = range(first, first + size)
            trains = [split.trains(index, fold) for index in served]
            labels = [_label(data.group, value, index if split.networks > 1 else None) for index in served]
            train = np.flatnonzero(member & np.all(trains, axis=0))
            held_out = [np.flatnonzero(member & ~trained) for trained in trains]
            others: list[Any] = held_out[::-1] if paired else [None]
            held_out = [data.real(rows) for rows in held_out]
            if spare is not None:
                train, others = train[~spare[train]], [train[spare[train]]]
            _require_classes(data, train, labels[0], needs_signal)
            scaling = Scaling.fit([data.columns[name] for name in data.inputs], train)
            shared = scaling, Gaps.fit(data.placeholders, data.columns, train), _weight(data, train, recipe)
            part = None
            for index, label, judged, other in reversed(
                list(zip(served, labels, held_out, others, strict=True))
            ):
                part = FoldEvents(group, index, label, train, judged, *shared, other, part)
            assert part
            found.append(part)
    return found


def _label(column: str | None, group: object, fold: int | None) -> str:
    where = ([] if column is None else [f"{column} = {group}"]) + ([] if fold is None else [f"fold {fold}"])
    return f"network for {', '.join(where)}" if where else "network"


def _require_classes(data: TrainingData, train: np.ndarray, label: str, needs_signal: bool) -> None:
    for name, side in [("signal", True)] * needs_signal + [("background", False)]:
        if not data.weights[train[data.is_signal[train] == side]].sum() > 0:
            raise InputError(
                f"The {label} has no {name} of positive total weight among its {len(train)} "
                f"training events. It needs more {name} events."
            )
    known = train[data.is_complete(train) & ~data.is_signal[train]]
    if not data.weights[known].sum() > 0:
        names = " or ".join(f"'{v.name}'" for v in data.variables if v.name in data.placeholders)
        raise InputError(
            f"The {label} has no background in which every protected variable is known: {names} is missing. "
            "Protect a variable that these events have."
        )


def _weight(data: TrainingData, train: np.ndarray, recipe: Recipe | None) -> np.ndarray:
    weight = data.weights[train]
    if recipe and recipe.giving("reweight"):
        known = data.is_complete(train)
        rows, weight = train[known], weight.astype(float)
        new = recipe.reweight(
            Sample(data.variables, data.protected(rows), weight[known], data.is_signal[rows])
        )
        for side in () if known.all() else (data.is_signal[rows], ~data.is_signal[rows]):
            if new[side].sum() > 0:  # the other events keep their share of the class
                new[side] *= weight[known][side].sum() / new[side].sum()
        weight[known] = new
    return weight
