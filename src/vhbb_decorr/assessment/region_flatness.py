"""The flatness of an analysis's regions."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.model_noise import NoiseOf, no_noise
from vhbb_decorr.assessment.verdict import sculpting_result, verdict
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.backgrounds.closure import Closure, closure
from vhbb_decorr.fit.backgrounds.transfer import panels_of_spectra
from vhbb_decorr.fit.checks.data_checks import quiet_window
from vhbb_decorr.fit.model.fit_model import build_model
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.efficiency import efficiency_curves, passing_sums, working_cuts
from vhbb_decorr.statistics.results import Result
from vhbb_decorr.statistics.sculpting import NO_TRANSFORM, Sculpting, TransformNoise, measure_sculpting
from vhbb_decorr.templates.collisions import count_collisions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, hidden, is_process, sample_weights
from vhbb_decorr.templates.histograms import fold_of
from vhbb_decorr.templates.partition import Partition, partition
from vhbb_decorr.templates.placing import Placement
from vhbb_decorr.templates.processes import Processes, Signals
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra, tight_spectra

_FEW_REPLICAS = 20


def assess_regions(
    events: Events,
    config: FitConfig,
    signal: Signals,
    settings: FitSettings,
    noise_of: NoiseOf = no_noise,
    whole: bool = False,
    gap: tuple[float, float] | None = None,
    unblind: bool = False,
) -> Result:
    """The figures of sculpting, the closure and the verdict.

    The verdict always takes in the events that are in no region. With `whole`, the figures do so too, and
    cuts are judged like a score. A sample with a `gap` under the signal has no closure.
    """
    processes = Processes.selected(events.sample, signal)
    parts = Partition(config, ())
    if config.needs_score or whole:
        parts = partition(events.map(lambda table: table[table["process"].isin(processes.names)]), config)
    config = parts.config if whole else config
    spectra = fill_spectra(events, config, processes)
    noise = _noise(spectra, noise_of)
    measure = partial(_measure, noise=noise, replicas=settings.bootstrap)
    measured = {spectrum.region: measure(spectrum) for spectrum in spectra}
    tight = tight_spectra(config, spectra)
    shown = [
        spectrum for spectrum in tight if "score" in events.sample and config.keeps_shape(spectrum.region)
    ]
    result = sculpting_result({region.name: found for region, found in measured.items()}).but(
        tight_regions=[spectrum.region.name for spectrum in tight],
        efficiency_against_mass=_efficiency_curves(
            events, config, processes, shown, noise, settings.working_points
        )
        if shown
        else {},
        closure=None,
        verdict=None,
    )

    if not parts.families:
        return result
    spectra = fill_spectra(events, parts.config, processes)
    families, found = parts.split(spectra), Closure()
    if gap:
        result = result.but(spurious_signal=dict.fromkeys(result.spurious_signal))
    else:
        known = _known_templates(config, processes, settings)
        found = closure(panels_of_spectra(families, settings), settings.transfer_order, noise.variance, known)
        if collisions := count_collisions(events, parts.config, None if unblind else settings.hidden):
            lowest = [counts[0] for counts in parts.split(collisions.counts)]
            found = found.scaled(_data_over_simulation([family[0] for family in families], lowest))
        result = result.but(closure=found.record())
    if whole and len(families) == len(spectra):  # nothing is selected, so nothing can be sculpted
        return result
    categories = {s.region.name: measured.get(s.region) or measure(s) for s in spectra}
    return result.but(verdict=verdict(categories, found, settings, gap=gap))


def _data_over_simulation(lowest: Sequence[Spectrum], counts: Sequence[np.ndarray]) -> float:
    """How many times the simulated background the data are under the signal, or else beside it; at least 1.

    A bias grows with the background. The `lowest` categories tell, since little signal is in them.
    """
    processes, data = lowest[0].processes, np.concatenate(counts)
    signal = np.concatenate([processes.signal(spectrum.inclusive.values) for spectrum in lowest])
    values, variances = (
        np.concatenate([processes.background(s.selected[i]) for s in lowest]) for i in (0, 1)
    )
    bins = signal >= 0.1 * signal.max() if np.isfinite(data).all() else np.isfinite(data)
    seen, simulated, variance = data[bins].sum(), values[bins].sum(), variances[bins].sum()
    if not seen - simulated > 3 * np.sqrt(abs(seen) + variance):
        return 1.0
    return float(seen / max(simulated, np.sqrt(variance), 1e-3 * seen))


def assess_sidebands(
    events: Events, config: FitConfig, signals: Sequence[str], settings: FitSettings, unblind: bool
) -> Result:
    """The same for an analysis without simulated background, from the collision data beside the signal."""
    given = settings.blind or (None if unblind else settings.hidden)
    window = quiet_window(events.sample, config, signals, given)

    def seen(table: pd.DataFrame) -> np.ndarray:
        return is_process(table, DATA) & ~hidden(table, config, window)

    def as_background(table: pd.DataFrame) -> pd.DataFrame:
        sidebands = table[seen(table)].assign(process=f"{DATA} (sidebands)")
        return pd.concat([table[table["process"].isin(signals)], sidebands], ignore_index=True)

    if not seen(events.sample).any():
        return sculpting_result({}).but(
            tight_regions=[], efficiency_against_mass={}, closure=None, verdict=None
        )
    # The fit config's Samples say how to weigh a simulation, which these are not.
    bare = replace(config, blocks=config.blocks.model_copy(update={"samples": ()}))
    result = assess_regions(events.map(as_background), bare, signals, settings, whole=True, gap=window)
    where = " It was made on the collision data."
    return result.but(verdict=result.verdict and result.verdict.but(text=result.verdict.text + where))


def region_inverse_jsd(
    events: Events, config: FitConfig, signal: Signals, noise_of: NoiseOf
) -> dict[str, float]:
    """The `inverse_jsd` of `assess_regions` alone."""
    spectra = fill_spectra(events, config, Processes.selected(events.sample, signal))
    noise = _noise(spectra, noise_of)
    return {s.region.name: _measure(s, noise, _FEW_REPLICAS).flatness.inverse_jsd for s in spectra}


def _known_templates(config: FitConfig, processes: Processes, settings: FitSettings) -> list[int]:
    """Where those stand among the kept templates that have no free factor in the fit with the closure term."""
    if not (kept := [name for name in processes.backgrounds if name in settings.keep_templates]):
        return []
    model = build_model(config, processes)
    free = [factor for factor in model.norm_factors if factor.name not in model.fixed]
    return [
        place
        for place, name in enumerate(kept)
        if name in settings.fixed_normalisations or not any(applies(f.samples, name) for f in free)
    ]


def _noise(spectra: Sequence[Spectrum], noise_of: NoiseOf) -> TransformNoise:
    return noise_of(float(effective_events(*spectra[0].tally.all_background))) if spectra else NO_TRANSFORM


def _measure(spectrum: Spectrum, noise: TransformNoise, replicas: int) -> Sculpting:
    def background(histogram: Histogram) -> Histogram:
        return Histogram(*map(spectrum.processes.background, histogram))

    as_filled = background(spectrum.selected), background(spectrum.inclusive)
    selected, inclusive = (background(noise.merged(histogram)) for histogram in spectrum.by_fold)
    signal = spectrum.processes.signal(spectrum.selected.values)
    return measure_sculpting(signal, as_filled, (selected, inclusive), noise, replicas)


def _efficiency_curves(
    events: Events,
    config: FitConfig,
    processes: Processes,
    spectra: Sequence[Spectrum],
    noise: TransformNoise,
    working_points: Sequence[float],
) -> dict[str, Any]:
    """Background efficiency against each region's variable, among all events of its group."""
    regions, folds = {spectrum.region: spectrum.groups for spectrum in spectra}, events.folds

    def arrays(table: pd.DataFrame) -> Iterator[tuple[Region, tuple[np.ndarray, ...]]]:
        placement, score = Placement(table, config, processes.names), column(table, "score")
        weights = noise.restored(sample_weights(table, config), fold_of(table, folds))
        for region, groups in regions.items():
            own = placement.inclusive(region, groups)
            yield region, (score[own.rows], own.values, weights[own.rows], processes.is_signal[own.process])

    cuts = {
        region: working_cuts(score, weights, is_signal, working_points)
        for region, (score, _, weights, is_signal) in arrays(events.sample)
    }

    def fill(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        return tuple(
            passing_sums(cuts[region], score, mass, weights, is_signal, region.binning)
            for region, (score, mass, weights, is_signal) in arrays(table)
        )

    return {
        s.region.name: {
            "group": s.group,
            "variable": s.region.variable,
            "edges": s.region.binning,
            "curves": list(map(asdict, efficiency_curves(cuts[s.region], sums))),
        }
        for s, sums in zip(spectra, events.total(fill), strict=True)
    }
