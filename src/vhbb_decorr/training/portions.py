"""Which events each network learns from, and which it is judged on."""

from dataclasses import dataclass

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.methods.protocol import Sample
from vhbb_decorr.methods.recipe import Recipe
from vhbb_decorr.model.gaps import Gaps
from vhbb_decorr.model.scaling import Scaling
from vhbb_decorr.model.split import Split
from vhbb_decorr.training.data import TrainingData


@dataclass(frozen=True, eq=False)
class Portion:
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
    twin: "Portion | None" = None
    """Of a pair of folds, the second. It differs in its `held_out` events alone."""


def portions(
    data: TrainingData, split: Split, recipe: Recipe | None = None, paired: bool = False
) -> list[Portion]:
    """Divide the events, and refuse a division that leaves a network nothing to learn.

    If `paired`, folds 0 and 1 share a network that trains on neither, and so on.
    """
    if not len(data.keys):
        raise InputError("There are no events to train on.")
    fold = split.fold(data.keys)
    found = []
    for group, value in enumerate(data.group_values):
        member = data.groups == group
        for first in range(0, split.networks, 1 + paired):
            served = range(first, first + 1 + paired)
            trains = [split.trains(index, fold) for index in served]
            labels = [_label(data.group, value, index if split.networks > 1 else None) for index in served]
            train = np.flatnonzero(member & np.all(trains, axis=0))
            _require_both_classes(data, train, labels[0])
            scaling = Scaling.fit([data.columns[name] for name in data.inputs], train)
            shared = scaling, Gaps.fit(data.placeholders, data.columns, train), _weight(data, train, recipe)
            part = None
            for index, label, own in reversed(list(zip(served, labels, trains, strict=True))):
                part = Portion(group, index, label, train, np.flatnonzero(member & ~own), *shared, part)
            assert part
            found.append(part)
    return found


def _label(column: str | None, group: object, fold: int | None) -> str:
    where = ([] if column is None else [f"{column} = {group}"]) + ([] if fold is None else [f"fold {fold}"])
    return f"network for {', '.join(where)}" if where else "network"


def _require_both_classes(data: TrainingData, train: np.ndarray, label: str) -> None:
    for name, side in ("signal", True), ("background", False):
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
