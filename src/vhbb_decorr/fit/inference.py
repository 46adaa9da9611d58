"""cabinetry's fits of one workspace. Each raises FitError unless it converged."""

import warnings
from dataclasses import dataclass
from typing import Any

import cabinetry
import numpy as np
from cabinetry.fit.results_containers import FitResults, LimitResults, RankingResults, ScanResults

from vhbb_decorr.fit.minimiser import guided_minuit
from vhbb_decorr.foundation.errors import FitError

_SCAN_POINTS = 21


@dataclass(frozen=True)
class Fit:
    """A model fitted to one data set, with the signal strength free."""

    pdf: Any
    data: list[float]
    results: FitResults
    significance: float

    @property
    def signal_strength(self) -> float:
        return float(self.results.bestfit[self.pdf.config.poi_index])

    @property
    def uncertainty(self) -> float | None:
        """Of the signal strength, from HESSE; None if that lies on its bound."""
        return float(self.results.uncertainty[self.pdf.config.poi_index]) or None

    @property
    def on_bound(self) -> list[str]:
        """The free parameters that ended on a bound."""
        config = self.pdf.config
        ended = (self.results.bestfit[:, None] == np.array(config.suggested_bounds())).any(axis=1)
        return [
            config.par_names[index] for index in np.flatnonzero(ended & ~np.array(config.suggested_fixed()))
        ]


def discovery(workspace: dict[str, Any], asimov: bool) -> Fit:
    """The two fits of the discovery test, to the Asimov data or to the workspace's observations."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jsonschema.RefResolver", DeprecationWarning)  # pyhf's validation
        pdf, data = cabinetry.model_utils.model_and_data(workspace, asimov=asimov)
    start, fixed, poi = pdf.config.suggested_init(), pdf.config.suggested_fixed(), pdf.config.poi_index
    with guided_minuit(pdf):
        free = cabinetry.fit.fit(pdf, data)
        start[poi], fixed[poi] = 0.0, True
        null = cabinetry.fit.fit(pdf, data, init_pars=start, fix_pars=fixed)
        if null.best_twice_nll < free.best_twice_nll - 1e-3:  # the free fit met a local minimum
            free = cabinetry.fit.fit(pdf, data, init_pars=null.bestfit.tolist())
    # cabinetry.fit.significance gives the same by way of a p-value, which underflows above 37σ.
    q0 = null.best_twice_nll - free.best_twice_nll if free.bestfit[poi] > 0 else 0
    return Fit(pdf, data, free, float(np.sqrt(max(q0, 0))))


def ranking(fit: Fit) -> RankingResults:
    """Each parameter's impact on the signal strength."""
    # cabinetry moves each parameter by its error, which pyhf refuses beyond a bound. So it is given none,
    # and the minimiser stops at the model's.
    open_bounds = [(-np.inf, np.inf)] * fit.pdf.config.npars
    with guided_minuit(fit.pdf):
        return cabinetry.fit.ranking(fit.pdf, fit.data, fit_results=fit.results, par_bounds=open_bounds)


def scan(fit: Fit) -> ScanResults:
    """The profile likelihood within 2.5 standard deviations of the best signal strength."""
    config, width = fit.pdf.config, 2.5 * _scale(fit)
    span = np.clip(
        fit.signal_strength + np.array([-width, width]), *config.suggested_bounds()[config.poi_index]
    )
    with guided_minuit(fit.pdf):
        found = cabinetry.fit.scan(
            fit.pdf, fit.data, config.poi_name, par_range=tuple(span), n_steps=_SCAN_POINTS
        )
    # cabinetry's plot draws a parabola of this width, which is zero on a bound.
    return found._replace(uncertainty=found.uncertainty or _scale(fit))


def limit(fit: Fit) -> LimitResults:
    """The 95% CLs limits. The bracket follows the fit's uncertainty, and widens until it holds them all."""
    config, scale = fit.pdf.config, _scale(fit)
    highest = config.suggested_bounds()[config.poi_index][1]
    low, high = scale / 10, max(fit.signal_strength, 0) + 6 * scale
    for _ in range(4):
        try:
            with guided_minuit(fit.pdf), np.errstate(divide="ignore", invalid="ignore"):
                return cabinetry.fit.limit(
                    fit.pdf, fit.data, bracket=(low, min(high, highest)), poi_tolerance=scale / 1000
                )
        except ValueError:  # scipy's word for a bracket without a root
            low, high = low / 10, high * 3
    raise FitError(f"CLs does not fall to 0.05 below {min(high / 3, highest):g}. Widen the POI's Bounds")


def _scale(fit: Fit) -> float:
    """The uncertainty of the signal strength, or on a bound the expected one."""
    if fit.uncertainty:
        return fit.uncertainty
    with guided_minuit(fit.pdf):
        expected = cabinetry.fit.fit(fit.pdf, cabinetry.model_utils.asimov_data(fit.pdf))
    return float(expected.uncertainty[fit.pdf.config.poi_index]) or 1.0
