"""What columns, groups and processes are called in figures and in the names of regions."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import Field

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.settings import Settings

_MOST_GROUPS = 24


class ColumnSettings(Settings):
    """One column of the event table."""

    label: str | None = Field(None, description="Its name on an axis. Dollars enclose a formula.")
    unit: str | None = Field(None, description="Its unit on an axis. Nothing is converted.")
    value_name: str | None = Field(
        None, pattern=r"\{\}", description="If it groups events: a group's name, with {} for the value."
    )
    levels: tuple[int, ...] = Field(
        (), description="If it groups events: values that are listed even if empty."
    )


class ProcessSettings(Settings):
    """One process in figures."""

    label: str | None = Field(None, description="Its name in a legend. Dollars enclose a formula.")
    colour: str | None = Field(None, pattern=r"^#[0-9A-Fa-f]{6}$", description="Its colour, as #RRGGBB.")


@dataclass(frozen=True)
class Grouping:
    """The division of events by the values of `column`. Without one, all events are the group None."""

    column: str | None = None
    style: ColumnSettings = field(default_factory=ColumnSettings)

    def split(self, columns: Any, length: int) -> dict[Any, np.ndarray]:
        """For each group that has events, by rising value, which rows it holds."""
        if self.column is None:
            return {None: np.ones(length, bool)}
        values = np.asarray(columns[self.column])
        if values.dtype.kind == "f" and np.isnan(values).any():
            raise InputError(
                f"training.group: '{self.column}' is missing in some events. Cut them, or fill it."
            )
        distinct = np.unique(values).tolist()
        if len(distinct) > _MOST_GROUPS:
            raise InputError(
                f"training.group: '{self.column}' has more than {_MOST_GROUPS} values, and each would get its "
                "own networks. Group by a column with a few values, which input.columns can make."
            )
        return {_exact(value): values == value for value in distinct}

    def name(self, value: Any) -> str:
        if value is None:
            return "all"
        return (self.style.value_name or f"{self.column}_{{}}").replace("{}", str(_exact(value)))

    def region(self, value: Any, label: str, *conditions: str) -> dict[str, Any]:
        """The name and the filter of a group's region."""
        if value is not None:
            label = re.sub(r"_$", "", f"{self.name(value)}_{label}")
            conditions = (f"({self.column} == {_exact(value)!r})", *conditions)
        return {"name": label, "filter": " & ".join(conditions) or None}


def _exact(value: Any) -> Any:
    """A whole number as an int, however the file stores it."""
    return int(value) if isinstance(value, bool | float) and float(value).is_integer() else value
