"""All inference and diagnostics on a set of pyhf workspaces, whatever model they hold."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyhf
from threadpoolctl import threadpool_limits

from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.channels import listing
from vhbb_decorr.fit.diagnostics import KINDS, run_diagnostics
from vhbb_decorr.fit.inference import Fit, discovery
from vhbb_decorr.fit.injection import inject
from vhbb_decorr.fit.minimiser import rounding
from vhbb_decorr.fit.names import Names
from vhbb_decorr.fit.postfit import postfit, yields
from vhbb_decorr.fit.sidebands import shown_bins, sideband_entry, sideband_workspace
from vhbb_decorr.fit.uncertainties import breakdown, goodness_of_fit, minos, misfit
from vhbb_decorr.fit.workspace import MC_STATISTICS, STATISTICAL, SYSTEMATICS
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.foundation.progress import progress

_NAMES = {MC_STATISTICS: "with MC-statistical parameters", SYSTEMATICS: "with systematics"}
_OPTIONAL = ("sidebands", "injection", "postfit_yields")
_SIDEBANDS = "the data in the sidebands and control regions"


@dataclass(frozen=True)
class Examined:
    """The entry of the results, its warnings, and the fits behind it by suffix or as `observed`."""

    entry: dict[str, Any]
    warnings: list[str]
    fits: dict[str, Fit]


def examine(
    workspaces: Mapping[str, dict[str, Any]],
    folder: Path,
    *,
    settings: FitSettings,
    signal: str,
    regions: Sequence[Region],
    source: str,
    counts: Mapping[str, np.ndarray] | None = None,
    unblinded: bool = False,
    cross_check: float | None = None,
    names: Names | None = None,
    background: Mapping[str, np.ndarray] | None = None,
    titles: Mapping[str, str] | None = None,
) -> Examined:
    """Fit each workspace to its Asimov data, and do what `settings` asks with the last, the fullest.

    `workspaces` are keyed by suffix, STATISTICAL first. `signal` and `regions` have the workspaces' names.
    `counts` are the collision data in each channel's bins, NaN where hidden. With `unblinded`, the
    workspaces' observations are the collision data. Raises FitError, naming `source`, if the first fit fails
    or differs from `cross_check`; any other fit that fails leaves None and a warning. `names` turns the
    workspaces' names back into the user's. Signal is injected over `background`, or else over the model's.
    `titles` are those of the channels' axes.
    """
    warnings: list[str] = []
    names = names or Names({}, {}, {})
    with fitting():
        fits = {STATISTICAL: _main_fit(workspaces[STATISTICAL], cross_check, source)}
        fullest = list(workspaces)[-1]
        for suffix in list(workspaces)[1:]:
            fits |= _attempt(suffix, workspaces[suffix], True, _NAMES[suffix], warnings)
        if unblinded:
            fits |= _attempt("observed", workspaces[fullest], False, "to the collision data", warnings)
        entry: dict[str, Any] = _significances(fits) | dict.fromkeys((*KINDS, *_OPTIONAL)) | {"figures": []}
        entry["parameter_of_interest"] = fits[STATISTICAL].pdf.config.poi_name
        warnings += _undetermined(fits)
        entry |= _errors(fits.get(fullest), warnings)
        if observed := fits.get("observed"):
            entry["observed"] |= _errors(observed, warnings) | {"goodness_of_fit": goodness_of_fit(observed)}
            warnings += misfit(observed, "the collision data")
            if ended := observed.on_bound:
                warnings.append(f"In the fit to the collision data, {', '.join(ended)} ended on a bound.")
        elif counts and not unblinded and (shown := shown_bins(workspaces[fullest], counts)):
            spec = sideband_workspace(workspaces[fullest], counts, shown, signal)
            write_json(folder / "workspace_sidebands.json", spec)
            for fit in _attempt("", spec, False, f"to {_SIDEBANDS}", warnings).values():
                entry["sidebands"] = sideband_entry(fit, shown, regions, names) | {
                    "signal": names.process(signal)
                }
                warnings += misfit(fit, _SIDEBANDS)
        if settings.inject and fullest in fits:
            entry["injection"] = _injections(fits[fullest], settings, background, warnings)
        if examined := fits.get("observed" if unblinded else fullest):
            if unblinded or settings.postfit:
                entry["postfit_yields"] = yields(examined, postfit(examined), names, unblinded)
            labelled = [
                region.model_copy(update={"variable": (titles or {}).get(region.name, region.variable)})
                for region in regions
            ]
            with writing(folder):
                found, failures = run_diagnostics(examined, settings, signal, labelled, unblinded, folder)
            entry, warnings = entry | found, warnings + failures
    return Examined(entry, warnings, fits)


@contextmanager
def fitting() -> Iterator[None]:
    """pyhf on numpy, one thread for these small matrices, and no log: our warnings say what matters."""
    backend, loggers = pyhf.get_backend(), [logging.getLogger(name) for name in ("cabinetry", "pyhf")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        pyhf.set_backend("numpy", precision="64b")
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        pyhf.set_backend(*backend)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _main_fit(workspace: dict[str, Any], fast: float | None, source: str) -> Fit:
    cure = "Use wider bins or fewer regions, or join processes of like shape."
    try:
        fit = discovery(workspace, asimov=True)
    except FitError as error:
        raise FitError(f"{source}: the Asimov fit did not converge: {error}. {cure}") from None
    tolerance = 10 * rounding(np.array(fit.data))
    if fast is not None and abs(fit.significance**2 - fast**2) > 2e-3 * fast**2 + tolerance:
        raise FitError(
            f"{source}: cabinetry finds {fit.significance:.4f}σ and the cross-check {fast:.4f}σ, so "
            f"neither is reported. {cure}"
        )
    return fit


def _attempt(
    key: str, workspace: dict[str, Any], asimov: bool, what: str, warnings: list[str]
) -> dict[str, Fit]:
    try:
        return {key: discovery(workspace, asimov)}
    except FitError as error:
        warnings.append(f"The fit {what} did not converge ({error}), so nothing is reported from it.")
        return {}


def _significances(fits: dict[str, Fit]) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for suffix in (STATISTICAL, MC_STATISTICS, SYSTEMATICS):
        fit = fits.get(suffix)
        entry[f"asimov_significance{suffix}"] = fit and fit.significance
        entry[f"signal_strength_uncertainty{suffix}"] = fit and fit.uncertainty
    fit = fits.get("observed")
    observed = fit and {
        "significance": fit.significance,
        "signal_strength": fit.signal_strength if fit.is_determined else None,
        "signal_strength_uncertainty": fit.uncertainty,
    }
    return entry | {"observed": observed}


def _undetermined(fits: dict[str, Fit]) -> list[str]:
    fit = next((fit for fit in fits.values() if not fit.is_determined), None)
    if fit is None:
        return []
    poi = fit.pdf.config.poi_name
    others = listing([name for name in fit.undetermined if name != poi]) or "the other parameters"
    if (
        all(own.is_determined for key, own in fits.items() if key in (SYSTEMATICS, "observed"))
        and SYSTEMATICS in fits
    ):
        return [
            f"Only the fit with systematics determines the signal strength. Without them, a change of {poi} can be "
            f"made up for by {others}, so the other significances mean nothing."
        ]
    return [
        f"The signal strength is undetermined, so it has no uncertainty: in these bins, a change of {poi} can be "
        f"made up for by {others}. Any significance or limit comes from their bounds alone. Use more bins or "
        "regions, or fix or constrain a background."
    ]


def _errors(fit: Fit | None, warnings: list[str]) -> dict[str, Any]:
    found = None
    if fit and fit.is_determined:
        try:
            found = minos(fit, fit.pdf.config.poi_index)
        except FitError as error:
            warnings.append(f"There is no MINOS error, because a fit failed: {error}.")
    return {"signal_strength_minos": found, "signal_strength_breakdown": fit and breakdown(fit)}


def _injections(
    fit: Fit, settings: FitSettings, background: Mapping[str, np.ndarray] | None, warnings: list[str]
) -> list[dict[str, Any]]:
    rows = []
    with progress("Injecting signal", len(settings.inject)) as advance:
        for strength in settings.inject:
            try:
                row, doubts = inject(fit, strength, settings.injection_toys, background)
            except FitError as error:
                warnings.append(f"The fit with an injected signal strength of {strength:g} failed: {error}.")
            else:
                rows.append(row)
                warnings += doubts
            advance(1)
    return rows
