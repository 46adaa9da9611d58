"""Collision data in the regions. The fit sees no data but what passes through here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, is_process
from vhbb_decorr.templates.placing import Placement


@dataclass(frozen=True)
class Collisions:
    """Counts in each region's bins: NaN in those that the blind window touches."""

    counts: list[np.ndarray]
    blinded: bool


def hidden(table: pd.DataFrame, config: FitConfig, blind: tuple[float, float]) -> np.ndarray:
    """Which rows are collision data that are not known to lie outside the window."""
    is_data = is_process(table, DATA)
    if config.mass is None or config.mass not in table:
        return is_data
    mass = column(table, config.mass)
    return is_data & ~((mass < blind[0]) | (mass >= blind[1]))


def hidden_bins(region: Region, config: FitConfig, blind: tuple[float, float]) -> np.ndarray:
    """Which of the region's bins the window touches."""
    edges = np.array([-np.inf, *region.binning[1:-1], np.inf] if config.folds else region.binning)
    touched = (edges[:-1] < blind[1]) & (edges[1:] > blind[0])
    # In another variable every bin lacks its events in the window, so none compares with simulation.
    return (touched | (region.variable != config.mass)) & (region.name not in config.control)


def count_collisions(
    events: Events, config: FitConfig, blind: tuple[float, float] | None
) -> Collisions | None:
    """The data outside the `blind` window and in control regions; None if no collision data were selected."""
    if not is_process(events.sample, DATA).any():
        return None

    def fill(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        placed = Placement(table, config, (DATA,)).selected()
        return tuple(own.histogram(column(table, "weight")).values[0] for own in placed)

    counts = list(events.total(fill))
    if blind is not None:
        for region, values in zip(config.regions, counts, strict=True):
            values[hidden_bins(region, config, blind)] = np.nan
    return Collisions(counts, blind is not None)
