"""The simulated events of one group as arrays, for searches that bin them many times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.statistics.asimov import asimov_significance
from vhbb_decorr.statistics.bins import bin_index, effective_events, fit_ready
from vhbb_decorr.statistics.bootstrap import Histogram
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
    edges: tuple[float, ...]

    def subset(self, chosen: np.ndarray, scale: float) -> "GroupSample":
        """Some of the events, with their weights scaled."""
        weight = self.weight[chosen] * scale
        return replace(
            self, rows=self.rows[chosen], process=self.process[chosen], bin=self.bin[chosen], weight=weight
        )

    def floor(self, regions: int, asked: float | None) -> float:
        """The fewest effective background events that each of so many regions must hold."""
        available = effective_background(self.histograms(np.zeros_like(self.process), 1))[0]
        return asked or min(_DEFAULT_FLOOR, available / (5 * regions))

    def histograms(self, region: np.ndarray, regions: int) -> Histogram:
        """(regions, processes, bins), given each event's region."""
        shape = (regions, *self.shape)
        cell = (region * self.shape[0] + self.process) * self.shape[1] + self.bin
        sums = (np.bincount(cell, w, np.prod(shape)).reshape(shape) for w in (self.weight, self.weight**2))
        return Histogram(*sums)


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


def group_samples(table: pd.DataFrame, signal: str, config: FitConfig) -> dict[Any, GroupSample]:
    """The groups that have signal and background, binned as the regions of `config` are."""
    processes = simulated_processes(table, signal)
    process, weight = process_index(table, processes), sample_weights(table, config)
    samples = {}
    for group, member in config.grouping.split(table, len(table)).items():
        region = region_like(config, group, "", "True")
        rows = np.flatnonzero(member & (process >= 0) & has_bin(table, region, config))
        index = bin_index(fit_variable(table, region, config, rows), region.binning)
        shape = (len(processes), len(region.binning) - 1)
        sample = GroupSample(rows, process[rows], index, weight[rows], shape, region.binning)
        if min(sample.weight[sample.process == 0].sum(), sample.weight[sample.process > 0].sum()) > 0:
            samples[group] = sample
    if not samples:
        raise InputError(
            "No group of events has a positive yield of both signal and background. Check the weights."
        )
    return samples


def effective_background(regions: Histogram) -> np.ndarray:
    """The effective background events in each of (regions, processes, bins)."""
    return effective_events(*(sums[:, 1:].sum(axis=(1, 2)) for sums in regions))


def joint_significance(regions: list[np.ndarray]) -> float:
    """The Asimov significance of regions given as (processes, bins), the signal first."""
    templates = np.concatenate([fit_ready(values, 0) for values in regions], axis=1)
    return asimov_significance(templates[0], templates[1:])
