"""The flatness of an analysis's regions."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.verdict import sculpting_entry, verdict
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.closure import Closure, closure, panels_of_spectra
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.efficiency import efficiency_against_mass
from vhbb_decorr.statistics.sculpting import NO_TRANSFORM, Sculpting, TransformNoise, measure_sculpting
from vhbb_decorr.templates.collisions import hidden
from vhbb_decorr.templates.formulas import column, fit_variable, is_process, sample_weights
from vhbb_decorr.templates.group_sample import simulated_processes
from vhbb_decorr.templates.partition import partition
from vhbb_decorr.templates.region_spectra import Spectrum, background, fill_spectra, tight_spectra

_FEW_REPLICAS = 20
_UNJUDGED = {"closure": None, "verdict": None}


def assess_regions(
    table: pd.DataFrame,
    config: FitConfig,
    signal: str,
    settings: FitSettings,
    noise: TransformNoise = NO_TRANSFORM,
    whole: bool = False,
    bounded: bool = True,
) -> dict[str, Any]:
    """The figures of sculpting, the closure and the verdict, as they stand in the results.

    The verdict always takes in the events that are in no region. With `whole`, the figures do so too, and
    cuts are judged like a score. Without `bounded`, no closure is measured.
    """
    processes = tuple(simulated_processes(table, signal))
    weights = noise.restored(sample_weights(table, config))

    measure = partial(_measure, weights=weights, noise=noise, replicas=settings.bootstrap)
    parts = partition(table[table["process"].isin(processes)], config)
    config = parts.config if whole else config
    spectra = fill_spectra(table, config, processes)
    measured = {spectrum.region: measure(spectrum) for spectrum in spectra}
    tight = tight_spectra(table, config, spectra)
    entry = sculpting_entry({region.name: found for region, found in measured.items()})
    entry |= {"tight_regions": [spectrum.region.name for spectrum in tight], **_UNJUDGED}
    entry["efficiency_against_mass"] = {
        spectrum.region.name: _efficiency_curves(table, config, spectrum, weights, settings.working_points)
        for spectrum in tight
        if "score" in table and config.keeps_shape(spectrum.region)
    }

    if parts.families and (config.needs_score or whole):
        spectra = fill_spectra(table, parts.config, processes)
        categories = {s.region.name: measured.get(s.region) or measure(s) for s in spectra}
        found = Closure()
        if bounded:
            panels = panels_of_spectra(parts.split(spectra), processes, settings.keep_templates)
            found = closure(panels, settings.transfer_order, settings.pooled_order, noise.added)
        entry |= {
            "closure": found.entry() if bounded else None,
            "verdict": verdict(categories, found, settings),
        }
    return plain(entry)


def assess_sidebands(
    table: pd.DataFrame, config: FitConfig, signal: str, settings: FitSettings, unblind: bool
) -> dict[str, Any]:
    """The same for an analysis without simulated background, from the collision data outside the window."""
    is_data = is_process(table, DATA)
    seen = is_data if unblind and not settings.blind else is_data & ~hidden(table, config, settings.hidden)
    if not seen.any():
        return sculpting_entry({}) | {"tight_regions": [], "efficiency_against_mass": {}} | _UNJUDGED
    # The fit config's Samples say how to weigh a simulation, which these are not.
    config = replace(config, blocks=config.blocks.model_copy(update={"samples": ()}))
    both = pd.concat([table[is_process(table, signal)], table[seen].assign(process=f"{DATA} (sidebands)")])
    entry = assess_regions(both.reset_index(drop=True), config, signal, settings, whole=True, bounded=False)
    entry["spurious_signal"] = dict.fromkeys(
        entry["spurious_signal"]
    )  # the signal lies where these data do not
    if entry["verdict"]:
        entry["verdict"]["text"] += " This was judged on the collision data outside the window fit.blind."
    return entry


def region_inverse_jsd(
    table: pd.DataFrame, config: FitConfig, signal: str, noise: TransformNoise
) -> dict[str, float]:
    """The `inverse_jsd` of `assess_regions` alone."""
    weights = noise.restored(sample_weights(table, config))
    spectra = fill_spectra(table, config, tuple(simulated_processes(table, signal)))
    return {s.region.name: _measure(s, weights, noise, _FEW_REPLICAS).flatness.inverse_jsd for s in spectra}


def _measure(spectrum: Spectrum, weights: np.ndarray, noise: TransformNoise, replicas: int) -> Sculpting:
    as_filled = background(spectrum.selected), background(spectrum.inclusive)
    restored = (
        background(spectrum.events.histogram(weights)),
        background(spectrum.inclusive_events.histogram(weights)),
    )
    return measure_sculpting(spectrum.selected.values[0], as_filled, restored, noise, replicas)


def _efficiency_curves(
    table: pd.DataFrame,
    config: FitConfig,
    spectrum: Spectrum,
    weights: np.ndarray,
    working_points: Sequence[float],
) -> dict[str, Any]:
    """Background efficiency against the region's variable, among all events of its group."""
    events, region = spectrum.inclusive_events, spectrum.region
    curves = efficiency_against_mass(
        column(table, "score")[events.rows],
        fit_variable(table, region, config, events.rows),
        weights[events.rows],
        events.process == 0,
        region.binning,
        working_points,
    )
    axis = {"group": spectrum.group, "variable": region.variable, "edges": region.binning}
    return axis | {"curves": [asdict(curve) for curve in curves]}
