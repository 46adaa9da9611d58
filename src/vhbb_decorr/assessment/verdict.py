"""How far each region's background is sculpted, with errors, and the verdict on a classifier."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.efficiency import efficiency_against_mass
from vhbb_decorr.statistics.flatness import Flatness, flatness
from vhbb_decorr.statistics.spurious import SpuriousSignal, spurious_signal
from vhbb_decorr.templates.formulas import column, fit_variable, sample_weights
from vhbb_decorr.templates.region_spectra import Spectrum, background

# Two tests in each of two regions: at these levels an independent score fails about 3 times in 100.
_CHANCE = 0.01
_SIGMAS = 3
_TOO_FEW = 25


@dataclass(frozen=True)
class Sculpting:
    """One region's background beside the inclusive one."""

    flatness: Flatness
    spurious: SpuriousSignal
    effective_background: float

    def level(self, sculpted_below: float) -> str:
        """`sculpted`, `residual`, `flat`, or `unknown` if there are too few events to tell."""
        distorted = self.flatness.p_value < _CHANCE
        if self.effective_background < _TOO_FEW:
            return "unknown"
        if distorted and self.flatness.inverse_jsd < sculpted_below:
            return "sculpted"
        if not distorted and self.flatness.noise_floor < sculpted_below:
            return "unknown"
        faking = abs(self.spurious.value) > _SIGMAS * self.spurious.error + 1e-6
        return "residual" if distorted or faking else "flat"


def measure_sculpting(spectrum: Spectrum, replicas: int, rng: np.random.Generator) -> Sculpting:
    """Compare the region's total background with the inclusive one."""
    region, inclusive = background(spectrum.selected), background(spectrum.inclusive)
    return Sculpting(
        flatness(region, inclusive, replicas, rng),
        spurious_signal(spectrum.selected.values[0], region, inclusive, replicas, rng),
        float(effective_events(region.values.sum(), region.variances.sum())),
    )


def sculpting_entry(regions: Mapping[str, Sculpting]) -> dict[str, Any]:
    """The measurements as they stand in the results."""
    return {
        "inverse_jsd_error": {name: found.flatness.error for name, found in regions.items()},
        "inverse_jsd_floor": {name: found.flatness.noise_floor for name, found in regions.items()},
        "spurious_signal": {name: asdict(found.spurious) for name, found in regions.items()},
        "effective_background": {name: found.effective_background for name, found in regions.items()},
    }


def efficiency_curves(
    table: pd.DataFrame, config: FitConfig, spectrum: Spectrum, working_points: Sequence[float]
) -> dict[str, Any]:
    """Background efficiency against the region's variable, among all events of its group."""
    events, region = spectrum.inclusive_events, spectrum.region
    curves = efficiency_against_mass(
        column(table, "score")[events.rows],
        fit_variable(table, region, config, events.rows),
        sample_weights(table, config)[events.rows],
        events.process == 0,
        region.binning,
        working_points,
    )
    axis = {"group": spectrum.group, "variable": region.variable, "edges": region.binning}
    return axis | {"curves": [asdict(curve) for curve in curves]}


_VERDICTS = {
    "sculpted": "The background is SCULPTED: the score's selection changes its mass shape strongly",
    "unknown": "There is too little simulated background to tell whether the mass shape is kept",
    "residual": "The background keeps its mass shape nearly, but the distortion is more than chance explains",
    "flat": "The background keeps its mass shape, as far as this sample can tell",
}


def verdict(tight: Mapping[str, Sculpting], settings: FitSettings) -> dict[str, str] | None:
    """The worst level among the tight regions, with a sentence and the figures behind it."""
    if not tight:
        return None
    levels = {found.level(settings.sculpted_below) for found in tight.values()}
    worst = next(level for level in _VERDICTS if level in levels)
    details = " ".join(_describe(name, found) for name, found in tight.items())
    return {"level": worst, "text": f"{_VERDICTS[worst]}. {details}"}


def _describe(name: str, found: Sculpting) -> str:
    shape, spurious = found.flatness, found.spurious
    if not np.isfinite([shape.inverse_jsd, shape.noise_floor]).all():
        return f"{name}: 1/JSD is not defined."
    text = (
        f"{name}: 1/JSD = {shape.inverse_jsd:.0f} (an independent score would give {shape.noise_floor:.0f})"
    )
    if np.isfinite([spurious.value, spurious.error]).all():
        text += f", spurious signal {spurious.value:.2f} ± {spurious.error:.2f} times the expected signal"
    return text + "."
