"""Choosing the score thresholds of the categories.

The bounded sample proposes edges, and histograms of all events decide between them.
"""

from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.quantiles import thresholds
from vhbb_decorr.statistics.transfer import positions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, members
from vhbb_decorr.templates.group_sample import GroupBinning, effective_background, region_floor
from vhbb_decorr.templates.score_ladder import Ladder, climb

_BLOCKS = 5
"""With more folds, a fold's edges are the median of those chosen on each two blocks of other folds."""
_SLICES = 40
"""Edges are tried at every 2.5% of the signal: a finer grid would follow the sample's noise."""
# A transformed score may have any range, and JSON has no infinity.
_ALL, _NONE = -1e300, 1e300


def choose_categories(
    events: Events,
    signal: str,
    settings: CategorySettings,
    cuts: FitConfig | None,
    config: FitConfig,
    transfer_order: int | None = None,
) -> Categories:
    """Thresholds for events with `score` and `fold`. Collision data and unscored events play no part.

    Without `settings.count`, loose and tight keep as much signal as the regions of `cuts` that
    `settings.like` names. Otherwise the edges maximise the Asimov significance in the binning of `config`, and the
    edges of each fold are chosen on the other folds. With a `transfer_order`, the significance is that of the
    fit with its background from data.
    """
    events = events.map(lambda table: table[table["score"].notna()])
    binning = GroupBinning.of(events, signal, config)
    if settings.background_efficiencies:
        return _at_working_points(events, binning, sorted(settings.background_efficiencies, reverse=True))
    if settings.count is None and settings.like and cuts:
        return _matched(events, binning, settings.like, cuts)
    count, search = settings.count or 2, _CrossFit(events, binning)

    wanted = {
        g: region_floor(own, count, settings.min_effective_background) for g, own in search.whole.items()
    }
    floors = dict(wanted)
    while True:
        categories = search.best(count, floors, transfer_order)
        # The floor was met on the other folds. Where the judged events fall short, ask for more.
        found = events.total(partial(_in_categories, binning, categories, count))
        short = [group for group, own in found.items() if effective_background(own).min() < wanted[group]]
        if not short:
            return categories
        floors |= {group: floors[group] * 1.15 for group in short}


def _in_categories(
    binning: GroupBinning, categories: Categories, count: int, table: pd.DataFrame
) -> dict[Any, Histogram]:
    score, fold = column(table, "score"), column(table, "fold").astype(np.intp)
    return {
        group: own.histograms(
            categories.assign(score[own.rows], group, fold[own.rows]).astype(np.intp) - 1, count
        )
        for group, own in binning.samples(table).items()
    }


def _at_working_points(events: Events, binning: GroupBinning, shares: list[float]) -> Categories:
    score, samples = column(events.sample, "score"), binning.samples(events.sample)
    grids = {group: np.unique(score[sample.rows]) for group, sample in samples.items()}

    def fill(table: pd.DataFrame) -> dict[Any, np.ndarray]:
        """The background from each point of the grid up to the next."""
        sums = {}
        for group, sample in binning.samples(table).items():
            place = np.searchsorted(grids[group][1:], column(table, "score")[sample.rows], side="right")
            sums[group] = np.bincount(place, sample.weight * (sample.process > 0), len(grids[group]))
        return sums

    edges = {group: thresholds(grids[group], sums, shares) for group, sums in events.total(fill).items()}
    return Categories({group: ((_ALL, *cuts.tolist()),) for group, cuts in edges.items()}, len(shares) + 1)


def _matched(events: Events, binning: GroupBinning, like: tuple[str, str], cuts: FitConfig) -> Categories:
    regions = [[region for region in cuts.regions if region.name.endswith(label)] for label in like]
    for label in (label for label, own in zip(like[::-1], regions[::-1], strict=True) if not own):
        raise ConfigError(
            f"{cuts.source}: tight and loose are matched to regions whose names end in '{label}', "
            "and it has none. Rename its regions, or use --categories N."
        )
    score, samples = column(events.sample, "score"), binning.samples(events.sample)
    grids = {group: np.unique(score[own.rows[own.process == 0]]) for group, own in samples.items()}

    def fill(table: pd.DataFrame) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
        """The signal from each point of the grid up to the next, and in the regions like loose and tight."""
        passed = np.array(
            [np.any([members(table, region, cuts) for region in own], axis=0) for own in regions]
        )
        sums = {}
        for group, own in binning.samples(table).items():
            rows, weight = own.rows[own.process == 0], own.weight[own.process == 0]
            place = np.searchsorted(grids[group][1:], column(table, "score")[rows], side="right")
            sums[group] = np.bincount(place, weight, len(grids[group])), passed[:, rows] @ weight
        return sums

    found = {}
    for group, (weights, kept) in events.total(fill).items():
        loose, tight = np.maximum(kept / weights.sum(), 0)
        edges = thresholds(grids[group], weights, [loose + tight, tight])
        found[group] = (tuple(np.clip(edges, _ALL, _NONE).tolist()),)
    return Categories(found)


