"""Which simulated processes are signals, and which are backgrounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest

Signals = str | Sequence[str]
"""The signal processes, or the only one."""


@dataclass(frozen=True)
class Processes:
    """The simulated processes of a fit. Arrays have a row for each of `names`."""

    signals: tuple[str, ...]
    backgrounds: tuple[str, ...]

    @classmethod
    def selected(cls, table: pd.DataFrame, signals: Signals, need_background: bool = True) -> "Processes":
        """These signals, which must have events, and all other simulated processes by name."""
        signals = (signals,) if isinstance(signals, str) else tuple(signals)
        found = {str(name) for name in table["process"].unique()} - {DATA}
        if absent := [name for name in signals if name not in found]:
            raise InputError(
                f"No event of the signal process '{absent[0]}' was selected. Check its name and the cutflow. "
                + (suggest(absent[0], found) if found else "")
            )
        if need_background and found == set(signals):
            raise InputError(
                "No simulated background event was selected. Check the fileset and the cutflow. Without one, "
                "only '--background data' can be fitted, with a saved model and the categories that it has."
            )
        return cls(signals, tuple(sorted(found - set(signals))))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.signals, *self.backgrounds)

    @property
    def is_signal(self) -> np.ndarray:
        return np.arange(len(self.names)) < len(self.signals)

    def signal(self, rows: np.ndarray) -> np.ndarray:
        """The sum of the signals' rows."""
        return rows[self.is_signal].sum(axis=0)

    def background(self, rows: np.ndarray) -> np.ndarray:
        """The sum of the backgrounds' rows."""
        return rows[~self.is_signal].sum(axis=0)


def process_index(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Each row's place in `names`, or -1."""
    codes, found = pd.factorize(table["process"])
    return np.array([names.index(name) if name in names else -1 for name in map(str, found)], np.intp)[codes]
