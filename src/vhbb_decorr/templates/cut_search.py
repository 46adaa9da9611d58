"""The search for the best cut-based regions: how cuts divide the events, and their Bayesian optimisation."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from scipy.stats import rankdata

from vhbb_decorr.config.cut_search_settings import CutVariable
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, set_apart
from vhbb_decorr.templates.group_sample import (
    GroupBinning,
    GroupSample,
    effective_background,
    joint_significance,
    region_floor,
)
from vhbb_decorr.templates.processes import Signals
from vhbb_decorr.templates.regions import region_like

Values = dict[str, list[float]]
"""For each column: the edges between its slices, or its limit in each slice."""


@dataclass(frozen=True)
class Axis:
    """A column with all that its settings leave open decided."""

    column: str
    name: str
    low: float
    high: float
    digits: int
    log: bool
    keep: str
    has_gaps: bool

    def side(self, comparison: str, cut: float) -> str:
        """The condition as a filter. A missing value lies below every cut, as -999 would."""
        if self.has_gaps and comparison in ("<", "<="):
            return f"(~({self.column} {'>=' if comparison == '<' else '>'} {cut:.12g}))"
        return f"({self.column} {comparison} {cut:.12g})"


@dataclass(frozen=True)
class Layout:
    """Slices in one column, each with a limit on every other column.

    The cells are the events that pass each slice's limits, then those that fail them. The first `count`
    cells are regions, so two regions in two slices leave the failing events out.
    """

    count: int
    sliced: Axis | None
    limited: tuple[Axis, ...]

    @classmethod
    def of(
        cls,
        variables: Mapping[str, CutVariable],
        count: int,
        rises: Mapping[str, bool],
        gaps: Collection[str],
    ) -> "Layout":
        """`rises` tells for each column whether the signal lies higher than the background, and those in `gaps`
        are missing in some events."""
        slicing = [name for name, variable in variables.items() if variable.keep == "slices"]
        if len(slicing) > 1:
            raise ConfigError(
                f"cut_search: only one column can have 'keep: slices', not {', '.join(slicing)}."
            )
        slicing = slicing or [*variables][: count > 2]
        axes = {}
        for name, variable in variables.items():
            low, high = (count == 2 and variable.range_for_two) or variable.range
            digits = 3 - math.floor(math.log10(high - low)) if variable.digits is None else variable.digits
            keep = variable.keep or ("above" if rises[name] else "below")
            axes[name] = Axis(
                name, variable.name or name, low, high, digits, variable.log, keep, name in gaps
            )
        return cls(count, axes.pop(slicing[0]) if slicing else None, tuple(axes.values()))

    @property
    def slices(self) -> int:
        if self.sliced is None:
            return 1
        return max(2, (self.count + 1) // 2) if self.limited else self.count

    @property
    def parameters(self) -> list[tuple[Axis, int]]:
        """Each axis with its number of cuts."""
        sliced = [(self.sliced, self.slices - 1)] if self.sliced else []
        return [*sliced, *((axis, self.slices) for axis in self.limited)]

    def values(self, trial: Mapping[str, float]) -> Values:
        """Rounded before they are judged, so that the written config is the one that was judged."""
        found = {
            axis.column: [float(round(trial[f"{axis.name}{index}"], axis.digits)) for index in range(count)]
            for axis, count in self.parameters
        }
        return found | ({self.sliced.column: sorted(found[self.sliced.column])} if self.sliced else {})

    def assign(self, columns: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
        index = self._slice(columns, values)
        fails = np.zeros(len(index), bool)
        for axis in self.limited:
            above = columns[axis.column] >= np.take(values[axis.column], index)
            fails |= above if axis.keep == "below" else ~above
        return index + self.slices * fails

    def _slice(self, columns: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
        if self.sliced is None:
            return np.zeros(len(next(iter(columns.values()))), np.intp)
        return np.searchsorted(values[self.sliced.column], columns[self.sliced.column])

    def filters(self, values: Values) -> Iterator[tuple[str, str]]:
        """Each region's label and condition."""
        for index in range(self.slices):
            words, inside = [], []
            if self.sliced:
                name, edges = self.sliced.name, values[self.sliced.column]
                inside += [self.sliced.side(">", edge) for edge in edges[:index][-1:]]
                inside += [self.sliced.side("<=", edge) for edge in edges[index:][:1]]
                words.append(f"{('low', 'high')[index]}_{name}" if self.slices == 2 else f"{name}{index + 1}")
            passing, failing = (
                [
                    axis.side("<" if (axis.keep == "below") == side else ">=", values[axis.column][index])
                    for axis in self.limited
                ]
                for side in (True, False)
            )
            if index + self.slices < self.count:
                failed = failing[0] if len(failing) == 1 else f"({' | '.join(failing)})"
                yield "_".join([*words, self._side(False)]), " & ".join([*inside, failed])
                words.append(self._side(True))
            yield "_".join(words), " & ".join([*inside, *passing])

    def _side(self, passes: bool) -> str:
        if len(self.limited) > 1:
            return "pass" if passes else "fail"
        (axis,) = self.limited
        return f"{'low' if (axis.keep == 'below') == passes else 'high'}_{axis.name}"

    def even_guess(self, columns: Mapping[str, np.ndarray]) -> dict[str, float]:
        """Regions of like size, which are the likeliest to meet the floor."""
        guess: dict[str, float] = {}
        edges: Values = {}
        if axis := self.sliced:
            found = np.quantile(columns[axis.column], np.arange(1, self.slices) / self.slices)
            edges[axis.column] = np.clip(found, axis.low, axis.high).tolist()
            guess |= {f"{axis.name}{index}": edge for index, edge in enumerate(edges[axis.column])}
        place, kept = self._slice(columns, edges), 0.5 ** (1 / max(len(self.limited), 1))
        for axis in self.limited:
            for index in range(self.slices):
                inside, below = columns[axis.column][place == index], axis.keep == "below"
                limit = np.inf if below else -np.inf
                if index + self.slices < self.count and len(inside):
                    limit = np.quantile(inside, kept if below else 1 - kept)
                guess[f"{axis.name}{index}"] = float(np.clip(limit, axis.low, axis.high))
        return guess


