"""Warnings about a model that can be fitted but may not mean what its author thinks."""

from collections.abc import Sequence

import pandas as pd

from vhbb_decorr.config.fit_schema import Nuisance, applies
from vhbb_decorr.fit.channels import Channel
from vhbb_decorr.fit.fit_model import FitModel
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.templates.formulas import is_process
from vhbb_decorr.templates.region_spectra import Spectrum, background

_FEW_EVENTS = 3


def uncovered_groups(table: pd.DataFrame, model: FitModel, spectra: Sequence[Spectrum]) -> list[str]:
    """Groups whose signal is in no region, as when the selection allows more of them than the config."""
    grouping, is_signal = model.config.grouping, is_process(table, model.processes[0])
    fitted = {group for spectrum in spectra for group in spectrum.groups}
    groups = grouping.split(table, len(table))
    missing = [
        str(group) for group, member in groups.items() if group not in fitted and is_signal[member].any()
    ]
    return [f"Signal with {grouping.column} = {', '.join(missing)} is in no region."] if missing else []


def sparse_bins(channels: Sequence[Channel]) -> list[str]:
    """Sensitivity that comes from bins whose background is a handful of simulated events."""
    total = sparse = 0.0
    for channel in channels:
        signal, (values, variances) = channel.nominal.values[0], background(channel.nominal)
        few = effective_events(values, variances) < _FEW_EVENTS
        total += binned_significance(signal, values) ** 2
        sparse += binned_significance(signal[few], values[few]) ** 2
    if sparse <= 0.2 * total:
        return []
    return [
        f"{sparse / total:.0%} of the squared binned significance comes from bins with fewer than "
        f"{_FEW_EVENTS} effective background events, so the significance is likely too high. "
        "Simulate more, or use wider bins."
    ]


def small_simulation(significance: float, with_mc_statistics: float | None) -> list[str]:
    """Noise in the templates helps a fit that takes them as exact to tell the processes apart."""
    if with_mc_statistics is None or with_mc_statistics >= significance / 2 - 1e-3:
        return []
    return [
        f"The simulation is small for this luminosity: its statistical errors lower the significance from "
        f"{significance:.2f}σ to {with_mc_statistics:.2f}σ, and its noise may have raised the first figure."
    ]


def idle_systematics(
    model: FitModel, active: Sequence[Nuisance], fixed_normalisations: Sequence[str]
) -> list[str]:
    """Systematics that were declared and cannot change the result."""
    warnings = [
        f"The systematic {n.name} acts on no fitted event." for n in model.nuisances if n not in active
    ]
    if fixed_normalisations and not active:
        warnings.append("fit.fixed_normalisations has no effect, because there are no systematics.")
    floating = {
        factor.samples[0]
        for factor in model.norm_factors
        if factor.samples
        and len(factor.samples) == 1
        and not factor.regions
        and factor.name not in model.fixed
    } - {model.processes[0], *fixed_normalisations}
    for nuisance in active:
        samples = [name for name in model.processes if applies(nuisance.samples, name)]
        alone = not (
            nuisance.regions
            or nuisance.modifier_name
            or any(n.modifier_name == nuisance.name for n in active)
        )
        if nuisance.type == "Normalization" and alone and floating.issuperset(samples):
            warnings.append(
                f"The systematic {nuisance.name} has no effect, because the normalisation of "
                f"{', '.join(samples)} is free. To constrain it, list it under fit.fixed_normalisations."
            )
    return warnings
