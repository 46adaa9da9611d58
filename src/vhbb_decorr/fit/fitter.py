"""The fit stage: from scored events to a folder that cabinetry can rerun, and an entry of the results."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyhf
from threadpoolctl import threadpool_limits

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.cautions import idle_systematics, small_simulation, sparse_bins, uncovered_groups
from vhbb_decorr.fit.channels import build_channels
from vhbb_decorr.fit.diagnostics import KINDS, run_diagnostics
from vhbb_decorr.fit.figures_of_merit import binned_figures, fast_fit
from vhbb_decorr.fit.fit_model import FitModel, build_model
from vhbb_decorr.fit.inference import Fit, discovery
from vhbb_decorr.fit.minimiser import rounding
from vhbb_decorr.fit.names import Names
from vhbb_decorr.fit.ntuples import write_ntuples
from vhbb_decorr.fit.workspace import MC_STATISTICS, STATISTICAL, SYSTEMATICS, Workspaces
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import plain, write_json
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.foundation.events import EventTable
from vhbb_decorr.statistics.bootstrap import replicas, spread
from vhbb_decorr.templates.collisions import count_collisions
from vhbb_decorr.templates.group_sample import simulated_processes
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra, templates_document

_NAMES = {MC_STATISTICS: "with MC-statistical parameters", SYSTEMATICS: "with systematics"}


def fit_analysis(
    events: EventTable,
    config: FitConfig,
    folder: Path | str,
    *,
    signal: str,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings | None = None,
    unblind: bool = False,
) -> dict[str, Any]:
    """Fit one analysis, write its cabinetry files into the empty `folder`, and return its results.

    Until `unblind`, every fit is to Asimov data. Raises FitError if the fit behind
    `asimov_significance` fails; any other fit that fails leaves None and a warning.
    """
    settings, folder, table = settings or FitSettings(), Path(folder), events.nominal
    model = build_model(config, simulated_processes(table, signal), systematics)
    spectra = fill_spectra(table, config, model.processes)
    collisions = count_collisions(table, config, None if unblind else settings.hidden)
    data = collisions.counts if collisions and not collisions.blinded else None
    channels, warnings = build_channels(events, model, spectra, data)
    names = Names.of(model)

    with _fitting():
        fast, error = _bootstrap(model, spectra, settings.bootstrap)
        with writing(folder):
            regions = write_ntuples(table, model, channels, names, folder / "inputs")
            builder = Workspaces(model, channels, names, regions, 1 / max(fast, 1e-6))
            workspaces = builder.write(folder, settings.fixed_normalisations)
        write_json(
            folder / "templates.json",
            templates_document(model.processes, spectra, collisions.counts if collisions else None),
        )

        fits = {STATISTICAL: _main_fit(workspaces[STATISTICAL], fast, config)}
        fullest = list(workspaces)[-1]
        for suffix in list(workspaces)[1:]:
            fits |= _attempt(suffix, workspaces[suffix], True, _NAMES[suffix], warnings)
        if data:
            fits |= _attempt("observed", workspaces[fullest], False, "to the collision data", warnings)
        entry = _significances(fits, error) | binned_figures(spectra) | dict.fromkeys(KINDS)
        entry["figures"] = []
        if examined := fits.get("observed" if data else fullest):
            with writing(folder):
                found, failures = run_diagnostics(
                    examined, settings, names.samples[signal], regions, bool(data), folder
                )
            entry, warnings = entry | found, warnings + failures

    if "observed" in fits and (ended := fits["observed"].on_bound):
        warnings.append(f"In the fit to the collision data, {', '.join(ended)} ended on a bound.")
    if unblind and not data:
        warnings.append("No collision data were selected, so there is nothing to unblind.")
    warnings += uncovered_groups(table, model, spectra) + sparse_bins(channels)
    warnings += small_simulation(fits[STATISTICAL].significance, entry["asimov_significance_mcstat"])
    warnings += idle_systematics(model, builder.nuisances, settings.fixed_normalisations)
    return plain(entry | {"blinded": bool(collisions and collisions.blinded), "warnings": warnings})


@contextmanager
def _fitting() -> Iterator[None]:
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


def _bootstrap(model: FitModel, spectra: Sequence[Spectrum], count: int) -> tuple[float, float]:
    """The Asimov significance by the fast fit, and its error from the simulation's size."""
    fit, rng = fast_fit(model), np.random.default_rng(0)
    try:
        value = fit([spectrum.selected.values for spectrum in spectra])
    except FitError as error:
        raise FitError(f"{model.config.source}: the Asimov fit failed: {error}. Check the model.") from None
    draws = np.full(count, np.nan)
    for index, drawn in enumerate(zip(*(replicas(s.selected, count, rng) for s in spectra), strict=True)):
        with suppress(FitError):
            draws[index] = fit(list(drawn))
    return value, spread(draws)


def _main_fit(workspace: dict[str, Any], fast: float, config: FitConfig) -> Fit:
    cure = "Use wider bins or fewer regions, or join processes of like shape."
    try:
        fit = discovery(workspace, asimov=True)
    except FitError as error:
        raise FitError(f"{config.source}: the Asimov fit did not converge: {error}. {cure}") from None
    if abs(fit.significance**2 - fast**2) > 2e-3 * fast**2 + 10 * rounding(np.array(fit.data)):
        raise FitError(
            f"{config.source}: cabinetry finds {fit.significance:.4f}σ and the cross-check {fast:.4f}σ, so "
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


def _significances(fits: dict[str, Fit], error: float) -> dict[str, Any]:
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
    return entry | {"asimov_significance_error": error, "observed": observed}
