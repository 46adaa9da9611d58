"""The fit stage: from scored events to workspaces, and from those to an analysis's result."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.backgrounds.closure import Closure
from vhbb_decorr.fit.backgrounds.estimate import Estimate
from vhbb_decorr.fit.backgrounds.from_data import from_data
from vhbb_decorr.fit.backgrounds.from_simulation import from_simulation
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces
from vhbb_decorr.fit.checks import cautions, trust
from vhbb_decorr.fit.checks.range_cautions import undefined_values
from vhbb_decorr.fit.figures_of_merit import binned_figures
from vhbb_decorr.fit.inference import Inference
from vhbb_decorr.fit.model.fit_model import build_model
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.statistics.results import Doubt, Result
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import fill_spectra, templates_document


def build_workspaces(
    events: Events,
    config: FitConfig,
    folder: Path,
    processes: Processes,
    systematics: Sequence[Systematic],
    settings: FitSettings,
    unblind: bool,
    judged: Result,
    gap: tuple[float, float] | None,
    made_flat: bool,
) -> tuple[Workspaces, list[Doubt]]:
    """The workspaces of the `arranged` events, and what speaks against them before any fit.

    Their files go into the empty `folder`. `judged` holds the verdict and the closure.
    """
    window = None if unblind else settings.hidden
    if settings.background == SIMULATION:
        model = build_model(config, processes, systematics, events)
        workspaces = from_simulation(events, model, folder, settings, window)
        return workspaces, trust.of_templates(workspaces.channels, gap)
    estimate = Estimate.of(events, config, processes, settings, window, gap)
    closure, has_categories = Closure.of(judged.closure), len(estimate.spectra) > len(estimate.parts.families)
    # A smooth curve alone needs no simulation, so one that is too thin to tell anything must not cost anything.
    tells = closure.error < closure.fit_error / 2 or abs(closure.value) > 3 * closure.error
    measured = closure.size if np.isfinite(closure.size) and (has_categories or tells) else None
    size = measured if settings.closure is None else settings.closure
    workspaces = from_data(events, estimate, systematics, folder, window, size)
    return workspaces, trust.of_flatness(judged, settings, gap, made_flat) if has_categories else []


def fit_workspaces(
    events: Events,
    workspaces: Workspaces,
    folder: Path,
    processes: Processes,
    settings: FitSettings,
    closure: Closure,
) -> tuple[Result, list[Doubt]]:
    """All figures of the fit, and what speaks against that to the collision data.

    Raises FitError if the fit behind `asimov_significance` fails.
    """
    model, spectra, channels, collisions = (
        workspaces.model,
        workspaces.spectra,
        workspaces.channels,
        workspaces.collisions,
    )
    counts = collisions.counts if collisions else None
    write_json(folder / "templates.json", templates_document(model.processes, list(spectra), counts))
    inference = Inference(workspaces, folder, settings, closure)
    result = workspaces.report().joined(inference.result())

    noise = cautions.template_noise(model, channels)
    warnings = cautions.noisy_systematics(noise) + cautions.implausible_variations(model, channels)
    warnings += cautions.repeated_variations(model, channels)
    warnings += undefined_values(fill_spectra(events, model.config, processes))
    warnings += cautions.uncovered_groups(events.sample, model, spectra)
    warnings += cautions.small_simulation(result) if settings.background == SIMULATION else []
    result = result.joined(binned_figures(spectra)).but(
        background=settings.background,
        overflow=settings.overflow or "fold",
        template_noise=noise,
        blinded=bool(collisions and collisions.blinded),
        warnings=result.warnings + warnings,
    )
    return result, inference.doubts
