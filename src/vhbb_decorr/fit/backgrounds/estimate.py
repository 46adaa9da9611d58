"""What a fit with its background from data starts from: its categories, its bins and its Asimov background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.backgrounds.transfer import Panel, TransferModel, cells, panels_of_spectra
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bins import supported_bins
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.interpolation import interpolated
from vhbb_decorr.templates.collisions import Collisions, count_collisions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import hidden
from vhbb_decorr.templates.partition import Partition, partition, rebinned, stacked
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra


@dataclass(frozen=True)
class Estimate:
    """A panel for each family of `parts`, and a spectrum for each of its regions."""

    parts: Partition
    spectra: list[Spectrum]
    collisions: Collisions | None
    panels: list[Panel]
    source: str
    """What the Asimov background follows: `simulation`, `data`, or their `sidebands`."""
    warnings: list[str]


def estimate(
    events: Events,
    config: FitConfig,
    processes: Processes,
    settings: FitSettings,
    window: tuple[float, float] | None,
) -> Estimate:
    """Collision data in the `window` play no part."""
    simulated = bool(set(processes.backgrounds) - set(settings.keep_templates))
    if not simulated and settings.background == "pooled":
        raise ConfigError(
            "'pooled' needs a simulated background that keeps no template. Use --background data."
        )
    for sample in (sample for sample in config.blocks.samples if sample.filter):
        raise ConfigError(
            f"{config.source}: the Filter of the sample '{sample.name}' replaces those of the regions, so its "
            "events would be in every category. To add a condition, multiply the Weight by it."
        )
    visible = events if window is None else events.map(lambda table: table[~hidden(table, config, window)])
    parts = partition(visible, config)
    warnings = []

    def filled(parts: Partition) -> tuple[list[Spectrum], Collisions | None, list[Histogram]]:
        spectra = fill_spectra(events, parts.config, processes)
        collisions = count_collisions(events, parts.config, window)
        if simulated:
            rows = ~processes.is_signal & ~np.isin(processes.names, settings.keep_templates)
            sums = [Histogram(*(own[rows].sum(axis=0) for own in stacked(f))) for f in parts.split(spectra)]
        elif collisions:
            pairs = zip(parts.split(spectra), parts.split(collisions.counts), strict=True)
            sums = [_from_counts(np.array(counts), family) for family, counts in pairs]
        else:
            raise InputError(f"There is neither a simulated background to estimate nor a process '{DATA}'.")
        return spectra, collisions, sums

    families = []
    for family, (values, _) in zip(parts.families, filled(parts)[2] if parts.families else (), strict=True):
        kept, starts = values.max(axis=1) > 0, supported_bins(values)
        if kept.sum() > (settings.background == "data"):
            edges = np.array(family[0].binning)[[*starts, -1]]
            settings.require_bins(len(starts), family[-1].name)
            families.append(
                rebinned([r for r, keep in zip(family, kept, strict=True) if keep], edges.tolist())
            )
            if len(starts) < values.shape[1]:
                warnings.append(
                    f"Bins without background are merged into their neighbours in {family[-1].name}."
                )
    parts = replace(parts, families=tuple(families))
    if not families:
        raise ConfigError(
            f"{config.source}: the background '{settings.background}' needs two or more categories of a group, "
            f"each with background and binned in '{config.mass}', and there are none. Fit a classifier's regions, "
            "or cuts that leave some events out."
        )
    if left_out := [region.name for region in parts.config.left_out]:
        warnings.append(
            f"These regions are left out, as they are empty, or no category in the mass: {', '.join(left_out)}."
        )

    spectra, collisions, sums = filled(parts)
    if simulated:
        panels = panels_of_spectra(parts.split(spectra), settings.keep_templates)
        return Estimate(parts, spectra, collisions, panels, "simulation", warnings)
    panels = [
        Panel.of(
            processes.signal(values := stacked(family)[0]),
            values[~processes.is_signal],
            counts,
            family[0].region.binning,
        )
        for family, counts in zip(parts.split(spectra), sums, strict=True)
    ]
    if window is None:
        return Estimate(parts, spectra, collisions, _less_templates(panels, settings), "data", warnings)
    warnings.append(
        "With no simulated background, the expected figures rest on a smooth curve through the data's sidebands."
    )
    return Estimate(parts, spectra, collisions, panels, "sidebands", warnings)


def _from_counts(counts: np.ndarray, family: Sequence[Spectrum]) -> Histogram:
    """The data of one family, or if some bins are hidden, smooth curves through what the templates leave."""
    visible = np.isfinite(counts).all(axis=0)
    if visible.all():
        return Histogram(counts, counts)
    if visible.sum() < 2 or not counts[:, visible].any():
        raise ConfigError(
            "With no simulated background, a blinded fit needs data in two or more sideband bins, and "
            f"{family[-1].region.name} has fewer. State a window as fit.blind that leaves more, or give --unblind."
        )
    left = (counts - family[0].processes.background(stacked(family)[0])).clip(0)
    values = interpolated(left, np.array(family[0].region.binning))
    return Histogram(values, values)


def _less_templates(panels: list[Panel], settings: FitSettings) -> list[Panel]:
    """From panels whose `background` is all the data, those of the background that the fit finds there."""
    model = TransferModel(panels, settings.transfer_order)
    fitted = model.backgrounds(model.fit(cells([panel.background.values for panel in panels])).point)
    # A bin may hold nothing but signal.
    found = [np.maximum(values, panel.flat / 100) for panel, values in zip(panels, fitted, strict=True)]
    return [replace(panel, background=Histogram(own, own)) for panel, own in zip(panels, found, strict=True)]


def observed_panels(found: Estimate) -> list[Panel]:
    """The panels with the visible collision data as their `background`; none where there are too few."""
    panels = []
    for panel, own in (
        zip(found.panels, found.parts.split(found.collisions.counts), strict=True) if found.collisions else ()
    ):
        counts = np.array(own)
        bins = np.isfinite(counts).all(axis=0) & (np.nansum(counts, axis=0) > 0)
        rows = counts[:, bins].any(axis=1)
        if bins.sum() > 2 and rows.sum() > 1:
            kept = counts[rows][:, bins]
            panels.append(
                Panel(
                    panel.signal[rows][:, bins],
                    panel.kept[:, rows][..., bins],
                    Histogram(kept, kept),
                    panel.position[bins],
                )
            )
    return panels
