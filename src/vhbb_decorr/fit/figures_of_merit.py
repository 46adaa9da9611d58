"""The paper's figures of merit by our own fast fit, for scans, searches and bootstraps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.fit.fit_model import FitModel, build_model
from vhbb_decorr.fit.likelihood import Likelihood
from vhbb_decorr.fit.newton import minimise
from vhbb_decorr.statistics.bins import fit_ready
from vhbb_decorr.statistics.divergence import inverse_jsd
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.group_sample import joint_significance, simulated_processes
from vhbb_decorr.templates.region_spectra import (
    Spectrum,
    background,
    fill_spectra,
    templates_document,
    tight_spectra,
)

FastFit = Callable[[list[np.ndarray]], float]
"""From each region's (processes, bins) to the Asimov significance."""


def quick_figures(events: Events, config: FitConfig, signal: str) -> dict[str, Any]:
    """`asimov_significance`, `binned_significance`, `tight_regions`, `templates`, and by region
    `inverse_jsd` and `region_significance`. The events are `arranged`, and collision data play no part."""
    model = build_model(config, simulated_processes(events.sample, signal))
    spectra = fill_spectra(events, config, model.processes)
    return {
        "asimov_significance": fast_fit(model)([spectrum.selected.values for spectrum in spectra]),
        **binned_figures(spectra),
        "tight_regions": [spectrum.region.name for spectrum in tight_spectra(config, spectra)],
        "templates": templates_document(model.processes, spectra),
    }


def binned_figures(spectra: Sequence[Spectrum]) -> dict[str, Any]:
    """The figures that need no fit."""
    significances, flatness = {}, {}
    for spectrum in spectra:
        templates, name = fit_ready(spectrum.selected.values, 0), spectrum.region.name
        significances[name] = binned_significance(templates[0], templates[1:].sum(axis=0))
        flatness[name] = inverse_jsd(
            background(spectrum.selected).values, background(spectrum.inclusive).values
        )
    return {
        "binned_significance": float(np.linalg.norm(list(significances.values()))),
        "inverse_jsd": flatness,
        "region_significance": significances,
    }


def fast_fit(model: FitModel) -> FastFit:
    """The model's fit without nuisance parameters."""
    return joint_significance if model.is_standard else _own_factors(model)


def _own_factors(model: FitModel) -> FastFit:
    """A user's NormFactors may multiply each other or be bounded, which takes the general likelihood."""
    import pyhf

    regions = model.config.regions
    # pyhf sorts by name, and these names keep the order.
    channels = [
        {
            "name": f"{r:06}",
            "samples": [
                {
                    "name": f"{p:06}",
                    "data": [1.0] * (len(region.binning) - 1),
                    "modifiers": [
                        {"name": factor.name, "type": "normfactor", "data": None}
                        for factor in model.factors_on(process, region.name)
                    ],
                }
                for p, process in enumerate(model.processes)
            ],
        }
        for r, region in enumerate(regions)
    ]
    pdf = pyhf.Model({"channels": channels}, poi_name=model.poi, validate=False)
    by_name = {factor.name: factor for factor in model.norm_factors}
    factors = [by_name[name] for name in pdf.config.par_order]
    truth = np.array([model.start(factor) for factor in factors])
    bounds = np.array([factor.bounds or (0, np.inf) for factor in factors])
    is_poi = np.array([factor.name == model.poi for factor in factors])
    fixed = is_poi | [factor.name in model.fixed for factor in factors]
    structure = Likelihood.of(pdf)

    def significance(values: list[np.ndarray]) -> float:
        padded = []
        for region in values:
            merged = fit_ready(region, 0)
            padded.append(np.pad(merged, [(0, 0), (0, region.shape[1] - merged.shape[1])]))
        likelihood = replace(structure, nominal=np.concatenate(padded, axis=1))
        data = likelihood.expected(truth)
        best = minimise(likelihood, data, np.where(is_poi, 0, truth), bounds, fixed)
        return float(np.sqrt(max(likelihood.deviance(best, data), 0)))

    return significance
