"""cabinetry's fits of one workspace. Each raises FitError unless it converged."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cabinetry
import numpy as np
from cabinetry.fit.results_containers import FitResults, LimitResults, RankingResults, ScanResults

from vhbb_decorr.fit.covariance import covariance, degeneracy
from vhbb_decorr.fit.likelihood import Likelihood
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
    likelihood: Likelihood

    @property
    def signal_strength(self) -> float:
        return float(self.results.bestfit[self.pdf.config.poi_index])

    @property
    def uncertainty(self) -> float | None:
        """Of the signal strength, from the curvature; None if that lies on its bound or is undetermined."""
        return self.error(self.pdf.config.poi_index)

    def error(self, index: int) -> float | None:
        """A parameter's error; None if it is fixed, on a bound or undetermined."""
        return None if self._degeneracy[0][index] else float(self.results.uncertainty[index]) or None

    @property
    def undetermined(self) -> list[str]:
        """The free factors whose effect the others can reproduce."""
        return [self.results.labels[index] for index in np.flatnonzero(self._degeneracy[0])]

    @property
    def is_determined(self) -> bool:
        """Whether the signal strength is."""
        return not self._degeneracy[0][self.pdf.config.poi_index]

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.pdf.config.nmaindata - self._degeneracy[1])

    @property
    def covariance(self) -> np.ndarray:
        return self.results.corr_mat * np.outer(self.results.uncertainty, self.results.uncertainty)

    @cached_property
    def fixed(self) -> np.ndarray:
        return np.array(self.pdf.config.suggested_fixed(), bool)

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array(self.pdf.config.suggested_bounds(), float)

    @cached_property
    def _degeneracy(self) -> tuple[np.ndarray, int]:
        return degeneracy(self.likelihood, np.array(self.data), self.results.bestfit, self.fixed)

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Which parameters belong to modifiers of these types."""
        config, chosen = self.pdf.config, np.zeros(self.pdf.config.npars, bool)
        for name in (name for name, kind in config.modifiers if kind in kinds):
            chosen[config.par_slice(name)] = True
        return chosen

    @property
    def mc_statistical(self) -> np.ndarray:
        """Which parameters stand for the simulation's statistical error in a bin."""
        return self.of_kind("staterror") | [label.startswith("mcstat_") for label in self.results.labels]

    @property
    def systematic(self) -> np.ndarray:
        """Which parameters are systematics, with a constraint of 0 ± 1."""
        return self.of_kind("normsys", "histosys") & ~self.mc_statistical

    @property
    def on_bound(self) -> list[str]:
        """The free parameters that ended on a bound."""
        ended = (self.results.bestfit[:, None] == self.bounds).any(axis=1)
        return [self.results.labels[index] for index in np.flatnonzero(ended & ~self.fixed)]


def discovery(workspace: dict[str, Any], asimov: bool) -> Fit:
    """The two fits of the discovery test, to the Asimov data or to the workspace's observations."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jsonschema.RefResolver", DeprecationWarning)  # pyhf's validation
        pdf, data = cabinetry.model_utils.model_and_data(workspace, asimov=asimov)
    return fit_to(pdf, data, Likelihood.of(pdf))


def fit_to(pdf: Any, data: list[float], likelihood: Likelihood) -> Fit:
    """The discovery test on any data. A signal strength that is fixed has no significance."""
    start, fixed, poi = pdf.config.suggested_init(), pdf.config.suggested_fixed(), pdf.config.poi_index
    with guided_minuit(pdf, likelihood):
        free = cabinetry.fit.fit(pdf, data)
        if fixed[poi]:
            return Fit(pdf, data, free, 0.0, likelihood)
        start[poi], fixed[poi] = 0.0, True
        null = cabinetry.fit.fit(pdf, data, init_pars=start, fix_pars=fixed)
        if null.best_twice_nll < free.best_twice_nll - 1e-3:  # the free fit met a local minimum
            free = cabinetry.fit.fit(pdf, data, init_pars=null.bestfit.tolist())
    # cabinetry.fit.significance gives the same by way of a p-value, which underflows above 37σ.
    q0 = null.best_twice_nll - free.best_twice_nll if free.bestfit[poi] > 0 else 0
    return Fit(pdf, data, free, float(np.sqrt(max(q0, 0))), likelihood)


def asimov_data(fit: Fit, signal_strength: float) -> list[float]:
    """The model's expectation before the fit, with this much signal."""
    return cabinetry.model_utils.asimov_data(fit.pdf, poi_value=signal_strength)


def ranking(fit: Fit) -> RankingResults:
    """Each parameter's impact on the signal strength."""
    # cabinetry moves each parameter by its error, which pyhf refuses beyond a bound. So it is given none,
    # and the minimiser stops at the model's.
    open_bounds = [(-np.inf, np.inf)] * fit.pdf.config.npars
    with guided_minuit(fit.pdf, fit.likelihood):
        return cabinetry.fit.ranking(fit.pdf, fit.data, fit_results=fit.results, par_bounds=open_bounds)


def scan(fit: Fit) -> ScanResults:
    """The profile likelihood within 2.5 standard deviations of the best signal strength."""
    config, width = fit.pdf.config, 2.5 * _scale(fit)
    span = np.clip(
        fit.signal_strength + np.array([-width, width]), *config.suggested_bounds()[config.poi_index]
    )
    with guided_minuit(fit.pdf, fit.likelihood):
        found = cabinetry.fit.scan(
            fit.pdf, fit.data, config.poi_name, par_range=tuple(span), n_steps=_SCAN_POINTS
        )
    # cabinetry's plot draws a parabola of this width, which is zero on a bound.
    return found._replace(uncertainty=found.uncertainty or _scale(fit))


def limit(fit: Fit, data: list[float] | None = None) -> LimitResults:
    """The 95% CLs limits, on `data` or the fitted ones. The bracket widens until it holds them all."""
    config, scale = fit.pdf.config, _scale(fit)
    highest, poi = config.suggested_bounds()[config.poi_index][1], config.poi_index
    # A strong signal's own fluctuations make its error far larger than the limit.
    nothing = np.where(np.arange(config.npars) == poi, 0, config.suggested_init())
    finest = covariance(fit.likelihood, np.array(asimov_data(fit, 0.0)), nothing, ~fit.fixed)[poi, poi] ** 0.5
    finest = min(finest or scale, scale)
    low, high = finest / 10, (0 if data else max(fit.signal_strength, 0)) + 6 * scale
    for _ in range(4):
        try:
            with guided_minuit(fit.pdf, fit.likelihood), np.errstate(divide="ignore", invalid="ignore"):
                return cabinetry.fit.limit(
                    fit.pdf, data or fit.data, bracket=(low, min(high, highest)), poi_tolerance=finest / 1000
                )
        except ValueError:  # scipy's word for a bracket without a root
            low, high = low / 10, high * 3
    raise FitError(f"CLs does not fall to 0.05 below {min(high / 3, highest):g}. Widen the POI's Bounds")


def _scale(fit: Fit) -> float:
    """The uncertainty of the signal strength, or on a bound the expected one."""
    if fit.uncertainty:
        return fit.uncertainty
    with guided_minuit(fit.pdf, fit.likelihood):
        expected = cabinetry.fit.fit(fit.pdf, cabinetry.model_utils.asimov_data(fit.pdf))
    return float(expected.uncertainty[fit.pdf.config.poi_index]) or 1.0
