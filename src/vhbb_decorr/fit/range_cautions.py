"""Warnings about the events that a region's binning or its blinding treats otherwise than one might think."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig, shipped_blocks
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.fit.channels import listing
from vhbb_decorr.fit.figures_of_merit import fast_fit
from vhbb_decorr.fit.fit_model import FitModel
from vhbb_decorr.foundation.errors import ConfigError, FitError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bins import fit_ready
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.templates.collisions import hidden_bins
from vhbb_decorr.templates.formulas import (
    excluded,
    fit_variable,
    is_process,
    members,
    sample_weights,
    undefined,
)
from vhbb_decorr.templates.region_spectra import Spectrum

_MATTERS = 0.05
_SENSITIVE = 0.25
"""From this share of the squared binned significance, data that are shown give the signal away."""


def folded_overflow(
    table: pd.DataFrame, model: FitModel, spectra: Sequence[Spectrum], folded: float
) -> list[str]:
    """Whether cabinetry, which drops what lies beyond the binning, would find another significance."""
    config = model.config
    if _axes(config.regions) <= _axes(shipped_blocks().regions):  # whose definition folds
        return []
    weights, dropped = sample_weights(table, config), []
    for spectrum in spectra:
        events, edges = spectrum.events, spectrum.region.binning
        values = fit_variable(table, spectrum.region, config, events.rows)
        inside = (values >= edges[0]) & (values < edges[-1])
        kept = replace(
            events, rows=events.rows[inside], process=events.process[inside], bin=events.bin[inside]
        )
        dropped.append(kept.histogram(weights).values)
    try:
        other = fast_fit(model)(dropped)
    except FitError:
        return []
    if abs(folded - other) <= max(_MATTERS * folded, 0.01):
        return []
    return [
        f"Underflow and overflow are folded into the end bins, which gives {folded:.2f}σ. Stock cabinetry would "
        f"drop them and find {other:.2f}σ. Choose with fit.overflow: fold or drop."
    ]


def _axes(regions: Iterable[Region]) -> set[tuple[str, tuple[float, ...]]]:
    return {(region.variable, region.binning) for region in regions}


def undefined_values(table: pd.DataFrame, config: FitConfig, spectra: Sequence[Spectrum]) -> list[str]:
    """Events that have no value to be binned by, and values that look like a code for that."""
    simulated, left_out, piled = ~is_process(table, DATA), [], []
    missing = {(r.variable, r.binning): r for r in config.regions}
    masks = {axis: undefined(table, region, config) for axis, region in missing.items()}
    for spectrum in spectra:
        region = spectrum.region
        if (lost := masks[region.variable, region.binning]).any():
            lost = lost & members(table, region, config) & ~excluded(table, region, config)
            if count := np.count_nonzero(lost & simulated):
                share = count / (count + len(spectrum.events.rows))
                left_out.append(f"{region.name} ({count} simulated events, {share:.1%})")
            elif lost.any():  # how many is not said, for they may be blinded
                left_out.append(f"{region.name} (collision data only)")
        values = fit_variable(table, region, config, spectrum.events.rows)
        if len(below := values[values < region.binning[0]]) >= 10 and np.any(values % 1):
            distinct, counts = np.unique(below, return_counts=True)
            if counts.max() >= max(10, 0.01 * len(values)) and distinct[counts.argmax()] in (0, -1):
                piled.append(
                    f"{region.name} ({counts.max()} simulated events at {distinct[counts.argmax()]:g})"
                )
    texts = {
        "Events whose fit variable is NaN, infinite or a placeholder such as -999 are left out": left_out,
        "A value that may stand for 'not defined' is folded into the first bin. If so, filter it out": piled,
    }
    return [f"{text}: {listing(places)}." for text, places in texts.items() if places]


def signal_in_view(config: FitConfig, spectra: Sequence[Spectrum], blind: tuple[float, float]) -> list[str]:
    """Refuses control regions that would give the signal away, and warns of a window that does."""
    total = control = sidebands = 0.0
    for spectrum in spectra:
        whole = _squared_significance(spectrum.selected.values)
        total += whole
        if spectrum.region.name in config.control:
            control += whole
        else:
            shown = ~hidden_bins(spectrum.region, config, blind)
            sidebands += _squared_significance(spectrum.selected.values[:, shown])
    if control > _SENSITIVE * total:
        names = ", ".join(region.name for region in config.regions if region.name in config.control)
        raise ConfigError(
            f"fit.control_regions: {control / total:.0%} of the squared binned significance lies in {names}, so "
            "showing the data there would unblind the analysis. Take the sensitive ones off the list."
        )
    if sidebands <= _SENSITIVE * total:
        return []
    return [
        f"{sidebands / total:.0%} of the squared binned significance lies outside the window fit.blind, where "
        "collision data are shown. Widen the window."
    ]


def _squared_significance(values: np.ndarray) -> float:
    templates = fit_ready(values, 0)
    return binned_significance(templates[0], templates[1:].sum(axis=0)) ** 2
