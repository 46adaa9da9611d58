"""Choosing the score thresholds of the categories."""

from collections.abc import Mapping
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
from vhbb_decorr.statistics.transfer import positions, quick_q0
from vhbb_decorr.templates.formulas import column, members
from vhbb_decorr.templates.group_sample import (
    GroupSample,
    effective_background,
    group_samples,
    joint_significance,
)

_BLOCKS = 5
"""With more folds, a fold's edges are the median of those chosen on each two blocks of other folds."""
_SLICES = 40
"""Edges are tried at every 2.5% of the signal: a finer grid would follow the sample's noise."""
# A transformed score may have any range, and JSON has no infinity.
_ALL, _NONE = -1e300, 1e300


def choose_categories(
    table: pd.DataFrame,
    signal: str,
    settings: CategorySettings,
    cuts: FitConfig | None,
    config: FitConfig,
    transfer_order: int | None = None,
) -> Categories:
    """Thresholds for a table with `score` and `fold`. Collision data and unscored events play no part.

    Without `settings.count`, loose and tight keep as much signal as the regions of `cuts` that
    `settings.like` names. Otherwise the edges maximise the Asimov significance in the binning of `config`, and the
    edges of each fold are chosen on the other folds. With a `transfer_order`, the significance is that of the
    fit with its background from data.
    """
    table = table[table["score"].notna()]
    samples = group_samples(table, signal, config)
    score = column(table, "score")
    if settings.count is None and settings.like and cuts:
        return Categories({g: (_matched(table, score, s, settings.like, cuts),) for g, s in samples.items()})
    count = settings.count or 2

    fold = column(table, "fold").astype(np.intp)
    wanted = {g: s.floor(count, settings.min_effective_background) for g, s in samples.items()}
    floors = dict(wanted)
    while True:
        categories = _cross_fitted(samples, score, fold, count, floors, transfer_order)
        # The floor was met on the other folds. Where the judged events fall short, ask for more.
        short = False
        for group, sample in samples.items():
            category = categories.assign(score[sample.rows], group, fold[sample.rows]).astype(np.intp) - 1
            found = effective_background(sample.histograms(category, count)).min()
            if found < wanted[group]:
                floors[group] *= 1.15
                short = True
        if not short:
            return categories


def _matched(
    table: pd.DataFrame, score: np.ndarray, sample: GroupSample, like: tuple[str, str], cuts: FitConfig
) -> tuple[float, ...]:
    rows, weight = sample.rows[sample.process == 0], sample.weight[sample.process == 0]
    kept = []
    for label in reversed(like):
        regions = [region for region in cuts.regions if region.name.endswith(label)]
        if not regions:
            raise ConfigError(
                f"{cuts.source}: tight and loose are matched to regions whose names end in '{label}', "
                "and it has none. Rename its regions, or use --categories N."
            )
        passed = np.any([members(table, region, cuts)[rows] for region in regions], axis=0)
        kept.append(max(weight[passed].sum() / weight.sum(), 0))
    edges = thresholds(score[rows], weight, [kept[0] + kept[1], kept[0]])
    return tuple(np.clip(edges, _ALL, _NONE).tolist())


def _cross_fitted(
    samples: Mapping[Any, GroupSample],
    score: np.ndarray,
    fold: np.ndarray,
    count: int,
    floors: Mapping[Any, float],
    order: int | None,
) -> Categories:
    folds = np.concatenate([fold[sample.rows] for sample in samples.values()])
    every = range(folds.max() + 1)
    if len(every) > _BLOCKS:
        # Leaving out one small fold at a time picks, among near-equal edges, the worst for that very fold.
        blocks = np.array_split(every, _BLOCKS)
        choosers = [np.concatenate(pair) for pair in combinations(blocks, 2)]
    else:
        choosers = [np.delete(every, judged) for judged in every]
    found = []
    for chooser in choosers:
        share = np.isin(folds, chooser).mean()
        if share == 0:
            raise InputError("Optimised categories need scored events from two folds or more. Use k-fold.")
        ladders = {
            group: _Ladder(group, sample.subset(np.isin(fold[sample.rows], chooser), 1 / share), score)
            for group, sample in samples.items()
        }
        steps = _climb(ladders, count, {group: floor * share for group, floor in floors.items()}, order)
        found.append({group: ladder.edges[steps[group][:-1]] for group, ladder in ladders.items()})

    def edges(group: Any, judged: int) -> tuple[float, ...]:
        unbiased = [own[group] for own, chooser in zip(found, choosers, strict=True) if judged not in chooser]
        return tuple(np.median(unbiased, axis=0).tolist())

    return Categories({group: tuple(edges(group, judged) for judged in every) for group in samples}, count)


