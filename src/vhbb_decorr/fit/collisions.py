"""Collision data in the regions. The fit sees no data but what passes through here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vhbb_decorr.events import DATA
from vhbb_decorr.fit.spectra import place
from vhbb_decorr.regions.columns import column, is_process
from vhbb_decorr.regions.config import FitConfig
from vhbb_decorr.regions.templates import BLIND_VARIABLE, hidden


@dataclass(frozen=True)
class Collisions:
    """Counts in each region's bins: NaN in those that the blind window touches."""

    counts: list[np.ndarray]
    blinded: bool


def count_collisions(
    table: pd.DataFrame, config: FitConfig, blind: tuple[float, float] | None
) -> Collisions | None:
    """The data outside the `blind` window, or None if there are none."""
    data = table[is_process(table, DATA)]
    if blind is not None:
        data = data[~np.any([hidden(data, region, config, blind) for region in config.regions], axis=0)]
    if data.empty:
        return None
    counts = [events.histogram(column(data, "weight")).values[0] for events in place(data, config, (DATA,))]
    if blind is not None:
        for region, values in zip(config.regions, counts, strict=True):
            edges = np.array([-np.inf, *region.binning[1:-1], np.inf])
            touched = (edges[:-1] < blind[1]) & (edges[1:] > blind[0])
            # In another variable every bin lacks its events in the window, so none compares with simulation.
            in_mass = region.variable == BLIND_VARIABLE or BLIND_VARIABLE not in table
            values[touched | (not in_mass)] = np.nan
    return Collisions(counts, blind is not None)
