"""All inference on an analysis's workspaces, whichever builder made them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.engine.cabinetry_fit import confirmed_fit
from vhbb_decorr.engine.fitting import Fit, breakdown, goodness_of_fit, minos, postfit
from vhbb_decorr.engine.toys import coverage, toy_significance
from vhbb_decorr.fit.backgrounds.closure import Closure
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces
from vhbb_decorr.fit.checks.range_cautions import sideband_significance
from vhbb_decorr.fit.checks.trust import misfit, of_fit
from vhbb_decorr.fit.diagnostics import run_diagnostics, uses_toys, yields
from vhbb_decorr.fit.model.channels import listing
from vhbb_decorr.fit.sidebands import shown_bins, sideband_result, sideband_workspace
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.statistics.results import (
    MC_STATISTICS,
    STATISTICAL,
    SYSTEMATICS,
    Doubt,
    Injection,
    Observed,
    Result,
)

_OBSERVED = "observed"
_NAMES = {
    MC_STATISTICS: "with MC-statistical parameters",
    SYSTEMATICS: "with systematics",
    _OBSERVED: "to the collision data",
}
_SIDEBANDS = "the data in the sidebands and control regions"
_PULLED = 2.0
_BIAS = 0.2
"""In units of the error on the signal strength."""
_NOMINAL_COVERAGE = 0.6827
_Found = TypeVar("_Found")


class Inference:
    """Fits each workspace to its Asimov data, and does what the settings ask with the fullest.

    Raises FitError if the barest model's fit fails. Any other fit that fails leaves None and a warning.
    """

    def __init__(self, workspaces: Workspaces, folder: Path, settings: FitSettings, closure: Closure) -> None:
        self._workspaces, self._folder, self._settings = workspaces, folder, settings
        self._closure = closure
        self._warnings: list[str] = []
        self.doubts: list[Doubt] = []
        """What `result` has found against the fit to the collision data."""

    def result(self) -> Result:
        workspaces, fits = self._workspaces, self._fits()
        fullest, observed = fits.get(workspaces.fullest), fits.get(_OBSERVED)
        self._warnings += _undetermined(fits)
        figures: dict[str, Any] = dict.fromkeys(("pulls", "ranking", "scan", "limit", "postfit_yields"))
        for model in (STATISTICAL, MC_STATISTICS, SYSTEMATICS):
            fit = fits.get(model)
            figures[f"asimov_significance{model}"] = fit and fit.significance
            figures[f"signal_strength_uncertainty{model}"] = fit and fit.uncertainty
        result = Result(
            **figures,
            **self._errors(fullest),
            parameter_of_interest=fits[STATISTICAL].poi_name,
            observed=self._observed(observed) if observed else None,
            sidebands=None,
            injection=self._injections(fullest) if self._settings.inject and fullest else None,
            figures=[],
        )
        if not workspaces.is_unblinded:
            result = result.joined(self._sidebands())
        if fit := observed if workspaces.is_unblinded else fullest:
            if workspaces.is_unblinded or self._settings.postfit:
                found = yields(fit, postfit(fit), workspaces.names, workspaces.is_unblinded)
                result = result.but(postfit_yields=found)
            result = result.joined(run_diagnostics(fit, workspaces, self._settings, self._folder))
        return result.but(warnings=self._warnings + result.warnings)

    def _attempt(self, action: Callable[..., _Found], *arguments: Any, failure: str) -> _Found | None:
        """The cause takes the place of {} in the warning `failure`."""
        try:
            return action(*arguments)
        except FitError as error:
            self._warnings.append(failure.format(error))
            return None

    def _fits(self) -> dict[str, Fit]:
        by_model, source = self._workspaces.by_model, self._workspaces.model.config.source
        try:
            fits = {STATISTICAL: confirmed_fit(by_model[STATISTICAL], asimov=True)}
        except FitError as error:
            cure = "Use wider bins or fewer regions, or join processes of like shape."
            raise FitError(f"{source}: the Asimov fit did not converge: {error}. {cure}") from None
        further = {model: workspace for model, workspace in by_model.items() if model != STATISTICAL}
        if self._workspaces.is_unblinded:
            further[_OBSERVED] = by_model[self._workspaces.fullest]
        for key, workspace in further.items():
            if fit := self._attempt(
                confirmed_fit, workspace, key != _OBSERVED, failure=_failure(_NAMES[key])
            ):
                fits[key] = fit
        return fits

    def _errors(self, fit: Fit | None) -> dict[str, Any]:
        failure, interval = "There is no MINOS error, because a fit failed: {}.", None
        if fit and fit.is_determined:
            interval = self._attempt(minos, fit, fit.likelihood.poi, failure=failure)
        return {"signal_strength_minos": interval, "signal_strength_breakdown": fit and breakdown(fit)}

    def _observed(self, fit: Fit) -> Observed | None:
        self.doubts += of_fit(fit, self._closure)
        self._warnings += _pulled(fit, "the collision data")
        found = Observed(
            significance=fit.significance,
            signal_strength=fit.signal_strength if fit.is_determined else None,
            signal_strength_uncertainty=fit.uncertainty,
            goodness_of_fit=goodness_of_fit(fit),
            method="asymptotic",
            **self._errors(fit),
        )
        if not uses_toys(fit, self._settings):
            return found
        failure = (
            "The events are too few for the asymptotic formulae, and there is no significance from toys: {}."
        )
        with progress("Fitting toys"):
            significance = self._attempt(toy_significance, fit, self._settings.toys, failure=failure)
        return found.but(significance=significance, method="toys", asymptotic_significance=fit.significance)

    def _sidebands(self) -> Result:
        workspaces, names = self._workspaces, self._workspaces.names
        whole, counts, signals = (
            workspaces.by_model[workspaces.fullest],
            workspaces.counts,
            workspaces.model.processes.signals,
        )
        if not (counts and (shown := shown_bins(whole, counts))):
            return Result()
        workspace = sideband_workspace(whole, counts, shown, [names.samples[name] for name in signals])
        write_json(self._folder / "workspace_sidebands.json", workspace)
        if not (fit := self._attempt(confirmed_fit, workspace, False, failure=_failure(f"to {_SIDEBANDS}"))):
            return Result()
        found = sideband_result(fit, shown, workspaces.regions, names, ", ".join(signals))
        warnings = [doubt.text for doubt in misfit(fit, _SIDEBANDS)] + _pulled(fit, _SIDEBANDS)
        if (
            tails := sideband_significance(workspaces.model.config, workspaces.spectra, self._settings.hidden)
        ) > _PULLED:
            cause = (
                f" That fit has no signal, whose tails alone are expected to stand out there by {tails:.1f}σ."
            )
            warnings = [text + cause for text in warnings]
        return Result(sidebands=found, warnings=warnings)

    def _injections(self, asimov: Fit) -> list[Injection]:
        rows, settings = [], self._settings
        with progress("Injecting signal", len(settings.inject)) as advance:
            for strength in settings.inject:
                failure = f"The fit with an injected signal strength of {strength:g} failed: {{}}."
                rows.append(self._attempt(self._inject, asimov, strength, failure=failure))
                advance(1)
        return [row for row in rows if row]

    def _inject(self, asimov: Fit, strength: float) -> Injection:
        """Fit the expected data with this much signal, and fluctuations of them."""
        likelihood, count = asimov.likelihood, self._settings.injection_toys
        data = likelihood.expected(likelihood.nominal(strength))
        if (truth := self._workspaces.true_background) is not None:
            data = (
                data
                - likelihood.expected(likelihood.nominal(0.0))
                + likelihood.data({**truth, **self._workspaces.auxiliary})
            ).clip(0)
        fit = Fit.of(likelihood, data)
        toys = coverage(fit, strength, count) if count and fit.is_determined else None
        start, scale = (
            f"With an injected signal strength of {strength:g},",
            fit.uncertainty or asimov.uncertainty,
        )
        if scale and abs(fit.signal_strength - strength) > _BIAS * scale:
            cure = "Widen its Bounds." if fit.poi_name in fit.on_bound else "The fit is biased."
            self._warnings.append(f"{start} the fit finds {fit.signal_strength:.2f}. {cure}")
        elif toys and toys.coverage < _NOMINAL_COVERAGE - 3 * 0.466 / np.sqrt(toys.count):
            self._warnings.append(
                f"{start} the 68% interval holds it in only {toys.coverage:.0%} of the toys."
            )
        return Injection(
            injected=strength,
            signal_strength=fit.signal_strength if fit.is_determined else None,
            signal_strength_uncertainty=fit.uncertainty,
            significance=fit.significance,
            toys=toys,
        )


def _failure(what: str) -> str:
    return f"The fit {what} did not converge ({{}}), so nothing is reported from it."


def _undetermined(fits: dict[str, Fit]) -> list[str]:
    fit = next((fit for fit in fits.values() if not fit.is_determined), None)
    if fit is None:
        return []
    poi = fit.poi_name
    others = listing([name for name in fit.undetermined if name != poi]) or "the other parameters"
    if SYSTEMATICS in fits and all(fits[key].is_determined for key in fits.keys() & {SYSTEMATICS, _OBSERVED}):
        return [
            f"Only the fit with systematics determines the signal strength. Without them, a change of {poi} can be "
            f"made up for by {others}, so the other significances mean nothing."
        ]
    return [
        f"The signal strength is undetermined, so it has no uncertainty: in these bins, a change of {poi} can be "
        f"made up for by {others}. Any significance or limit comes from their bounds alone. Use more bins or "
        "regions, or fix or constrain a background."
    ]


def _pulled(fit: Fit, what: str) -> list[str]:
    """A warning about the systematics in a fit to data, which are called `what`."""
    best = fit.best.point
    pulled = np.flatnonzero(fit.systematic & ~fit.likelihood.fixed & (np.abs(best) > _PULLED))
    listed = ", ".join(f"{fit.likelihood.labels[index]} ({best[index]:+.1f}σ)" for index in pulled)
    return [f"The fit to {what} pulls {listed}."] if listed else []