_TRIALS_PER_CUT = 80
_FINALISTS = 20
_MISSING = -1e300
_Columns = Mapping[Any, Mapping[str, np.ndarray]]


def optimise_cuts(
    events: Events,
    signals: Signals,
    base: FitConfig,
    variables: Mapping[str, CutVariable],
    count: int = 2,
    seed: int = 0,
    min_effective_background: float | None = None,
) -> tuple[FitConfig, dict[str, list[float]]]:
    """The `count` regions for each group with the highest Asimov significance, and their cuts' values.

    All groups share the values, which are named `NAME_splits` and `NAME_limits`. The search is optuna's
    tree-structured Parzen estimator on the bounded sample, and histograms of all events decide between its
    best trials. `base` gives binning and model, and its control regions stay as they are.
    """
    if count < 2:
        raise ConfigError(f"Optimised cuts need two regions or more, not {count}.")
    if not variables:
        raise ConfigError(
            "Nothing says what to cut on. Name the columns and their ranges in the config, as in "
            "'cut_search: {pt: [200, 600], tau21: [0.1, 0.8]}'."
        )
    if base.apart:
        events = events.map(lambda table: table[~set_apart(table, base)])
    binning, names = GroupBinning.of(events, signals, base), tuple(variables)
    samples, columns = _gathered(binning, names, events.sample)
    pooled = {name: np.concatenate([arrays[name] for arrays in columns.values()]) for name in variables}
    is_signal = np.concatenate([sample.is_signal for sample in samples.values()])
    # By rank, which a placeholder such as -999 does not outweigh.
    rises = {name: rankdata(x)[is_signal].mean() > (len(x) + 1) / 2 for name, x in pooled.items()}
    layout = Layout.of(variables, count, rises, [name for name in names if (pooled[name] == _MISSING).any()])

    def config_of(values: Values) -> FitConfig:
        outside = "".join(f" & ~({region.filter})" for region in base.apart)
        regions = [
            region_like(base, group, label, condition + outside)
            for group in samples
            for label, condition in layout.filters(values)
        ]
        return base.with_regions([*regions, *base.apart])

    guess = layout.even_guess(pooled)
    try:
        config_of(layout.values(guess))
    except ConfigError as error:
        raise ConfigError(
            f"The optimised cuts replace the regions and keep the rest of this config. {error} Take Regions out "
            "of its blocks, or name a config without them as fit.baseline."
        ) from None
    whole = events.total(lambda table: _whole(binning.samples(table)))
    floors = {group: region_floor(sums, count, min_effective_background) for group, sums in whole.items()}
    # A thinned sample cannot meet the floor of all events. It keeps its usual one, against its sums noise.
    sampled = {
        group: min(
            floors[group], max(region_floor(sums, count, None), floors[group] * _share(sums, whole[group]))
        )
        for group, sums in _whole(samples).items()
    }
    spaces = {
        f"{axis.name}{index}": _space(axis) for axis, cuts in layout.parameters for index in range(cuts)
    }
    trials = _TRIALS_PER_CUT * len(spaces)

    def judge(found: Mapping[Any, Histogram], least: Mapping[Any, float]) -> float:
        margin = min(effective_background(sums)[:count].min() / least[g] - 1 for g, sums in found.items())
        # Below the floor, a negative value that rises towards it leads the search back.
        return (
            margin
            if margin < 0
            else joint_significance([r for sums in found.values() for r in sums.values[:count]])
        )

    with _quiet(), progress("Optimising cuts", trials) as advance:
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=trials // 8, multivariate=True)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        study.enqueue_trial(
            {k: round(v) if isinstance(spaces[k], IntDistribution) else v for k, v in guess.items()}
        )
        for _ in range(trials):
            trial = study.ask(spaces)
            study.tell(
                trial, judge(_in_cells(layout, layout.values(trial.params), samples, columns), sampled)
            )
            advance(1)
    ranked = sorted(study.get_trials(deepcopy=False), key=lambda trial: -trial.values[0])
    finalists = [layout.values(trial.params) for trial in ranked[:_FINALISTS]]

    def fill(table: pd.DataFrame) -> tuple[dict[Any, Histogram], ...]:
        gathered = _gathered(binning, names, table)
        return tuple(_in_cells(layout, values, *gathered) for values in finalists)

    judged = [judge(found, floors) for found in events.total(fill)]
    if max(judged) < 0:
        raise InputError(
            f"No cuts were found that leave {min(floors.values()):.0f} effective background events in each "
            f"of {count} regions. Check the ranges and their units in cut_search, lower "
            "categories.min_effective_background, or simulate more background."
        )
    best = finalists[int(np.argmax(judged))]
    named = {
        f"{axis.name}_{'splits' if axis is layout.sliced else 'limits'}": best[axis.column]
        for axis, _ in layout.parameters
    }
    return config_of(best), named


