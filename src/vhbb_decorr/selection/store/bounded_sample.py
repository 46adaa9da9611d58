"""A random sample of the event table, of bounded size, that no chunking or order can change."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.foundation.events import DATA, IDENTITY, is_varied_weight
from vhbb_decorr.model.identity import draws
from vhbb_decorr.selection.store.event_store import Parts, joined
from vhbb_decorr.selection.store.parts import keys_of

_SEED = 2**63 + 1  # beyond those of a training, so that the sample is independent of the scores' draws
_FEWEST = 100
"""Every group of every dataset keeps about so many events, if it has them, so that none is overlooked."""

Shares = Mapping[tuple[str, Any], float]
"""For each dataset and group, the chance that an event is in the sample."""


class _Stratum(NamedTuple):
    process: str
    rows: int
    squares: float


@dataclass(frozen=True)
class Census:
    """How many events there are in each group of each dataset, and in each part."""

    grouping: Grouping
    strata: Mapping[tuple[str, Any], _Stratum]
    parts: Mapping[str, tuple[str, int]]
    """Each part's dataset and rows."""

    @classmethod
    def of(cls, parts: Parts, grouping: Grouping) -> "Census":
        strata: dict[tuple[str, Any], _Stratum] = {}
        sizes = {}
        columns = {"dataset", "process", "weight", grouping.column or "weight"}
        for name, table in zip(parts.names(), parts.each(None, columns), strict=True):
            dataset, process = (table[key][0].as_py() if len(table) else "" for key in ("dataset", "process"))
            sizes[name], weight = (dataset, len(table)), table["weight"].to_numpy().astype(float)
            for group, member in grouping.split(table, len(table)).items() if len(table) else ():
                _, rows, squares = strata.get((dataset, group), (process, 0, 0.0))
                weights = weight[member]
                strata[dataset, group] = _Stratum(
                    process, rows + len(weights), squares + float(weights @ weights)
                )
        return cls(grouping, strata, sizes)

    @property
    def groups(self) -> list[Any]:
        """By rising value."""
        return sorted({group for _, group in self.strata}) if self.grouping.column else [None]

    @property
    def simulated(self) -> int:
        return sum(stratum.rows for stratum in self.strata.values() if stratum.process != DATA)

    def of_simulation(self, signal: str, most: float) -> Shares:
        """Signal and background get half each, unless one has fewer. Collision data have no say."""
        signals = {key: stratum for key, stratum in self.strata.items() if stratum.process == signal}
        others = {
            key: stratum for key, stratum in self.strata.items() if stratum.process not in (signal, DATA)
        }
        sizes = [sum(stratum.rows for stratum in strata.values()) for strata in (signals, others)]
        return _shares(signals, max(most / 2, most - sizes[1])) | _shares(
            others, max(most / 2, most - sizes[0])
        )

    def of_data(self, most: float) -> Shares:
        return _shares(
            {key: stratum for key, stratum in self.strata.items() if stratum.process == DATA}, most
        )

    def completed(self, columns: Collection[str] | None) -> Collection[str] | None:
        """With the columns that are always read. None stands for all."""
        return columns and {*columns, "dataset", "process", "weight", *IDENTITY, self.grouping.column or ""}

    def draw(self, parts: Parts, shares: Shares, columns: Collection[str] | None = None) -> pd.DataFrame:
        """The sample, in the table's order, with weights that make it stand for all events of its strata."""
        tables = parts.each(None, self.completed(columns), located=not columns)
        return joined(self._thinned(table, shares) for table in tables).to_pandas(use_threads=False)

    def _thinned(self, table: pa.Table, shares: Shares) -> pa.Table:
        share = np.zeros(len(table))
        for group, member in self.grouping.split(table, len(table)).items() if len(table) else ():
            share[member] = shares.get((table["dataset"][0].as_py(), group), 0)
        if (share == 1).all():
            return table
        kept = draws(keys_of(table), _SEED)[0] < share
        table = table.filter(kept)
        for place, name in enumerate(table.column_names):
            if name == "weight" or is_varied_weight(name):
                scaled = table[name].to_numpy() / share[kept]
                table = table.set_column(place, name, pa.array(scaled).cast(table[name].type, safe=False))
        return table


def _shares(strata: Mapping[tuple[str, Any], _Stratum], most: float) -> dict[tuple[str, Any], float]:
    """In proportion to a stratum's typical weight, which keeps the most effective events."""
    rows = np.array([stratum.rows for stratum in strata.values()])
    if rows.sum() <= most:
        return dict.fromkeys(strata, 1.0)
    typical = np.sqrt([stratum.squares / stratum.rows for stratum in strata.values()])
    typical /= typical.max() or 1

    def shares(exponent: float) -> np.ndarray:
        return np.maximum(10**exponent * typical, _FEWEST / rows).clip(max=1)

    low, high = -12.0, 30.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if shares(middle) @ rows <= most else (low, middle)
    # Rounded, so that the order in which the weights were summed does not show.
    return {key: float(f"{share:.3g}") for key, share in zip(strata, shares(low), strict=True)}
