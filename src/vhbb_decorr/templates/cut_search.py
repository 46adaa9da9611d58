"""Bayesian optimisation of the cut-based regions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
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
from vhbb_decorr.templates.cut_layout import Axis, Layout, Values
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, set_apart
from vhbb_decorr.templates.group_sample import (
    GroupBinning,
    GroupSample,
    effective_background,
    joint_significance,
    region_floor,
)
from vhbb_decorr.templates.regions import region_like

_TRIALS_PER_CUT = 80
_FINALISTS = 20
_MISSING = -1e300
_Columns = Mapping[Any, Mapping[str, np.ndarray]]


def optimise_cuts(
    events: Events,
    signal: str,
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
    binning, names = GroupBinning.of(events, signal, base), tuple(variables)
    samples, columns = _gathered(binning, names, events.sample)
    pooled = {name: np.concatenate([own[name] for own in columns.values()]) for name in variables}
    is_signal = np.concatenate([sample.process == 0 for sample in samples.values()])
    # By rank, which a placeholder such as -999 does not outweigh.
    rises = {name: rankdata(own)[is_signal].mean() > (len(own) + 1) / 2 for name, own in pooled.items()}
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
    floors = {group: region_floor(own, count, min_effective_background) for group, own in whole.items()}
    # A thinned sample cannot meet the floor of all events. It keeps its usual one, against its own noise.
    sampled = {
        group: min(
            floors[group], max(region_floor(own, count, None), floors[group] * _share(own, whole[group]))
        )
        for group, own in _whole(samples).items()
    }
    spaces = {
        f"{axis.name}{index}": _space(axis) for axis, cuts in layout.parameters for index in range(cuts)
    }
    trials = _TRIALS_PER_CUT * len(spaces)

    def judge(found: Mapping[Any, Histogram], least: Mapping[Any, float]) -> float:
        margin = min(effective_background(own)[:count].min() / least[g] - 1 for g, own in found.items())
        # Below the floor, a negative value that rises towards it leads the search back.
        return (
            margin
            if margin < 0
            else joint_significance([r for own in found.values() for r in own.values[:count]])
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
    return samples, {group: {name: whole[name][own.rows] for name in names} for group, own in samples.items()}


def _whole(samples: Mapping[Any, GroupSample]) -> dict[Any, Histogram]:
    return {group: own.histograms(np.zeros_like(own.process), 1) for group, own in samples.items()}


def _share(part: Histogram, whole: Histogram) -> float:
    return float(effective_background(part)[0] / effective_background(whole)[0])


def _in_cells(
    layout: Layout, values: Values, samples: Mapping[Any, GroupSample], columns: _Columns
) -> dict[Any, Histogram]:
    return {
        g: own.histograms(layout.assign(columns[g], values), 2 * layout.slices) for g, own in samples.items()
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
