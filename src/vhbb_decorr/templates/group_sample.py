"""The simulated events of one group as arrays, for searches that bin them many times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.statistics.asimov import asimov_significance
from vhbb_decorr.statistics.bins import bin_index, effective_events, fit_ready
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import fit_variable, has_bin, sample_weights
from vhbb_decorr.templates.regions import region_like

_DEFAULT_FLOOR = 400.0


@dataclass(frozen=True)
class GroupSample:
    """`rows` are positions in the table. Process 0 is the signal."""

    rows: np.ndarray
    process: np.ndarray
    bin: np.ndarray
    weight: np.ndarray
    shape: tuple[int, int]

    def histograms(self, region: np.ndarray, regions: int) -> Histogram:
        """(regions, processes, bins), given each event's region."""
        cell = (region * self.shape[0] + self.process) * self.shape[1] + self.bin
        return Histogram.of(cell, self.weight, (regions, *self.shape))


@dataclass(frozen=True)
class GroupBinning:
    """The groups that have signal and background, each binned as the regions of `config` are."""

    config: FitConfig
    processes: list[str]
    regions: dict[Any, Region]

    @classmethod
    def of(cls, events: Events, signal: str, config: FitConfig) -> "GroupBinning":
        table, config = events.sample, events.settled(config)
        regions = {g: region_like(config, g, "", "True") for g in config.grouping.split(table, len(table))}
        every = cls(config, simulated_processes(table, signal), regions)
        kept = {
            group: regions[group]
            for group, own in every.samples(table).items()
            if min(own.weight[own.process == 0].sum(), own.weight[own.process > 0].sum()) > 0
        }
        if not kept:
            raise InputError(
                "No group of events has a positive yield of both signal and background. Check the weights."
            )
        return replace(every, regions=kept)

    def samples(self, table: pd.DataFrame) -> dict[Any, GroupSample]:
        config, groups = self.config, self.config.grouping.split(table, len(table))
        process, weight = process_index(table, self.processes), sample_weights(table, config)
        samples = {}
        for group, region in self.regions.items():
            rows = np.flatnonzero(groups.get(group, False) & (process >= 0) & has_bin(table, region, config))
            index = bin_index(fit_variable(table, region, config, rows), region.binning)
            shape = (len(self.processes), len(region.binning) - 1)
            samples[group] = GroupSample(rows, process[rows], index, weight[rows], shape)
        return samples


def region_floor(whole: Histogram, regions: int, asked: float | None) -> float:
    """The fewest effective background events that each of so many regions of a group must hold.

    `whole` holds all of the group's events, as (anything, processes, bins).
    """
    merged = Histogram(*(sums.sum(axis=0, keepdims=True) for sums in whole))
    return asked or min(_DEFAULT_FLOOR, effective_background(merged)[0] / (5 * regions))


def simulated_processes(table: pd.DataFrame, signal: str, need_background: bool = True) -> list[str]:
    """The signal, then the backgrounds by name."""
    found = {str(name) for name in table["process"].unique()} - {DATA}
    if signal not in found:
        raise InputError(
            f"No event of the signal process '{signal}' was selected. Check its name and the cutflow. "
            + (suggest(signal, found) if found else "")
        )
    if len(found) == 1 and need_background:
        raise InputError(
            "No simulated background event was selected. Check the fileset and the cutflow. Without one, only "
            "'--background data' can be fitted, with a saved model and the categories that it has."
        )
    return [signal, *sorted(found - {signal})]


def process_index(table: pd.DataFrame, processes: list[str]) -> np.ndarray:
    """Each row's place in `processes`, or -1."""
    codes, names = pd.factorize(table["process"])
    places = [processes.index(name) if name in processes else -1 for name in map(str, names)]
    return np.array(places, np.intp)[codes]


def effective_background(regions: Histogram) -> np.ndarray:
    """The effective background events in each of (regions, processes, bins)."""
    return effective_events(*(sums[:, 1:].sum(axis=(1, 2)) for sums in regions))


def joint_significance(regions: list[np.ndarray]) -> float:
    """The Asimov significance of regions given as (processes, bins), the signal first."""
    templates = np.concatenate([fit_ready(values, 0) for values in regions], axis=1)
    return asimov_significance(templates[0], templates[1:])
