"""Whether a column of groups suits a model."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError

_TOO_MANY_FOR_CHANCE = 50


def check_groups(name: str, values: np.ndarray, groups: Collection[Any], whole: bool = False) -> None:
    """Object if no event is in any of the groups.

    That is an error for a `whole` sample, or if the values are of another kind. A chunk may just lie in
    other groups, and must not end the job that it is part of.
    """
    if not len(values) or any((values == group).any() for group in groups):
        return
    kinds = {_kind(value) for value in values[:_TOO_MANY_FOR_CHANCE].tolist()}
    known = f"The model has networks for {name} = {', '.join(map(repr, groups))}, but"
    cure = "Check the column, leave such events out, or train a model on them too."
    if whole or kinds - {None, *map(_kind, groups)}:
        first = values[:1].tolist()[0]
        raise InputError(f"{known} an event has {name} = {first!r}, and none is in those groups. {cure}")
    if len(values) >= _TOO_MANY_FOR_CHANCE:
        message = f"{known} no event is in those groups, so none gets a score. {cure}"
        warnings.warn(message, AnalysisWarning, stacklevel=2)


def _kind(value: Any) -> str | None:
    if not isinstance(value, int | float):
        return "text"
    return None if np.isnan(value) else "whole" if float(value).is_integer() else "fraction"
