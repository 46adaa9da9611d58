"""Warnings about the events that a region's binning or its blinding treats otherwise than one might think."""

from collections.abc import Iterable, Sequence

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig, shipped_blocks
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.fit.figures_of_merit import quick_fit, region_significance
from vhbb_decorr.fit.model.channels import listing
from vhbb_decorr.fit.model.fit_model import FitModel
from vhbb_decorr.foundation.errors import ConfigError, FitError
from vhbb_decorr.templates.collisions import hidden_bins
from vhbb_decorr.templates.region_spectra import CODES, Spectrum

_MATTERS = 0.05
_SENSITIVE = 0.25
"""From this share of the squared binned significance, data that are shown give the signal away."""
_MISSED = 0.9
"""A window that leaves this share in view is in the wrong place, or in the wrong units."""


def folded_overflow(model: FitModel, spectra: Sequence[Spectrum], folded: float) -> list[str]:
    """Whether cabinetry, which drops what lies beyond the binning, would find another significance."""
    config = model.config
    if _axes(config.regions) <= _axes(shipped_blocks().regions):  # whose definition folds
        return []
    try:
        other = quick_fit(model)([spectrum.tally.within for spectrum in spectra])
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


def undefined_values(spectra: Sequence[Spectrum]) -> list[str]:
    """Events that have no value to be binned by, and values that look like a code for that."""
    left_out, piled = [], []
    for spectrum in spectra:
        name, tally = spectrum.region.name, spectrum.tally
        if tally.lost:
            left_out.append(
                f"{name} ({tally.lost} simulated events, {tally.lost / (tally.lost + tally.rows.sum()):.1%})"
            )
        elif tally.lost_data:  # how many is not said, for they may be blinded
            left_out.append(f"{name} (collision data only)")
        if tally.fractional and tally.coded.max() >= max(10, 0.01 * tally.rows.sum()):
            piled.append(f"{name} ({tally.coded.max()} simulated events at {CODES[tally.coded.argmax()]})")
    texts = {
        "Events whose fit variable is NaN, infinite or a placeholder such as -999 are left out": left_out,
        "A value that may stand for 'not defined' is folded into the first bin. If so, filter it out": piled,
    }
    return [f"{text}: {listing(places)}." for text, places in texts.items() if places]


def signal_in_view(config: FitConfig, spectra: Sequence[Spectrum], blind: tuple[float, float]) -> list[str]:
    """Refuses control regions and windows that would give the signal away, and warns of a narrow window."""
    squares = {spectrum.region.name: region_significance(spectrum) ** 2 for spectrum in spectra}
    total, control = sum(squares.values()), sum(squares.get(name, 0) for name in config.control)
    sidebands = sideband_significance(config, spectra, blind) ** 2
    if control > _SENSITIVE * total:
        names = ", ".join(region.name for region in config.regions if region.name in config.control)
        raise ConfigError(
            f"fit.control_regions: {control / total:.0%} of the squared binned significance lies in {names}, so "
            "showing the data there would unblind the analysis. Take the sensitive ones off the list."
        )
    if sidebands <= _SENSITIVE * total:
        return []
    share = f"{sidebands / total:.0%} of the squared binned significance lies outside the window fit.blind"
    if sidebands > _MISSED * total:
        raise ConfigError(
            f"{share}, {blind[0]:g} to {blind[1]:g} in '{config.mass}', so showing the data there would unblind "
            "the analysis. Put the window on the signal, in the units of the files."
        )
    return [f"{share}, where collision data are shown. Widen the window."]


def sideband_significance(
    config: FitConfig, spectra: Sequence[Spectrum], blind: tuple[float, float]
) -> float:
    """The binned significance of the signal's tails outside the window."""
    blinded = [spectrum for spectrum in spectra if spectrum.region.name not in config.control]
    return float(
        np.linalg.norm([region_significance(s, ~hidden_bins(s.region, config, blind)) for s in blinded])
    )
