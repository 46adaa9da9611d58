"""The fit stage: from scored events to workspaces, and from those to an analysis's result."""

from collections.abc import Sequence
from pathlib import Path

from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.engine.cabinetry_fit import fitting
from vhbb_decorr.fit.backgrounds.from_data import from_data
from vhbb_decorr.fit.backgrounds.from_simulation import from_simulation
from vhbb_decorr.fit.checks import cautions
from vhbb_decorr.fit.checks.range_cautions import undefined_values
from vhbb_decorr.fit.figures_of_merit import binned_figures
from vhbb_decorr.fit.inference import Inference
from vhbb_decorr.fit.model.fit_model import build_model
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.statistics.results import Result
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import fill_spectra, templates_document


def fit_analysis(
    events: Events,
    config: FitConfig,
    folder: Path,
    *,
    processes: Processes,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings,
    unblind: bool = False,
    closure: float | None = None,
) -> Result:
    """Fit the `arranged` events with the background of `settings`, and write the fit's files into the empty `folder`.

    Until `unblind`, every fit with signal is to Asimov data. `closure` is the size of that uncertainty in a fit
    from data. Raises FitError if the fit behind `asimov_significance` fails.
    """
    window, is_simulated = None if unblind else settings.hidden, settings.background == SIMULATION
    with fitting():
        if is_simulated:
            model = build_model(config, processes, systematics, events)
            workspaces = from_simulation(events, model, folder, settings, window)
        else:
            workspaces = from_data(events, config, processes, systematics, folder, settings, window, closure)
        model, spectra, channels, collisions = (
            workspaces.model,
            workspaces.spectra,
            workspaces.channels,
            workspaces.collisions,
        )
        counts = collisions.counts if collisions else None
        write_json(folder / "templates.json", templates_document(model.processes, list(spectra), counts))
        result = workspaces.result.joined(Inference(workspaces, folder, settings).result())

    noise = cautions.template_noise(model, channels)
    warnings = ["No collision data were selected, so there is nothing to unblind."] * (
        unblind and not collisions
    )
    warnings += cautions.noisy_systematics(noise) + cautions.implausible_variations(model, channels)
    warnings += cautions.repeated_variations(model, channels)
    warnings += undefined_values(fill_spectra(events, model.config, processes))
    warnings += cautions.uncovered_groups(events.sample, model, spectra)
    warnings += cautions.small_simulation(result) if is_simulated else []
    return result.joined(binned_figures(spectra)).but(
        background=settings.background,
        overflow=settings.overflow or "fold",
        template_noise=noise,
        blinded=bool(collisions and collisions.blinded),
        warnings=result.warnings + warnings,
    )
