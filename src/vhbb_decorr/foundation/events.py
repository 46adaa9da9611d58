"""The event table: what selection gives and every later stage reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

DATA = "data"
"""The `process` of collision data."""


@dataclass(frozen=True)
class EventTable:
    """A row for each selected event.

    A weight systematic NAME is a pair of nominal columns, `weight_NAME_up` and `weight_NAME_down`.
    One that moves jets selects other events, so it has tables of its own: `variations["NAME_up"]`.
    """

    nominal: "pd.DataFrame"
    variations: Mapping[str, "pd.DataFrame"] = field(default_factory=dict)

    def map(self, change: Callable[["pd.DataFrame"], "pd.DataFrame"]) -> "EventTable":
        """The same change made to the nominal table and to every variation."""
        return EventTable(change(self.nominal), {name: change(t) for name, t in self.variations.items()})
