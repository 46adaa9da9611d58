"""The event table: what selection gives and every later stage reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

DATA = "data"
"""The `process` of collision data."""
IDENTITY = ("run", "luminosityBlock", "event")
"""The columns that number an event."""


def is_varied_weight(column: str) -> bool:
    return column.startswith("weight_") and column.endswith(("_up", "_down"))


@dataclass(frozen=True)
class EventTable:
    """A row for each selected event.

    A weight systematic NAME is a pair of nominal columns, `weight_NAME_up` and `weight_NAME_down`.
    One that moves jets selects other events, so it has tables of its own: `variations["NAME_up"]`.
    """

    nominal: "pd.DataFrame"
    variations: Mapping[str, "pd.DataFrame"] = field(default_factory=dict)
