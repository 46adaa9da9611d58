"""The backgrounds that a fit from data must not take into its spectrum, because they peak as a signal does."""

import numpy as np
import pandas as pd

from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.fit_config import FitConfig, shipped_blocks
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.formulas import column, sample_weights
from vhbb_decorr.templates.processes import Processes


def with_peaks_kept(
    sample: pd.DataFrame, config: FitConfig, processes: Processes, settings: FitSettings
) -> tuple[FitSettings, list[str]]:
    """The settings with those added to `keep_templates`, and a note that says so.

    The closure covers a background at its simulated size only. So one that is narrow keeps its template if its
    size is open: it has a NormFactor of the user's, or it lies under the signal and is not declared as known.
    """
    backgrounds = processes.backgrounds
    for name in settings.keep_templates:
        if name not in backgrounds:
            raise ConfigError(
                f"fit.keep_templates: '{name}' is not a selected background. {suggest(name, backgrounds)}"
            )
    if settings.background == SIMULATION or config.mass is None or config.mass not in sample:
        return settings, []
    mass, weight = column(sample, config.mass), np.abs(sample_weights(sample, config))

    def quartiles(*names: str) -> np.ndarray:
        rows = sample["process"].isin(names).to_numpy() & np.isfinite(mass) & (weight > 0)
        if not rows.any():
            return np.full(3, np.nan)
        return np.quantile(mass[rows], [0.25, 0.5, 0.75], weights=weight[rows], method="inverted_cdf")

    shipped = {factor.name for factor in shipped_blocks().norm_factors}
    written = [factor for factor in config.blocks.norm_factors if factor.name not in shipped]
    freed = {name for factor in written for name in factor.samples or ()}
    signal, peaks = quartiles(*processes.signals), []
    for name in (
        name for name in backgrounds if name not in (*settings.keep_templates, *settings.fixed_normalisations)
    ):
        (low, middle, high), others = quartiles(name), quartiles(*(set(backgrounds) - {name}))
        is_under_signal = abs(middle - signal[1]) < np.ptp(signal) and high - low < 2 * np.ptp(signal)
        if high - low < np.ptp(others) / 2 and (name in freed or is_under_signal):
            peaks.append(name)
    kept = (*settings.keep_templates, *peaks)
    notes = [
        f"{name} peaks in the mass and its size is open, so it keeps its template while the rest of the background "
        "comes from data. If its size is known, list it under fit.fixed_normalisations."
        for name in peaks
    ]
    if idle := [f.name for f in written if f.samples and set(f.samples) <= set(backgrounds) - set(kept)]:
        notes.append(
            f"The NormFactors {', '.join(idle)} have no effect here: their samples are estimated from data."
        )
    return settings.model_copy(update={"keep_templates": kept}), notes
