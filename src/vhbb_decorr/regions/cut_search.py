"""Bayesian optimisation of the cut-based regions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import optuna
import pandas as pd

from vhbb_decorr.errors import ConfigError, InputError
from vhbb_decorr.progress import progress
from vhbb_decorr.regions.categories import region_like
from vhbb_decorr.regions.columns import column
from vhbb_decorr.regions.config import FitConfig, load_fit_config
from vhbb_decorr.regions.sample import effective_background, group_samples, joint_significance

_DR_RANGE = (0.5, 5.0)
_TRIALS_PER_CUT = 80


def optimise_cuts(
    table: pd.DataFrame,
    signal: str,
    regions_per_jet_count: int = 2,
    seed: int = 0,
    *,
    min_effective_background: float | None = None,
    base: FitConfig | None = None,
) -> tuple[FitConfig, dict[str, list[float]]]:
    """The cuts with the highest Asimov significance, and their values as `met_splits` and `dr_limits`.

    Each slice in MET has a limit on ΔR, and all jet counts share the values. Two regions are the paper's:
    two slices, split between 150 and 250 GeV, without the events above their limits. With more regions
    those events have regions of their own, as a classifier's lowest category has, and a split may reach
    400 GeV. The search is optuna's tree-structured Parzen estimator. `base` gives binning and model.
    """
    if regions_per_jet_count < 2:
        raise ConfigError(f"Optimised cuts need two regions or more, not {regions_per_jet_count}.")
    layout, base = _Layout(regions_per_jet_count), base or load_fit_config("cuts_paper")
    samples = group_samples(table, signal, base)
    met, dr = column(table, "met"), column(table, "dr_bb")
    kinematics = {group: (met[sample.rows], dr[sample.rows]) for group, sample in samples.items()}
    floors = {
        group: sample.floor(layout.count, min_effective_background) for group, sample in samples.items()
    }

    def objective(trial: optuna.Trial) -> float:
        for index in range(layout.slices - 1):
            trial.suggest_int(f"met{index}", *layout.split_range)
        for index in range(layout.slices):
            trial.suggest_float(f"dr{index}", *_DR_RANGE, log=True)
        cuts, regions, margin = layout.cuts(trial.params), [], np.inf
        for group, sample in samples.items():
            found = sample.histograms(layout.assign(*kinematics[group], *cuts), 2 * layout.slices)
            regions += list(found.values[: layout.count])
            margin = min(margin, effective_background(found)[: layout.count].min() / floors[group] - 1)
        # Below the floor, a negative value that rises towards it leads the search back.
        return margin if margin < 0 else joint_significance(regions)

    trials = _TRIALS_PER_CUT * (2 * layout.slices - 1)
    with _quiet(), progress("Optimising cuts", trials) as advance:
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=trials // 8, multivariate=True)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        study.enqueue_trial(layout.even_guess(*map(np.concatenate, zip(*kinematics.values(), strict=True))))
        study.optimize(objective, trials, callbacks=[lambda *_: advance(1)])
    if study.best_value < 0:
        raise InputError(
            f"No cuts were found that leave {min(floors.values()):.0f} effective background events in each "
            f"of {layout.count} regions a jet count. Lower categories.min_effective_background, or simulate "
            "more background."
        )

    splits, limits = layout.cuts(study.best_params)
    regions = [
        region_like(base, group, *pair) for group in samples for pair in layout.filters(splits, limits)
    ]
    return base.with_regions(regions), {"met_splits": splits, "dr_limits": limits}


@dataclass(frozen=True)
class _Layout:
    """Cells below each slice's ΔR limit, then those above it. The first `count` cells are regions."""

    count: int

    @property
    def slices(self) -> int:
        return max(2, (self.count + 1) // 2)

    @property
    def split_range(self) -> tuple[int, int]:
        return 150, 250 if self.count == 2 else 400

    def cuts(self, parameters: Mapping[str, float]) -> tuple[list[float], list[float]]:
        """Rounded before they are judged, so that the written config is the one that was judged."""
        splits = sorted(float(parameters[f"met{index}"]) for index in range(self.slices - 1))
        return splits, [round(parameters[f"dr{index}"], 2) for index in range(self.slices)]

    def assign(self, met: np.ndarray, dr: np.ndarray, splits: list[float], limits: list[float]) -> np.ndarray:
        index = np.searchsorted(splits, met)
        return index + self.slices * (dr >= np.take(limits, index))

    def filters(self, splits: list[float], limits: list[float]) -> Iterator[tuple[str, str]]:
        """Each region's label and condition."""
        for index, limit in enumerate(limits):
            met = [f"(met > {split:g})" for split in splits[:index][-1:]]
            met += [f"(met <= {split:g})" for split in splits[index:][:1]]
            label = ("low_met", "high_met")[index] if self.slices == 2 else f"met{index + 1}"
            if index + self.slices < self.count:
                yield f"{label}_high_dr", " & ".join([*met, f"(dr_bb >= {limit:g})"])
                label += "_low_dr"
            yield label, " & ".join([*met, f"(dr_bb < {limit:g})"])

    def even_guess(self, met: np.ndarray, dr: np.ndarray) -> dict[str, float]:
        """Regions of like size, which are the likeliest to meet the floor."""
        splits = np.clip(np.quantile(met, np.arange(1, self.slices) / self.slices), *self.split_range)
        guess: dict[str, float] = {f"met{index}": round(split) for index, split in enumerate(splits)}
        for index in range(self.slices):
            inside = dr[np.searchsorted(splits, met) == index]
            halved = index + self.slices < self.count and len(inside)
            guess[f"dr{index}"] = float(np.clip(np.median(inside) if halved else np.inf, *_DR_RANGE))
        return guess


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(verbosity)
