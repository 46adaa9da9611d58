"""The fit stage: from scored events to a folder that cabinetry can rerun, and an entry of the results."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.cautions import (
    idle_systematics,
    small_simulation,
    sparse_bins,
    surprising_blocks,
    swamped_errors,
    trained_alternatives,
    uncovered_groups,
)
from vhbb_decorr.fit.channels import build_channels
from vhbb_decorr.fit.examination import fitting
from vhbb_decorr.fit.figures_of_merit import fast_fit
from vhbb_decorr.fit.fit_entry import Built
from vhbb_decorr.fit.fit_model import FitModel, build_model
from vhbb_decorr.fit.names import Names
from vhbb_decorr.fit.ntuples import write_ntuples
from vhbb_decorr.fit.range_cautions import folded_overflow, signal_in_view, undefined_values
from vhbb_decorr.fit.workspace import Workspaces
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bootstrap import replicas, spread
from vhbb_decorr.templates.collisions import count_collisions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.group_sample import simulated_processes
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra


def fit_analysis(
    events: Events,
    config: FitConfig,
    folder: Path,
    *,
    signal: str,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings,
    unblind: bool = False,
) -> dict[str, Any]:
    """Fit the `arranged` events, write their cabinetry files into the empty `folder`, and return the results.

    Until `unblind`, every fit is to Asimov data. Raises FitError if the fit behind
    `asimov_significance` fails; any other fit that fails leaves None and a warning.
    """
    table = events.sample
    model = build_model(config, simulated_processes(table, signal), systematics, events)
    spectra = fill_spectra(events, config, model.processes)
    collisions = count_collisions(events, config, None if unblind else settings.hidden)
    blinded = bool(collisions and collisions.blinded)
    in_view = signal_in_view(config, spectra, settings.hidden) if blinded else []
    data = collisions.counts if collisions and not blinded else None
    channels, warnings = build_channels(events, model, spectra, data, settings.smoothing)
    names = Names.of(model)

    with fitting():
        fast, error = _bootstrap(model, spectra, settings.bootstrap)
        with writing(folder):
            regions = write_ntuples(table, model, channels, names, folder / "inputs")
            builder = Workspaces(model, channels, names, regions, 1 / max(fast, 1e-6), settings.inject)
            workspaces = builder.write(folder, settings.fixed_normalisations)

    entry = Built(model, spectra, collisions, channels, regions, workspaces).entry(
        folder, settings, unblind, fast
    )
    warnings += entry["warnings"] + in_view + surprising_blocks(model) + trained_alternatives(events, model)
    warnings += undefined_values(spectra)
    if settings.overflow is None:
        with fitting():
            warnings += folded_overflow(model, spectra, fast)
    warnings += uncovered_groups(table, model, spectra) + sparse_bins(channels)
    warnings += swamped_errors(model, channels, settings.limit)
    warnings += small_simulation(entry["asimov_significance"], entry["asimov_significance_mcstat"])
    warnings += idle_systematics(model, builder.nuisances, settings.fixed_normalisations)
    return plain(entry | {"asimov_significance_error": error, "warnings": warnings})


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