def _gathered(
    binning: GroupBinning, names: Sequence[str], table: pd.DataFrame
) -> tuple[dict[Any, GroupSample], _Columns]:
    samples = binning.samples(table)
    whole = {
        name: np.nan_to_num(column(table, name).astype(float), nan=_MISSING, neginf=_MISSING)
        for name in names
    }
    return samples, {
        group: {name: whole[name][sample.rows] for name in names} for group, sample in samples.items()
    }


def _whole(samples: Mapping[Any, GroupSample]) -> dict[Any, Histogram]:
    return {group: sample.histograms(np.zeros_like(sample.process), 1) for group, sample in samples.items()}


def _share(part: Histogram, whole: Histogram) -> float:
    return float(effective_background(part)[0] / effective_background(whole)[0])


def _in_cells(
    layout: Layout, values: Values, samples: Mapping[Any, GroupSample], columns: _Columns
) -> dict[Any, Histogram]:
    return {
        g: sample.histograms(layout.assign(columns[g], values), 2 * layout.slices)
        for g, sample in samples.items()
    }


def _space(axis: Axis) -> BaseDistribution:
    if axis.digits <= 0 and float(axis.low).is_integer() and float(axis.high).is_integer():
        return IntDistribution(int(axis.low), int(axis.high), log=axis.log)
    return FloatDistribution(axis.low, axis.high, log=axis.log)


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)
