"""The histograms of one side of a shape systematic, and the events from which their noise is measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.events import IDENTITY, is_varied_weight
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.histograms import HistogramProcessor, Source
from vhbb_decorr.templates.placing import Placed, Placement
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import Spectrum

FOLLOWED = 50_000
"""About so many events of each process are followed from table to table. Chance picks the same ones in each."""


class Filled(NamedTuple):
    """One region's (processes, bins), and for each piece the followed events' keys, cells and weights."""

    values: np.ndarray
    followed: list[tuple[np.ndarray, np.ndarray, np.ndarray]]


def fill_sources(
    events: Events,
    config: FitConfig,
    processes: Processes,
    spectra: Sequence[Spectrum],
    sources: Mapping[Source, tuple[str, bool]],
) -> dict[Source, tuple[Filled, ...]]:
    """`sources` all read one table. Each has the name of its systematic, and whether events are to be followed."""
    table = next(iter(sources)).table
    if table is not None and table not in events.variations:
        raise InputError(
            f"The systematic '{next(iter(sources.values()))[0]}' needs the variation '{table}', which the selection "
            f"did not make. Declare it in the analysis config and select again. {suggest(table, events.variations)}"
        )
    rows = np.sum([spectrum.tally.rows for spectrum in spectra], axis=0)
    shares = (FOLLOWED / np.maximum(rows, 1)).clip(max=1)
    named = {f"{name} ({index})": source for index, (source, (name, _)) in enumerate(sources.items())}
    output = events.run(_Following(config, processes.names, named, systematics=sources, shares=shares), table)
    return {
        source: tuple(
            Filled(histogram.values()[:, index].copy(), output.get(variation, {}).get(region, []))
            for region, histogram in output["histograms"].items()
        )
        for index, (variation, source) in enumerate(named.items())
    }


def entries(filled: Sequence[Filled]) -> list[sparse.csc_array]:
    """For each, (events, processes × bins): the weight that each followed event gives to each bin."""
    joined = [list(map(np.concatenate, zip(*side.followed, strict=True))) for side in filled]
    orders = [np.argsort(key, kind="stable") for key, *_ in joined]  # the pieces came in any order
    joined = [[column[order] for column in side] for side, order in zip(joined, orders, strict=True)]
    # Rows that share their numbers are told apart by their order.
    keys = [
        key + pd.Series(key).groupby(key, sort=False).cumcount().to_numpy(np.uint64) for key, *_ in joined
    ]
    codes, distinct = pd.factorize(np.concatenate(keys))
    numbers = np.split(codes, np.cumsum([len(key) for key in keys[:-1]]))
    return [
        sparse.csc_array((weights, (rows, cells)), shape=(len(distinct), filled[0].values.size))
        for rows, (_, cells, weights) in zip(numbers, joined, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class _Following(HistogramProcessor):
    """Adds, under a variation's name, each region's followed events. `shares` of each process are followed."""

    systematics: Mapping[Source, tuple[str, bool]]
    shares: np.ndarray

    def process(self, events: pd.DataFrame) -> dict[str, Any]:
        for source, (name, _) in self.systematics.items():
            _require_weights(events, source, name)
        return super().process(events)

    def details(
        self,
        events: pd.DataFrame,
        variation: str,
        placement: Placement,
        regions: list[Placed],
        weights: np.ndarray,
    ) -> dict[str, Any]:
        if not self.systematics[self.sources[variation]][1]:
            return {}
        keys = _keys(events, placement.process)
        followed = ([_followed(placed, keys, weights, self.shares)] for placed in regions)
        return {variation: dict(zip((r.name for r in self.config.regions), followed, strict=True))}


def _require_weights(table: pd.DataFrame, source: Source, name: str) -> None:
    if source.weight_column not in table:
        raise InputError(f"The events were selected without the systematic '{name}'. Select them again.")
    for column in Expression(source.weight).names if source.table and source.weight else ():
        if is_varied_weight(column) and column not in table:
            raise InputError(
                f"The systematic '{name}' reads '{column}' in the variation '{source.table}', which lacks it. "
                "Declare that weight, and select again with 'input.variations: whole'."
            )


def _keys(table: pd.DataFrame, process: np.ndarray) -> np.ndarray:
    """A hash of each row that is the same for one event in all tables."""
    identity = table[[name for name in IDENTITY if name in table]].assign(process=process)
    return pd.util.hash_pandas_object(identity, index="event" not in table).to_numpy()


def _followed(
    placed: Placed, keys: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights are scaled so that their products stand for those of all events."""
    share = shares[placed.process]
    kept = (keys[placed.rows] >> np.uint64(11)) / 2**53 < share
    rows = placed.rows[kept]
    return keys[rows], placed.cell[kept].astype(np.int32), weights[rows] / np.sqrt(share[kept])
