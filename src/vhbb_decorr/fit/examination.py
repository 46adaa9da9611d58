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
from vhbb_decorr.fit.diagnostics import KINDS, run_diagnostics
from vhbb_decorr.fit.inference import Fit, discovery
from vhbb_decorr.fit.minimiser import rounding
from vhbb_decorr.fit.workspace import MC_STATISTICS, STATISTICAL, SYSTEMATICS
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import FitError

_NAMES = {MC_STATISTICS: "with MC-statistical parameters", SYSTEMATICS: "with systematics"}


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
) -> Examined:
    """Fit each workspace to its Asimov data, and do what `settings` asks with the last, the fullest.

    `workspaces` are keyed by suffix, STATISTICAL first. `signal` and `regions` have the workspaces' names.
    `counts` are the collision data in each channel's bins, NaN where hidden. With `unblinded`, the
    workspaces' observations are the collision data. Raises FitError, naming `source`, if the first fit fails
    or differs from `cross_check`; any other fit that fails leaves None and a warning.
    """
    warnings: list[str] = []
    with fitting():
        fits = {STATISTICAL: _main_fit(workspaces[STATISTICAL], cross_check, source)}
        fullest = list(workspaces)[-1]
        for suffix in list(workspaces)[1:]:
            fits |= _attempt(suffix, workspaces[suffix], True, _NAMES[suffix], warnings)
        if unblinded:
            fits |= _attempt("observed", workspaces[fullest], False, "to the collision data", warnings)
        entry = _significances(fits) | dict.fromkeys(KINDS) | {"figures": []}
        if examined := fits.get("observed" if unblinded else fullest):
            with writing(folder):
                found, failures = run_diagnostics(examined, settings, signal, regions, unblinded, folder)
            entry, warnings = entry | found, warnings + failures
    if "observed" in fits and (ended := fits["observed"].on_bound):
        warnings.append(f"In the fit to the collision data, {', '.join(ended)} ended on a bound.")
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
        "signal_strength": fit.signal_strength,
        "signal_strength_uncertainty": fit.uncertainty,
    }
    return entry | {"observed": observed}
