"""Closure: the signal that a fit with its background from data finds in the simulated background alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.fit.transfer_model import Panel, TransferModel, cells
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bins import bin_index
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.partition import stacked
from vhbb_decorr.templates.region_spectra import Spectrum


@dataclass(frozen=True)
class Closure:
    """In units of the expected signal. NaN where the fit has no solution."""

    value: float = np.nan
    error: float = np.nan
    """From the simulation's size and the noise of a fitted transform."""
    fit_error: float = np.nan
    """The fit's statistical error on μ at the expected yields."""

    @property
    def bound(self) -> float:
        """How large the bias may be, in units of `fit_error`."""
        return (abs(self.value) + self.error) / self.fit_error

    def entry(self) -> dict[str, float]:
        return vars(self) | {"bound": self.bound}


def closure(
    panels: Sequence[Panel],
    order: int = 1,
    spectrum_order: int | None = None,
    noise: float = 1.0,
    known: Sequence[int] = (),
) -> Closure:
    """Over all panels at once. `noise` is the variance with a transform's, as a multiple of the sample's own.

    `known` are the places of the templates that have no free factor.
    """
    if not panels:
        return Closure()
    model = TransferModel(panels, order, spectrum_order, known)
    try:
        best = model.fit(model.simulated)
        asimov = model.asimov()
    except FitError:
        return Closure()
    fit_error, response = model.response(asimov)[0], model.response(np.append(0, asimov[1:]))[1]
    if np.isnan(fit_error):
        return Closure()
    variances = []
    for panel, terms in zip(panels, model.terms, strict=True):
        # A cell's own squared weights would make one that fluctuates down look surer than it is.
        squares = panel.background.variances
        variances.append(np.outer(squares.sum(axis=1) / squares.sum(), squares.sum(axis=0)))
        # The spectrum is this sample's own, so a change that all categories share moves nothing.
        response[terms.cells] -= np.average(response[terms.cells], axis=0, weights=terms.flat)
    error = np.sqrt(response**2 @ cells(variances) * noise)
    return Closure(float(best[0]), float(error), fit_error)


def panel_of_events(
    category: np.ndarray, mass: np.ndarray, weights: np.ndarray, is_signal: np.ndarray, edges: ArrayLike
) -> Panel:
    """One group's events, in categories that count from 0."""
    shape = (int(category.max()) + 1, np.size(edges) - 1)
    cell = category.astype(np.intp) * shape[1] + bin_index(mass, edges)
    signal, background = (Histogram.of(cell, weights * side, shape) for side in (is_signal, ~is_signal))
    return Panel.of(signal.values[None], background, edges)


def panels_of_spectra(
    families: Sequence[Sequence[Spectrum]], processes: Sequence[str], kept: Sequence[str]
) -> list[Panel]:
    """A panel for each family that has background to estimate. The `kept` processes stay templates."""
    is_template = np.array([index == 0 or name in kept for index, name in enumerate(processes)])
    panels = []
    for spectra in families:
        values, variances = stacked(spectra)
        estimated = Histogram(values[~is_template].sum(axis=0), variances[~is_template].sum(axis=0))
        if (estimated.values > 0).any():
            panels.append(Panel.of(values[is_template], estimated, spectra[0].region.binning))
    return panels
