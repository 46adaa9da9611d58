"""Bayesian optimisation of the cut-based regions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from vhbb_decorr.config.cut_search_settings import CutVariable
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.templates.cut_layout import Axis, Layout, Values
from vhbb_decorr.templates.formulas import column
from vhbb_decorr.templates.group_sample import effective_background, group_samples, joint_significance
from vhbb_decorr.templates.regions import region_like

_TRIALS_PER_CUT = 80


def optimise_cuts(
    table: pd.DataFrame,
    signal: str,
    base: FitConfig,
    variables: Mapping[str, CutVariable],
    count: int = 2,
    seed: int = 0,
    min_effective_background: float | None = None,
) -> tuple[FitConfig, dict[str, list[float]]]:
    """The `count` regions for each group with the highest Asimov significance, and their cuts' values.

    All groups share the values, which are named `NAME_splits` and `NAME_limits`. The search is optuna's
    tree-structured Parzen estimator. `base` gives binning and model.
    """
    if count < 2:
        raise ConfigError(f"Optimised cuts need two regions or more, not {count}.")
    if not variables:
        raise ConfigError(
            "Nothing says what to cut on. Name the columns and their ranges in the config, as in "
            "'cut_search: {pt: [200, 600], tau21: [0.1, 0.8]}'."
        )
    samples = group_samples(table, signal, base)
    columns = {
        group: {name: column(table, name)[sample.rows] for name in variables}
        for group, sample in samples.items()
    }
    pooled = {name: np.concatenate([own[name] for own in columns.values()]) for name in variables}
    is_signal = np.concatenate([sample.process == 0 for sample in samples.values()])
    for name, values in pooled.items():
        if not np.isfinite(values).all():
            raise InputError(f"cut_search: '{name}' is missing in some events. Fill it under input.columns.")
    rises = {name: values[is_signal].mean() > values[~is_signal].mean() for name, values in pooled.items()}
    layout = Layout.of(variables, count, rises)
    floors = {group: sample.floor(count, min_effective_background) for group, sample in samples.items()}
    spaces = {
        f"{axis.name}{index}": _space(axis) for axis, cuts in layout.parameters for index in range(cuts)
    }
    trials = _TRIALS_PER_CUT * len(spaces)

    def judge(values: Values) -> float:
        regions, margin = [], np.inf
        for group, sample in samples.items():
            found = sample.histograms(layout.assign(columns[group], values), 2 * layout.slices)
            regions += list(found.values[:count])
            margin = min(margin, effective_background(found)[:count].min() / floors[group] - 1)
        # Below the floor, a negative value that rises towards it leads the search back.
        return margin if margin < 0 else joint_significance(regions)

    with _quiet(), progress("Optimising cuts", trials) as advance:
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=trials // 8, multivariate=True)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        guess = layout.even_guess(pooled).items()
        study.enqueue_trial({k: round(v) if isinstance(spaces[k], IntDistribution) else v for k, v in guess})
        for _ in range(trials):
            trial = study.ask(spaces)
            study.tell(trial, judge(layout.values(trial.params)))
            advance(1)
    if study.best_value < 0:
        raise InputError(
            f"No cuts were found that leave {min(floors.values()):.0f} effective background events in each "
            f"of {count} regions. Check the ranges and their units in cut_search, lower "
            "categories.min_effective_background, or simulate more background."
        )
    best = layout.values(study.best_params)
    regions = [region_like(base, group, *pair) for group in samples for pair in layout.filters(best)]
    named = {
        f"{axis.name}_{'splits' if axis is layout.sliced else 'limits'}": best[axis.column]
        for axis, _ in layout.parameters
    }
    return base.with_regions(regions), named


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
