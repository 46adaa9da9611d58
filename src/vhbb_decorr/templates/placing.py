"""The region and the bin of each row of a table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.statistics.bins import bin_index
from vhbb_decorr.templates.formulas import (
    by_sample_filters,
    column,
    evaluate,
    excluded,
    has_bin,
    members,
    set_apart,
    undefined,
)
from vhbb_decorr.templates.processes import process_index


@dataclass(frozen=True)
class Placed:
    """Some of a table's events in one region: their rows, processes, bins and values."""

    rows: np.ndarray
    process: np.ndarray
    bin: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    @property
    def cell(self) -> np.ndarray:
        return self.process * self.shape[1] + self.bin

    def where(self, kept: np.ndarray) -> "Placed":
        return Placed(self.rows[kept], self.process[kept], self.bin[kept], self.values[kept], self.shape)


class Placement:
    """The rows of `processes` in the regions of `config`."""

    def __init__(self, table: pd.DataFrame, config: FitConfig, processes: tuple[str, ...]) -> None:
        self._table, self._config, self._count = table, config, len(processes)
        self.process = process_index(table, processes)
        self._axes: dict[tuple[Any, ...], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def selected(self, exclusive: bool = True) -> list[Placed]:
        """For each region. If `exclusive`, only a sample's own Filter may put an event in two."""
        table, config = self._table, self._config
        # The category -1 marks an event of a group for which the classifier has no network. It is in no region.
        wanted = (self.process >= 0) & (column(table, "category") >= 0 if "category" in table else True)
        if config.needs_score and "score" in table and np.isnan(column(table, "score")[wanted]).any():
            raise InputError(
                "Some events have no score. Drop the training events and reweight the rest to fit."
            )
        filtered = [sample.name for sample in config.blocks.samples if sample.filter and not sample.data]
        single = ~table["process"].isin(filtered).to_numpy() & exclusive
        owner, placed = np.full(len(table), -1), []
        for index, region in enumerate(config.regions):
            inside = self._binned(region, members(table, region, config))
            if (other := owner[inside.rows[single[inside.rows]]].max(initial=-1)) >= 0:
                raise ConfigError(
                    f"{config.source}: the regions '{config.regions[other].name}' and '{region.name}' share "
                    "events, which the fit would count twice. Make their Filters exclusive."
                )
            owner[inside.rows] = index
            placed.append(inside)
        return placed

    def inclusive(self, region: Region, groups: Any) -> Placed:
        """The events of these groups that the region would take if it had no filter, less those set apart."""
        among = np.any([self.groups[group] for group in groups if group in self.groups], axis=0)
        if self._config.keeps_shape(region):
            among = among & ~self._apart
        return self._binned(region, among & self._in_sample)

    def lost(self, region: Region) -> np.ndarray:
        """The rows, of any process, that pass the region's filter and have no value to be binned by."""
        if not (lost := self._axis(region)[2]).any():
            return lost
        return (
            lost & members(self._table, region, self._config) & ~excluded(self._table, region, self._config)
        )

    @cached_property
    def groups(self) -> dict[Any, np.ndarray]:
        return self._config.grouping.split(self._table, len(self._table))

    @cached_property
    def _in_sample(self) -> np.ndarray:
        return by_sample_filters(self._table, self._config, np.ones(len(self._table), bool))

    @cached_property
    def _apart(self) -> np.ndarray:
        return set_apart(self._table, self._config)

    def _axis(self, region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value, whether it has a bin, and whether it is undefined."""
        if (key := (region.variable, region.binning)) not in self._axes:
            values = evaluate(region.variable, self._table, self._config.source).astype(
                np.float64, copy=False
            )
            missing = undefined(self._table, region, self._config)
            taken = has_bin(self._table, region, self._config, missing) & (self.process >= 0)
            self._axes[key] = values, taken, missing
        return self._axes[key]

    def _binned(self, region: Region, inside: np.ndarray) -> Placed:
        values, taken, _ = self._axis(region)
        rows = np.flatnonzero(inside & taken & ~excluded(self._table, region, self._config))
        shape = (self._count, len(region.binning) - 1)
        return Placed(rows, self.process[rows], bin_index(values[rows], region.binning), values[rows], shape)
