"""Collision data in the regions. The fit sees no data but what passes through here."""

from dataclasses import dataclass

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import is_process
from vhbb_decorr.templates.histograms import NOMINAL, HistogramProcessor


@dataclass(frozen=True)
class Collisions:
    """Counts in each region's bins: NaN in those that the blind window touches."""

    counts: list[np.ndarray]
    blinded: bool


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
    output = events.run(HistogramProcessor(config, (DATA,), blind=blind, exclusive=True))
    counts = [histogram[DATA, NOMINAL, :].values().copy() for histogram in output["histograms"].values()]
    if blind is not None:
        for region, values in zip(config.regions, counts, strict=True):
            values[hidden_bins(region, config, blind)] = np.nan
    return Collisions(counts, blind is not None)
