"""The simulated events of one group as arrays, for searches that bin them many times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.engine.asimov import asimov_significance
from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.statistics.bins import bin_index, effective_events, fit_ready
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import fit_variable, has_bin, sample_weights
from vhbb_decorr.templates.processes import Processes, Signals, process_index
from vhbb_decorr.templates.regions import region_like

_DEFAULT_FLOOR = 400.0
SIGNAL = 0
"""A search optimises for all signals together. This row of its histograms has them, and each other a background."""


@dataclass(frozen=True)
class GroupSample:
    """`rows` are positions in the table, and `process` is each one's row in the histograms."""

    rows: np.ndarray
    process: np.ndarray
    bin: np.ndarray
    weight: np.ndarray
    shape: tuple[int, int]

    @property
    def is_signal(self) -> np.ndarray:
        return self.process == SIGNAL

    def histograms(self, region: np.ndarray, regions: int) -> Histogram:
        """(regions, processes, bins), given each event's region."""
        cell = (region * self.shape[0] + self.process) * self.shape[1] + self.bin
        return Histogram.of(cell, self.weight, (regions, *self.shape))


@dataclass(frozen=True)
class GroupBinning:
    """The groups that have signal and background, each binned as the regions of `config` are."""

    config: FitConfig
    processes: Processes
    regions: dict[Any, Region]

    @classmethod
    def of(cls, events: Events, signals: Signals, config: FitConfig) -> "GroupBinning":
        table, config = events.sample, events.settled(config)
        regions = {g: region_like(config, g, "", "True") for g in config.grouping.split(table, len(table))}
        every = cls(config, Processes.selected(table, signals), regions)
        kept = {
            group: regions[group]
            for group, sample in every.samples(table).items()
            if min(sample.weight[sample.is_signal].sum(), sample.weight[~sample.is_signal].sum()) > 0
        }
        if not kept:
            raise InputError(
                "No group of events has a positive yield of both signal and background. Check the weights."
            )
        return replace(every, regions=kept)

    def samples(self, table: pd.DataFrame) -> dict[Any, GroupSample]:
        config, groups = self.config, self.config.grouping.split(table, len(table))
        place, weight = process_index(table, self.processes.names), sample_weights(table, config)
        process = np.maximum(place - len(self.processes.signals) + 1, SIGNAL)
        samples = {}
        for group, region in self.regions.items():
            rows = np.flatnonzero(groups.get(group, False) & (place >= 0) & has_bin(table, region, config))
            index = bin_index(fit_variable(table, region, config, rows), region.binning)
            shape = (1 + len(self.processes.backgrounds), len(region.binning) - 1)
            samples[group] = GroupSample(rows, process[rows], index, weight[rows], shape)
        return samples


def region_floor(whole: Histogram, regions: int, asked: float | None) -> float:
    """The fewest effective background events that each of so many regions of a group must hold.

    `whole` holds all of the group's events, as (anything, processes, bins).
    """
    merged = Histogram(*(sums.sum(axis=0, keepdims=True) for sums in whole))
    return asked or min(_DEFAULT_FLOOR, effective_background(merged)[0] / (5 * regions))


def effective_background(regions: Histogram) -> np.ndarray:
    """The effective background events in each of (regions, processes, bins)."""
    return effective_events(*(np.delete(sums, SIGNAL, axis=1).sum(axis=(1, 2)) for sums in regions))


def joint_significance(regions: list[np.ndarray]) -> float:
    """The Asimov significance of regions given as a search's (processes, bins)."""
    templates = np.concatenate([fit_ready(values, SIGNAL) for values in regions], axis=1)
    return asimov_significance(templates[SIGNAL], np.delete(templates, SIGNAL, axis=0))