class _CrossFit:
    """Histograms of each block of folds, in slices of the score that every set of choosing blocks can use."""

    def __init__(self, events: Events, binning: GroupBinning) -> None:
        table, samples = events.sample, binning.samples(events.sample)
        score, fold = column(table, "score"), column(table, "fold").astype(np.intp)
        folds = max(events.folds, *(fold[own.rows].max() + 1 for own in samples.values()))
        blocks = min(folds, _BLOCKS)
        self._block = np.repeat(range(blocks), list(map(len, np.array_split(range(folds), blocks))))
        # Leaving out one small fold at a time picks, among near-equal edges, the worst for that very fold.
        self._choosers = list(map(list, combinations(range(blocks), 2 if folds > _BLOCKS else blocks - 1)))
        self._edges = {
            group: [
                _candidates(score[own.rows[chosen]], own.weight[chosen], own.process[chosen] == 0)
                for chosen in (np.isin(self._block[fold[own.rows]], chooser) for chooser in self._choosers)
            ]
            for group, own in samples.items()
        }
        self._grids = {group: np.unique(np.concatenate(own)) for group, own in self._edges.items()}
        self._positions = {group: positions(region.binning) for group, region in binning.regions.items()}
        self._rows, self.whole = events.total(partial(_in_slices, binning, self._block, self._grids))

    def best(self, count: int, floors: Mapping[Any, float], order: int | None) -> Categories:
        found = []
        for index, chooser in enumerate(self._choosers):
            if (share := self._rows[chooser].sum() / self._rows.sum()) == 0:
                raise InputError(
                    "Optimised categories need scored events from two folds or more. Use k-fold."
                )
            ladders = {group: self._ladder(group, index, share) for group in self.whole}
            steps = climb(ladders, count, {group: floor * share for group, floor in floors.items()}, order)
            found.append({group: ladder.edges[steps[group][:-1]] for group, ladder in ladders.items()})

        def edges(group: Any, block: int) -> tuple[float, ...]:
            unbiased = [own[group] for own, by in zip(found, self._choosers, strict=True) if block not in by]
            return tuple(np.median(unbiased, axis=0).tolist())

        return Categories({g: tuple(edges(g, block) for block in self._block) for g in self.whole}, count)

    def _ladder(self, group: Any, index: int, share: float) -> Ladder:
        edges, grid = self._edges[group][index], self._grids[group]
        sliced = (sums.reshape(-1, len(grid), *sums.shape[1:]) for sums in self.whole[group])
        values, variances = (
            np.cumsum(sums[self._choosers[index]].sum(axis=0), axis=0)[np.searchsorted(grid, edges)]
            for sums in sliced
        )
        return Ladder(group, edges, Histogram(values / share, variances / share**2), self._positions[group])


def _in_slices(
    binning: GroupBinning, blocks: np.ndarray, grids: Mapping[Any, np.ndarray], table: pd.DataFrame
) -> tuple[np.ndarray, dict[Any, Histogram]]:
    """The rows in each block, and each group's (blocks × slices, processes, bins)."""
    score, block = column(table, "score"), blocks[column(table, "fold").astype(np.intp)]
    rows, sums = np.zeros(blocks[-1] + 1, int), {}
    for group, own in binning.samples(table).items():
        grid = grids[group]
        rows += np.bincount(block[own.rows], minlength=len(rows))
        place = block[own.rows] * len(grid) + np.searchsorted(grid, score[own.rows], side="right")
        sums[group] = own.histograms(place, len(rows) * len(grid))
    return rows, sums


def _candidates(scores: np.ndarray, weight: np.ndarray, signal: np.ndarray) -> np.ndarray:
    inner = np.empty(0)
    if weight[signal].sum() > 0:
        inner = thresholds(scores[signal], weight[signal], np.arange(1, _SLICES) / _SLICES)
    # A strong score leaves most of the background below the lowest of these, so cut that up as well.
    if weight[~signal].sum() > 0:
        low = thresholds(scores[~signal], weight[~signal], np.arange(1, 10) / 10)
        inner = np.append(inner, low[low < inner.min(initial=np.inf)])
    return np.array([_ALL, *np.unique(inner), _NONE])
