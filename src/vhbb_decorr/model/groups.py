"""Which of a model's groups each event belongs to."""

from collections.abc import Collection
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError

_TOO_MANY_FOR_CHANCE = 50


def group_members(
    name: str, values: np.ndarray, groups: Collection[Any], present: np.ndarray
) -> dict[Any, np.ndarray]:
    """Which of the `present` events are in each group. Some may be in none, but a wrong column is refused."""
    members = {group: present & (values == group) for group in groups}
    if present.any() and not any(member.any() for member in members.values()):
        found = values[present]
        strange = {_kind(value) for value in found[:_TOO_MANY_FOR_CHANCE].tolist()} - {
            None,
            *map(_kind, groups),
        }
        if strange or len(found) >= _TOO_MANY_FOR_CHANCE:
            raise InputError(
                f"The model has networks for {name} = {', '.join(map(repr, groups))}, but an event has "
                f"{name} = {found[:1].tolist()[0]!r}, and none of the {len(found)} is in those groups. Check the "
                "column, leave such events out, or train a model on them too."
            )
    return members


def _kind(value: Any) -> str | None:
    if not isinstance(value, int | float):
        return "text"
    return None if np.isnan(value) else "whole" if float(value).is_integer() else "fraction"
