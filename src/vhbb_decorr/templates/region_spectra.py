"""The simulation's histograms in each region, as they are: signed, and in the config's binning."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import hist
import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region, applies
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, is_process
from vhbb_decorr.templates.histograms import HistogramProcessor, fold_of
from vhbb_decorr.templates.placing import Placed, Placement
from vhbb_decorr.templates.processes import Processes

FORMAT_VERSION = 1
CODES = (0, -1)
"""Values below a binning that may stand for "not defined", though they are no placeholders."""


class Tally(NamedTuple):
    """What is counted in a region beside its histograms."""

    rows: np.ndarray
    """By process."""
    scores: float
    within: np.ndarray
    """The yields without underflow and overflow."""
    lost: int
    lost_data: int
    """Simulated and collision events that have no value to be binned by."""
    coded: np.ndarray
    fractional: int
    """The events at each of CODES, and those whose value is no whole number."""
    all_background: np.ndarray
    """Σw and Σw² of all simulated background as it was selected, in this region or not."""


@dataclass(frozen=True)
class Spectrum:
    """A region, beside all events of the groups that it holds. Histograms are (processes, bins)."""

    region: Region
    groups: tuple[Any, ...]
    selected: Histogram
    inclusive: Histogram
    by_fold: tuple[Histogram, Histogram]
    """Those two again, as (folds, processes, bins)."""
    tally: Tally
    processes: Processes

    @property
    def group(self) -> Any:
        """The region's group, if it has just one."""
        return self.groups[0] if len(self.groups) == 1 else None


def fill_spectra(events: Events, config: FitConfig, processes: Processes) -> list[Spectrum]:
    """A spectrum for each region."""
    if (key := repr((config, processes))) not in events.known:
        filler = _SpectrumProcessor(
            config, processes.names, exclusive=True, folds=events.folds, signals=processes.signals
        )
        events.known[key] = events.run(filler)
    output, spectra = events.known[key], []
    for region in config.regions:
        details, selected = output["details"][region.name], output["histograms"][region.name]
        groups = tuple(sorted(group for group, rows in details["groups"].items() if rows))
        alike = output["inclusive"][_axis(config, region)]
        by_fold = _by_fold(selected), _by_fold(sum((alike[group] for group in groups), 0 * selected))
        whole = [Histogram(*(sums.sum(axis=0) for sums in histogram)) for histogram in by_fold]
        tally = Tally(within=_by_fold(details["within"]).values.sum(axis=0), **details["counts"])
        spectra.append(Spectrum(region, groups, whole[0], whole[1], by_fold, tally, processes))
    return spectra


def _by_fold(histogram: hist.Hist) -> Histogram:
    view: Any = histogram.view()
    return Histogram(*(sums[:, 0].swapaxes(0, 1).copy() for sums in (view.value, view.variance)))


def _axis(config: FitConfig, region: Region) -> tuple[Any, ...]:
    """Regions that agree in this have the same inclusive histograms."""
    absent = tuple(not applies(sample.regions, region.name) for sample in config.blocks.samples)
    return region.variable, region.binning, absent, config.keeps_shape(region)


@dataclass(frozen=True, kw_only=True)
class _SpectrumProcessor(HistogramProcessor):
    """Adds the inclusive histogram of each group, and what a region's `Tally` holds."""

    signals: tuple[str, ...]

    def details(
        self,
        events: pd.DataFrame,
        variation: str,
        placement: Placement,
        regions: list[Placed],
        weights: np.ndarray,
    ) -> dict[str, Any]:
        config, fold, is_data = self.config, fold_of(events, self.folds or 1), is_process(events, DATA)
        score = column(events, "score" if "score" in events else "category") if config.needs_score else None
        backgrounds = [index for index, name in enumerate(self.processes) if name not in self.signals]
        background_weights = column(events, "weight")[np.isin(placement.process, backgrounds)]

        def filled(region: Region, placed: Placed) -> hist.Hist:
            return self.fill(self.empty(region), variation, placed, weights, fold)

        details, inclusive = {}, {}
        for region, placed in zip(config.regions, regions, strict=True):
            if (axis := _axis(config, region)) not in inclusive:
                inclusive[axis] = {
                    g: filled(region, placement.inclusive(region, [g])) for g in placement.groups
                }
            values, lost, (low, *_, high) = placed.values, placement.lost(region), region.binning
            details[region.name] = {
                "groups": {g: np.count_nonzero(rows[placed.rows]) for g, rows in placement.groups.items()},
                "within": filled(region, placed.where((values >= low) & (values < high))),
                "counts": {
                    "rows": np.bincount(placed.process, minlength=len(self.processes)),
                    "scores": 0.0 if score is None else float(score[placed.rows].sum(dtype=float)),
                    "lost": int(np.count_nonzero(lost & ~is_data)),
                    "lost_data": int(np.count_nonzero(lost & is_data)),
                    "coded": np.array([np.count_nonzero(values == code) * (code < low) for code in CODES]),
                    "fractional": int(np.count_nonzero(values != np.rint(values))),
                    "all_background": np.array(
                        [background_weights.sum(), background_weights @ background_weights]
                    ),
                },
            }
        return {"details": details, "inclusive": inclusive}


def tight_spectra(config: FitConfig, spectra: list[Spectrum]) -> list[Spectrum]:
    """Of each group's regions, the one with the highest scores; none for a cut-based analysis.

    Control regions are never among them, nor are regions in another variable beside those in the mass.
    """
    if not config.needs_score:
        return []
    best: dict[tuple[Any, ...], Spectrum] = {}
    filled = [s for s in spectra if s.tally.rows.any() and s.region.name not in config.control]
    filled = [spectrum for spectrum in filled if config.keeps_shape(spectrum.region)] or filled
    for spectrum in sorted(filled, key=lambda spectrum: spectrum.tally.scores / spectrum.tally.rows.sum()):
        best[spectrum.groups] = spectrum
    return [best[groups] for groups in sorted(best)]


def templates_document(
    processes: Processes, spectra: list[Spectrum], data: list[np.ndarray] | None = None
) -> dict[str, Any]:
    """The content of templates.json, from which the report draws."""
    regions = {
        spectrum.region.name: {
            "variable": spectrum.region.variable,
            "edges": spectrum.region.binning,
            "group": spectrum.group,
            "processes": {
                name: {"values": values, "variances": variances}
                for name, values, variances in zip(processes.names, *spectrum.selected, strict=True)
            },
            "inclusive": dict(zip(processes.names, spectrum.inclusive.values, strict=True)),
            "data": data[index] if data else None,
        }
        for index, spectrum in enumerate(spectra)
    }
    first, *further = signals = processes.signals
    named = {"signal": first} | ({"signals": signals} if further else {})
    return plain({"format_version": FORMAT_VERSION, **named, "regions": regions})
