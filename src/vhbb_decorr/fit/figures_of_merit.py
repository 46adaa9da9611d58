"""The paper's figures of merit straight from histograms, for scans, searches and bootstraps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.engine.asimov import expected_significance, ordered_names
from vhbb_decorr.engine.likelihood import Likelihood, bare_workspace, modifier
from vhbb_decorr.fit.model.fit_model import FitModel, build_model
from vhbb_decorr.statistics.bins import fit_ready
from vhbb_decorr.statistics.divergence import inverse_jsd
from vhbb_decorr.statistics.results import Result
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes, Signals
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra, templates_document, tight_spectra


def quick_figures(events: Events, config: FitConfig, signal: Signals) -> dict[str, Any]:
    """`asimov_significance`, `binned_significance`, `tight_regions`, `templates`, and by region
    `inverse_jsd` and `region_significance`. The events are `arranged`, and collision data play no part."""
    model = build_model(config, Processes.selected(events.sample, signal))
    spectra = fill_spectra(events, config, model.processes)
    found = binned_figures(spectra).but(
        asimov_significance=quick_fit(model)([spectrum.selected.values for spectrum in spectra]),
        tight_regions=[spectrum.region.name for spectrum in tight_spectra(config, spectra)],
    )
    return found.document() | {"templates": templates_document(model.processes, spectra)}


def binned_figures(spectra: Sequence[Spectrum]) -> Result:
    """The figures that need no fit."""
    significances = {spectrum.region.name: region_significance(spectrum) for spectrum in spectra}
    return Result(
        binned_significance=float(np.linalg.norm(list(significances.values()))),
        inverse_jsd={
            s.region.name: inverse_jsd(*(s.processes.background(h.values) for h in (s.selected, s.inclusive)))
            for s in spectra
        },
        region_significance=significances,
    )


def region_significance(spectrum: Spectrum, bins: np.ndarray | slice = slice(None)) -> float:
    """In these bins, if the background were known exactly."""
    processes = spectrum.processes
    templates = fit_ready(spectrum.selected.values[:, bins], np.flatnonzero(processes.is_signal))
    return binned_significance(processes.signal(templates), processes.background(templates))


def quick_fit(model: FitModel) -> Callable[[Sequence[np.ndarray]], float]:
    """From each region's (processes, bins) to the Asimov significance of the model without nuisance parameters."""
    regions, processes = model.config.regions, model.processes
    channels = {
        channel: [
            {
                "name": sample,
                "data": np.ones(len(region.binning) - 1),
                "modifiers": [modifier(f.name, "normfactor") for f in model.factors_on(process, region.name)],
            }
            for sample, process in zip(ordered_names(len(processes.names)), processes.names, strict=True)
        ]
        for channel, region in zip(ordered_names(len(regions)), regions, strict=True)
    }
    settings = [
        {
            "name": f.name,
            "inits": [model.start(f)],
            "bounds": [f.bounds or (0, np.inf)],
            "fixed": f.name in model.fixed,
        }
        for f in model.norm_factors
    ]
    structure = Likelihood.of(bare_workspace(channels, model.poi, settings))

    def significance(values: Sequence[np.ndarray]) -> float:
        merged = [fit_ready(region, np.flatnonzero(processes.is_signal)) for region in values]
        padded = [
            np.pad(m, [(0, 0), (0, v.shape[1] - m.shape[1])]) for m, v in zip(merged, values, strict=True)
        ]
        return expected_significance(structure.with_yields(np.concatenate(padded, axis=1)))

    return significance
