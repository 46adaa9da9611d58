"""What a fit with its background from data starts from: its categories, its bins and its Asimov background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vhbb_decorr.config.background_settings import SMOOTH
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.backgrounds.transfer import Panel, TransferModel, cells, shaped, sorted_templates
from vhbb_decorr.foundation.errors import ConfigError, FitError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bins import supported_bins
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.curves import bridged, smooth_curve
from vhbb_decorr.statistics.transfer import positions
from vhbb_decorr.templates.collisions import Collisions, hidden_bins
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import hidden
from vhbb_decorr.templates.partition import Partition, partition, rebinned
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra

Window = tuple[float, float]


@dataclass(frozen=True)
class Estimate:
    """The regions of a fit from data with the simulation's spectra. Their bins do not depend on the data."""

    parts: Partition
    spectra: list[Spectrum]
    settings: FitSettings
    has_sample: bool
    """Whether there is a background sample, beside the kept templates."""
    gap: Window | None
    """The masses under the signal at which that sample has no events."""
    warnings: list[str]

    @classmethod
    def of(
        cls,
        events: Events,
        config: FitConfig,
        processes: Processes,
        settings: FitSettings,
        window: Window | None,
        gap: Window | None,
    ) -> "Estimate":
        """Collision data in the `window` play no part."""
        has_sample = bool(set(processes.backgrounds) - set(settings.keep_templates))
        if settings.background == "pooled" and (gap or not has_sample):
            raise ConfigError(
                "'pooled' needs a simulated background that keeps no template, and has events under the signal. "
                "Use --background data or smooth."
            )
        for sample in (sample for sample in config.blocks.samples if sample.filter):
            raise ConfigError(
                f"{config.source}: the Filter of the sample '{sample.name}' replaces those of the regions, so its "
                "events would be in every category. To add a condition, multiply the Weight by it."
            )
        visible = (
            events if window is None else events.map(lambda table: table[~hidden(table, config, window)])
        )
        parts, families, warnings = partition(visible, config), [], []
        spectra = fill_spectra(events, parts.config, processes) if parts.families else []
        for family, filled in zip(parts.families, parts.split(spectra), strict=True):
            signal, _, (values, _) = sorted_templates(filled, settings.keep_templates)
            used, starts = np.ones(len(family), bool), np.arange(signal.shape[1])
            if has_sample:
                used = (np.maximum(values, signal).max(axis=1) > 0) & (values.max() > 0)
                starts = starts if gap or settings.background == SMOOTH else supported_bins(values)
            if used.sum() > (settings.background == "data"):
                if used.sum() > 1:
                    settings.require_bins(len(starts), family[-1].name)
                regions = [region for region, is_used in zip(family, used, strict=True) if is_used]
                families.append(rebinned(regions, np.array(family[0].binning)[[*starts, -1]].tolist()))
                if len(starts) < values.shape[1]:
                    warnings.append(
                        f"Bins without background are merged into their neighbours in {family[-1].name}."
                    )
        parts = replace(parts, families=tuple(families))
        if not families:
            raise ConfigError(
                f"{config.source}: the background '{settings.background}' needs two or more categories of a group, "
                f"each with background and binned in '{config.mass}', and there are none. Fit a classifier's "
                "regions, or cuts that leave some events out, or use --background smooth."
            )
        if left_out := [region.name for region in parts.config.left_out]:
            warnings.append(
                f"These regions are left out, as they are empty, or no category in the mass: {', '.join(left_out)}."
            )
        return cls(parts, fill_spectra(events, parts.config, processes), settings, has_sample, gap, warnings)

    def source(self, collisions: Collisions | None) -> str:
        """What the Asimov background follows: the `simulation`, the `data`, or `sidebands` of either."""
        if (
            self.has_sample
            and not self.gap
            and not (self.settings.background == SMOOTH and _shows(collisions))
        ):
            return "simulation"
        return "data" if collisions and not collisions.blinded else "sidebands"

    def panels(self, collisions: Collisions | None) -> list[Panel]:
        """One for each family."""
        families, settings = self.parts.split(self.spectra), self.settings
        templates = [sorted_templates(family, settings.keep_templates) for family in families]
        edges = [np.array(family[0].region.binning) for family in families]
        if self.source(collisions) == "simulation":
            return [
                shaped(*parts, binning, settings) for parts, binning in zip(templates, edges, strict=True)
            ]
        if collisions and (_shows(collisions) or not self.gap):
            counts = [np.array(family) for family in self.parts.split(collisions.counts)]
        elif self.gap:  # the sample stands in for the data's sidebands
            counts = [
                np.where(
                    hidden_bins(family[0].region, self.parts.config, self.gap),
                    np.nan,
                    sample.values + kept.sum(axis=0),
                )
                for family, (_, kept, sample) in zip(families, templates, strict=True)
            ]
        else:
            raise InputError(f"There is neither a simulated background to estimate nor a process '{DATA}'.")
        panels = [
            self._of_counts(seen, signal.clip(0), kept.clip(0), binning, family[-1].region.name)
            for seen, (signal, kept, _), binning, family in zip(
                counts, templates, edges, families, strict=True
            )
        ]
        return panels if np.isnan(cells(counts)).any() else self._as_fitted(panels, cells(counts))

    def _of_counts(
        self, counts: np.ndarray, signal: np.ndarray, kept: np.ndarray, edges: np.ndarray, name: str
    ) -> Panel:
        """A background of one smooth shape through the counts. They are NaN in the hidden bins."""
        visible = np.isfinite(counts).all(axis=0)
        if visible.sum() < 2 or not counts[:, visible].any():
            raise ConfigError(
                f"With no simulated background, a fit needs data in two or more bins of {name}. If they are "
                "blinded, state a window as fit.blind that leaves some, or give --unblind."
            )
        left, curve = (counts - kept.sum(axis=0)).clip(0), None
        if self.settings.background == SMOOTH:
            known, order = kept.sum(axis=(0, 1)), self.settings.smooth_order
            curve = smooth_curve(counts.sum(axis=0), edges, signal.sum(axis=0), known, order)
        spectrum = curve.values if curve else bridged(left.sum(axis=0), edges)
        sizes = np.maximum(left[:, visible].sum(axis=1), 0.5)
        values = np.outer(sizes / sizes.sum(), spectrum)
        panel = Panel(signal, kept, Histogram(values, values), positions(edges))
        return replace(panel, polynomial=curve.basis, curve=curve.values) if curve else panel

    def _as_fitted(self, panels: list[Panel], counts: np.ndarray) -> list[Panel]:
        """With the background that the fit finds in the data. Where it finds next to none, the smooth one stays."""
        model = TransferModel(panels, self.settings.transfer_order)
        try:
            best = model.fit(counts)
        except FitError:  # a few events may leave a negative signal no minimum
            best = model.fit(counts, 0.0)
        fitted = model.backgrounds(best.point)
        found = [
            np.maximum(values, np.minimum(p.flat, 0.5) / 2) for p, values in zip(panels, fitted, strict=True)
        ]
        return [
            replace(p, background=Histogram(values, values)) for p, values in zip(panels, found, strict=True)
        ]

    def observed_panels(self, panels: Sequence[Panel], collisions: Collisions | None) -> list[Panel]:
        """The panels with the visible collision data as their `background`; none where there are too few."""
        found = []
        for panel, family in (
            zip(panels, self.parts.split(collisions.counts), strict=True) if collisions else ()
        ):
            counts = np.array(family)
            bins = np.isfinite(counts).all(axis=0) & (np.nansum(counts, axis=0) > 0)
            rows = counts[:, bins].any(axis=1)
            if bins.sum() > 2 and rows.sum() > 1:
                seen = Histogram(*[counts[rows][:, bins]] * 2)
                found.append(
                    Panel(
                        panel.signal[rows][:, bins],
                        panel.kept[:, rows][..., bins],
                        seen,
                        panel.position[bins],
                    )
                )
        return found


def _shows(collisions: Collisions | None) -> bool:
    """Whether enough of the data may be seen to draw a curve through them."""
    return bool(collisions and all(np.isfinite(counts).sum() > 3 for counts in collisions.counts))
