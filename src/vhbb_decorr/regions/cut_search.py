"""Bayesian optimisation of the cut-based regions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import optuna
import pandas as pd

from vhbb_decorr.errors import ConfigError, InputError
from vhbb_decorr.progress import progress
from vhbb_decorr.regions.categories import region_like
from vhbb_decorr.regions.columns import column
from vhbb_decorr.regions.config import FitConfig, load_fit_config
from vhbb_decorr.regions.sample import effective_background, group_samples, joint_significance
from vhbb_decorr.regions.settings import CategorySettings

_DR_RANGE = (0.5, 5.0)
_LOWEST_SPLIT = 150
_TRIALS_PER_REGION = 100


def optimise_cuts(
    table: pd.DataFrame,
    signal: str,
    regions_per_jet_count: int = 2,
    seed: int = 0,
    *,
    min_effective_background: float = CategorySettings().min_effective_background,
    base: FitConfig | None = None,
) -> tuple[FitConfig, dict[str, list[float]]]:
    """The cuts with the highest Asimov significance, and their values as `met_splits` and `dr_limits`.

    The regions are slices in MET, each with an upper limit on ΔR, and all jet counts share the values.
    Two regions are the paper's, with the split between 150 and 250 GeV; more may split up to 400 GeV.
    The search is optuna's tree-structured Parzen estimator. `base` gives the binning and the model.
    """
    count = regions_per_jet_count
    if count < 2:
        raise ConfigError(f"Optimised cuts need two regions or more for each jet count, not {count}.")
    base = base or load_fit_config("cuts_paper")
    samples = group_samples(table, signal, base)
    kinematics = {
        g: (column(table, "met")[s.rows], column(table, "dr_bb")[s.rows]) for g, s in samples.items()
    }
    highest_split = 250 if count == 2 else 400

    def objective(trial: optuna.Trial) -> float:
        for index in range(count - 1):
            trial.suggest_int(f"met{index}", _LOWEST_SPLIT, highest_split)
        for index in range(count):
            trial.suggest_float(f"dr{index}", *_DR_RANGE, log=True)
        splits, limits = _values(trial.params, count)
        regions, fewest = [], np.inf
        for group, (met, dr) in kinematics.items():
            region = np.searchsorted(splits, met)
            found = samples[group].histograms(
                np.where(dr < np.take(limits, region), region, count), count + 1
            )
            regions += list(found.values[:count])
            fewest = min(fewest, effective_background(found)[:count].min())
        # Below the floor, a negative value that rises towards it leads the search back.
        shortfall = fewest / min_effective_background - 1
        return shortfall if shortfall < 0 else joint_significance(regions)

    trials = _TRIALS_PER_REGION * count
    with _quiet(), progress("Optimising cuts", trials) as advance:
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=10 * count, multivariate=True)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        study.enqueue_trial(_first_guess(column(table, "met"), count, highest_split))
        study.optimize(objective, trials, callbacks=[lambda *_: advance(1)])
    if study.best_value < 0:
        raise InputError(
            f"No cuts were found that leave {min_effective_background:g} effective background events in each "
            f"of {count} regions a jet count. Lower categories.min_effective_background, or simulate more."
        )

    splits, limits = _values(study.best_params, count)
    labels = ["low_met", "high_met"] if count == 2 else [f"met{index + 1}" for index in range(count)]
    conditions = [
        " & ".join(
            [f"(met > {split:g})" for split in splits[:index][-1:]]
            + [f"(met <= {split:g})" for split in splits[index:][:1]]
            + [f"(dr_bb < {limits[index]:g})"]
        )
        for index in range(count)
    ]
    regions = [
        region_like(base, group, *pair) for group in samples for pair in zip(labels, conditions, strict=True)
    ]
    return base.with_regions(regions), {"met_splits": splits, "dr_limits": limits}


def _values(parameters: Mapping[str, float], count: int) -> tuple[list[float], list[float]]:
    """Rounded before they are judged, so that the written config is the one that was judged."""
    splits = sorted(float(parameters[f"met{index}"]) for index in range(count - 1))
    return splits, [round(parameters[f"dr{index}"], 2) for index in range(count)]


def _first_guess(met: np.ndarray, count: int, highest_split: int) -> dict[str, float]:
    """Equal slices with no cut on ΔR, which meet the floor if anything does."""
    splits = np.clip(np.quantile(met, np.arange(1, count) / count), _LOWEST_SPLIT, highest_split)
    guess: dict[str, float] = {f"met{index}": round(split) for index, split in enumerate(splits)}
    return guess | {f"dr{index}": _DR_RANGE[1] for index in range(count)}


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)