class _Ladder:
    """One group's histograms, summed up to each candidate edge. Steps index those edges."""

    def __init__(self, group: Any, sample: GroupSample, score: np.ndarray) -> None:
        self.group, self.position = group, positions(sample.edges)
        scores, signal = score[sample.rows], sample.process == 0
        inner = np.empty(0)
        if sample.weight[signal].sum() > 0:
            inner = thresholds(scores[signal], sample.weight[signal], np.arange(1, _SLICES) / _SLICES)
        # A strong score leaves most of the background below the lowest of these, so cut that up as well.
        if sample.weight[~signal].sum() > 0:
            low = thresholds(scores[~signal], sample.weight[~signal], np.arange(1, 10) / 10)
            inner = np.append(inner, low[low < inner.min(initial=np.inf)])
        self.edges = np.array([_ALL, *np.unique(inner), _NONE])
        slices = sample.histograms(np.searchsorted(self.edges, scores, side="right"), len(self.edges))
        self._below = Histogram(*(np.cumsum(sums, axis=0) for sums in slices))

    def between(self, steps: list[int]) -> Histogram:
        return Histogram(*(np.diff(sums[steps], axis=0) for sums in self._below))

    def allows(self, steps: list[int], floor: float) -> bool:
        return bool(effective_background(self.between(steps)).min() >= floor)

    def start(self, count: int, floor: float) -> list[int]:
        """From the top down, categories that double in signal; failing that, the narrowest allowed."""
        top = len(self.edges) - 1
        for unit in (top / (2**count - 1), 0):
            steps = [top]
            for rank in range(count - 1):
                below = range(steps[0] - max(round(unit * 2**rank), 1), 0, -1)
                steps.insert(0, next((step for step in below if self.allows([step, steps[0]], floor)), 0))
            if self.allows([0, *steps], floor):
                return [0, *steps]
        available = effective_background(self.between([0, top]))[0]
        where = "" if self.group is None else f" of group {self.group}"
        raise InputError(
            f"The events{where} cannot be cut into {count} categories with enough background in "
            f"each: the folds that choose the edges hold {available:.0f} effective events and need "
            f"{floor:.0f} a category. Ask for fewer categories, lower categories.min_effective_background, "
            "or simulate more background."
        )


def _climb(
    ladders: Mapping[Any, _Ladder], count: int, floors: Mapping[Any, float], order: int | None
) -> dict[Any, list[int]]:
    """Move one edge at a time to its best place, until none moves."""

    def significance(steps: Mapping[Any, list[int]]) -> float:
        parts = {group: ladders[group].between(own).values for group, own in steps.items()}
        if order is None:
            return joint_significance([region for own in parts.values() for region in own])
        # What `pooled` adds comes from the inclusive spectrum, so the same edges are best for it.
        return sum(
            quick_q0(own[:, 0], own[:, 1:].sum(axis=1), ladders[g].position, order)
            for g, own in parts.items()
        )

    steps = {group: ladder.start(count, floors[group]) for group, ladder in ladders.items()}
    best, moved = significance(steps), True
    while moved:
        moved = False
        for group, ladder in ladders.items():
            for edge in range(count - 1, 0, -1):
                before, after = steps[group][:edge], steps[group][edge + 1 :]
                for step in range(before[-1] + 1, after[0]):
                    trial = {**steps, group: [*before, step, *after]}
                    if ladder.allows(trial[group], floors[group]) and (found := significance(trial)) > best:
                        steps, best, moved = trial, found, True
    return steps
