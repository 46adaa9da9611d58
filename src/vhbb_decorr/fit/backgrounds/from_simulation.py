"""The fit to simulated templates: a folder that cabinetry can rerun, and the workspaces that it builds there."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.engine.likelihood import Spec
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces, merged_counts, with_observations
from vhbb_decorr.fit.checks.cautions import (
    idle_systematics,
    sparse_bins,
    surprising_blocks,
    swamped_errors,
    trained_alternatives,
    understated_errors,
)
from vhbb_decorr.fit.checks.range_cautions import folded_overflow, signal_in_view
from vhbb_decorr.fit.figures_of_merit import quick_fit
from vhbb_decorr.fit.model.cabinetry_project import CabinetryProject
from vhbb_decorr.fit.model.channels import build_channels
from vhbb_decorr.fit.model.fit_model import FitModel
from vhbb_decorr.fit.model.names import Names
from vhbb_decorr.fit.model.ntuples import write_ntuples
from vhbb_decorr.fit.model.variations import vary
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bootstrap import replicas, spread
from vhbb_decorr.statistics.results import Result
from vhbb_decorr.templates.collisions import Collisions, count_collisions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra

_DILUTED = (
    "The signal is so large that it would dilute the background's MC error in the parameter that they share. So it "
    "is fitted with DisableStaterror."
)


def from_simulation(
    events: Events, model: FitModel, folder: Path, settings: FitSettings, window: tuple[float, float] | None
) -> Workspaces:
    """Collision data in the `window` play no part."""
    spectra = fill_spectra(events, model.config, model.processes)
    collisions = count_collisions(events, model.config, window)
    warnings = signal_in_view(model.config, spectra, window) if collisions and window else []
    data = collisions.counts if collisions and not window else None
    channels, changes = build_channels(model, spectra, data, vary(events, model, spectra, settings.smoothing))
    try:
        significance = quick_fit(model)([spectrum.selected.values for spectrum in spectra])
    except FitError as error:
        source = model.config.source
        raise FitError(f"{source}: the Asimov fit did not converge: {error}. Check the model.") from None
    names, exact = Names.of(model), model.processes.signals if understated_errors(model, channels) else ()
    with writing(folder):
        regions = write_ntuples(events.sample, model, channels, names, folder / "inputs")
        project = CabinetryProject(
            model, channels, names, regions, 1 / max(significance, 1e-6), settings.inject, exact
        )
        by_model = project.write(folder, settings.fixed_normalisations)

    def observing(other: Collisions) -> Spec:
        return with_observations(list(by_model.values())[-1], merged_counts(other, model, channels, names))

    def report() -> Result:
        found = warnings + changes + surprising_blocks(model) + trained_alternatives(events, model)
        found += folded_overflow(model, spectra, significance) if settings.overflow is None else []
        found += sparse_bins(channels) + (
            [_DILUTED] if exact else swamped_errors(model, channels, settings.limit)
        )
        found += idle_systematics(model, project.nuisances, settings.fixed_normalisations)
        error = _bootstrap(model, spectra, settings.bootstrap)
        return Result(asimov_significance_error=error, background_model=None, warnings=found)

    return Workspaces(by_model, model, spectra, channels, collisions, names, regions, observing, report)


def _bootstrap(model: FitModel, spectra: Sequence[Spectrum], count: int) -> float:
    """The error of the Asimov significance, from the simulation's size."""
    fit, rng, draws = quick_fit(model), np.random.default_rng(0), np.full(count, np.nan)
    for index, drawn in enumerate(zip(*(replicas(s.selected, count, rng) for s in spectra), strict=True)):
        with suppress(FitError):
            draws[index] = fit(drawn)
    return spread(draws)
