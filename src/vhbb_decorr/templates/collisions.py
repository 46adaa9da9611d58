"""Collision data in the regions. The fit sees no data but what passes through here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.expressions import Expression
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
    low, high = _image(region.variable, config.mass, blind)
    return (edges[:-1] < high) & (edges[1:] > low) & (region.name not in config.control)


def _image(variable: str, mass: str | None, blind: tuple[float, float]) -> tuple[float, float]:
    """The values of a variable, such as `mass / 1000`, that events in the window can have."""
    formula = Expression(variable)
    if mass and formula.names == {mass} and np.isfinite(blind).all():
        values = formula.evaluate({mass: np.linspace(*blind, 1001)}).astype(float)
        if np.isfinite(values).all() and values.min() < values.max():
            return values.min(), values.max()
    # In another variable every bin lacks its events in the window, so none compares with simulation.
    return -np.inf, np.inf


def count_collisions(
    events: Events, config: FitConfig, blind: tuple[float, float] | None
) -> Collisions | None:
    """The data outside the `blind` window and in control regions; None if no collision data were selected."""
    if not is_process(events.sample, DATA).any():
        return None

    def fill(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        placed = Placement(table, config, (DATA,)).selected()
        weights = column(table, "weight")
        shown = weights if blind is None else weights * ~hidden(table, config, blind)
        return tuple(
            own.histogram(weights if region.name in config.control else shown).values[0]
            for region, own in zip(config.regions, placed, strict=True)
        )

    counts = list(events.total(fill))
    if blind is not None:
        for region, values in zip(config.regions, counts, strict=True):
            values[hidden_bins(region, config, blind)] = np.nan
    return Collisions(counts, blind is not None)
