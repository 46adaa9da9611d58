"""Warnings about a model that can be fitted but may not mean what its author thinks."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, applies
from vhbb_decorr.fit.model.channels import Channel, listing
from vhbb_decorr.fit.model.fit_model import FitModel, is_edited_copy
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.results import Result, TemplateNoise
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.region_spectra import Spectrum
from vhbb_decorr.templates.samples import NOMINAL, origins

_FEW_EVENTS = 3
_IMPLAUSIBLE = 3
_DILUTED = 1.15
"""A variance that is so much too small lets chance pass 2σ in 3%."""
_NOISY, _VERY_NOISY = 0.7, 0.5
"""Errors of a nuisance parameter, from noise alone, that earn a warning after and before smoothing."""


def uncovered_groups(table: pd.DataFrame, model: FitModel, spectra: Sequence[Spectrum]) -> list[str]:
    """Groups whose signal is in no region, as when the selection allows more of them than the config."""
    grouping, is_signal = model.config.grouping, table["process"].isin(model.processes.signals).to_numpy()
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
        processes = channel.spectrum.processes
        signal, (values, variances) = (
            processes.signal(channel.nominal.values),
            map(processes.background, channel.nominal),
        )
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


def _mc_errors(model: FitModel, channels: Sequence[Channel]) -> tuple[np.ndarray, ...]:
    """In each bin: the signal, the background, its variance, and the variance that a staterror gives it."""
    whole = Histogram(*(np.hstack([channel.nominal[part] for channel in channels]) for part in (0, 1)))
    signal, (values, variances) = model.processes.signal(whole.values), map(model.processes.background, whole)
    return signal, values, variances, whole.variances.sum(axis=0) * (values / (signal + values)) ** 2


def understated_errors(model: FitModel, channels: Sequence[Channel]) -> bool:
    """Whether the signal must be kept out of the MC-statistical parameters.

    A bin's staterror is the relative error of all its samples. A large signal dilutes it, and the fit without
    signal then takes the background for better known than it is.
    """
    signal, values, variances, fitted = _mc_errors(model, channels)
    weights = (signal / (values + variances)) ** 2
    exact = {sample.name for sample in model.config.blocks.samples if sample.disable_staterror}
    return set(model.measured) <= set(model.processes.signals) - exact and bool(
        weights @ (values + variances) > _DILUTED * weights @ (values + fitted)
    )


def swamped_errors(model: FitModel, channels: Sequence[Channel], limit: bool) -> list[str]:
    """A bin's staterror is the relative error of all its samples at a signal strength of 1. Where the signal swamps
    the background, that is wrong for a limit, or for a Nominal value, which lie at a far lower strength."""
    start = next(model.start(factor) for factor in model.norm_factors if factor.name == model.poi)
    exact = any(s.disable_staterror for s in model.config.blocks.samples if s.name in model.processes.signals)
    if exact or not (limit or start < 0.5):
        return []
    signal, values, variances, fitted = _mc_errors(model, channels)
    wrong = (signal > 3 * values) & (np.abs(fitted - variances) > 0.1 * (values + variances))
    if np.average(wrong, weights=signal**2 / values + 1e-300) < 0.5:
        return []
    return [
        "The signal as it is weighted is far above the background, so the MC-statistical parameters carry its "
        "relative error in place of the background's. Scale its Weight down to about the strength that is tested, "
        "or give it DisableStaterror."
    ]


def small_simulation(result: Result) -> list[str]:
    """Noise in the templates helps a fit that takes them as exact to tell the processes apart."""
    significance, with_mc_statistics = result.asimov_significance or 0, result.asimov_significance_mcstat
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
    } - {*model.processes.signals, *fixed_normalisations}
    for nuisance in active:
        samples = [name for name in model.processes.names if applies(nuisance.samples, name)]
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


def implausible_variations(model: FitModel, channels: Sequence[Channel]) -> list[str]:
    """Variations so large that they most likely lack the nominal events' normalisation."""
    found = []
    for name in model.sources:
        if acting := [channel for channel in channels if name in channel.variations]:
            nominal = np.hstack([channel.nominal.values for channel in acting]).sum(axis=1)
            for side in np.sum([np.sum(channel.variations[name], axis=2) for channel in acting], axis=0):
                for process, before, after in zip(model.processes.names, nominal, side, strict=True):
                    if not before / _IMPLAUSIBLE <= after <= before * _IMPLAUSIBLE:
                        found.append(f"{name} multiplies the yield of {process} by {after / before:.2g}")
    cure = "A systematic's Weight replaces the whole event weight, so it must include `weight` or its normalisation."
    return [f"The systematic {listing(found, 3)}. {cure}"] if found else []


def repeated_variations(model: FitModel, channels: Sequence[Channel]) -> list[str]:
    """Two systematics that give a process the very same change of shape are one, spelt in two ways."""
    pairs = []
    for channel in channels:
        nominal = channel.nominal.values
        for (one, (up, _)), (other, (same, _)) in combinations(channel.variations.items(), 2):
            is_equal = np.isclose(up, same, rtol=1e-6, atol=0).all(axis=1)
            scaled = nominal * up.sum(axis=1, keepdims=True) / nominal.sum(axis=1, keepdims=True).clip(1e-300)
            for process in np.flatnonzero(is_equal & ~np.isclose(up, scaled, rtol=1e-4, atol=0).all(axis=1)):
                pairs.append(f"{one} and {other} on {model.processes.names[process]}")
    return (
        [f"These systematics have the same templates, so one uncertainty is fitted twice: {listing(pairs)}."]
        if pairs
        else []
    )


def raw_weights(config: FitConfig) -> list[str]:
    """A cabinetry config for the original files weighs by their branches, which bypasses the selection's weight."""
    texts = {sample.name: Expression(sample.weight) for sample in config.blocks.samples if sample.weight}
    if not (
        raw := [
            name for name, own in texts.items() if "weight" not in own.names and own.text not in ("0", "0.0")
        ]
    ):
        return []
    return [
        f"The Weight of {listing(raw)} does not use the column `weight`, so the selection's normalisation, its scale "
        "factors and the declared weight systematics do not apply there. Write 'Weight: weight', or multiply by it."
    ]


def surprising_blocks(model: FitModel) -> list[str]:
    """What the fit config says in cabinetry's terms, and may not have been meant to."""
    config, warnings = model.config, []
    blocks, signals = config.blocks, model.processes.signals
    signal = ", ".join(signals)
    if set(signals).isdisjoint(model.measured):
        warnings.append(
            f"The parameter of interest is {model.poi}, which scales {', '.join(model.measured)} and not the "
            f"signal, {signal}. The fitted significances, signal strengths and limits are those of {model.poi}."
        )
    elif others := [name for name in model.measured if name not in signals]:
        warnings.append(
            f"{model.poi} also scales {', '.join(others)}, but only {signal} is the signal to the training, the "
            "binned significance, the closure and the verdict. Give all datasets of the signal one process."
        )
    if blocks.norm_factors and (not blocks.samples or is_edited_copy(config)):
        acting: list[NormFactor | Nuisance] = [
            *model.norm_factors,
            *(n for n in model.nuisances if n.samples and n.type == "Normalization"),
        ]
        if frozen := [
            p for p in model.processes.backgrounds if not any(applies(b.samples, p) for b in acting)
        ]:
            warnings.append(
                f"No NormFactor scales {', '.join(frozen)}, so the fit takes the simulated yield as known. "
                "Add one, or a normalisation uncertainty."
            )
    overriding = [(f"sample {s.name}", s.regions) for s in blocks.samples if s.filter]
    overriding += [
        (f"systematic {n.name}", n.regions) for n in blocks.systematics if n.up.filter or n.down.filter
    ]
    for owner, regions in overriding:
        replaced = [r for r in config.regions if applies(regions, r.name)]
        if len(replaced) == 1 and regions is None and replaced[0].filter:
            warnings.append(
                f"As in cabinetry, the Filter of the {owner} replaces that of {replaced[0].name}. "
                "To add a condition, multiply the Weight by it."
            )
        elif len(replaced) > 1:
            warnings.append(
                f"As in cabinetry, the Filter of the {owner} replaces those of the regions, so the same events "
                f"fill {listing([r.name for r in replaced])}. To add a condition, multiply the Weight by it."
            )
    return warnings


def trained_alternatives(events: Events, model: FitModel) -> list[str]:
    """Only the fit knows that a selected process is another's alternative. The training does not."""
    blocks = model.config.blocks.systematics if model.config.needs_score else ()
    return [
        f"The systematic {block.name} takes {', '.join(sorted(paths))} from the nominal events, on which the "
        "classifier was trained, as background unless it is the signal. To keep an alternative sample out of the "
        "training, give its dataset a `variation` in the fileset."
        for block in blocks
        if NOMINAL in origins(events, block)
        and (paths := {*block.up.paths, *block.down.paths} - set(model.processes.names))
    ]


def template_noise(model: FitModel, channels: Sequence[Channel]) -> dict[str, TemplateNoise]:
    """For each systematic that moves events: the error that noise alone would leave it, and the treatment."""
    entry: dict[str, Any] = {}
    for nuisance in model.nuisances:
        for channel in channels:
            if noise := channel.noise.get(nuisance.name):
                name = nuisance.modifier_name or nuisance.name
                own = entry.setdefault(name, {"raw": 1.0, "fitted": 1.0, "smoothed": [], "pruned": []})
                # cabinetry's own smoothing comes later, and what it leaves is not known here.
                left = 0.0 if nuisance.smoothing else noise.left
                for key, curvature in (("raw", noise.raw), ("fitted", left)):
                    own[key] = (own[key] ** -2 + curvature) ** -0.5
                for key in ("smoothed", "pruned"):
                    own[key] += [f"{process} in {channel.name}" for process in getattr(noise, key)]
    return {name: TemplateNoise(**found) for name, found in entry.items()}


def noisy_systematics(noise: Mapping[str, TemplateNoise]) -> list[str]:
    """Systematics that the simulation's noise constrains, or would if they were not smoothed."""
    warnings = []
    for name, found in noise.items():
        start = f"The simulation's noise alone would constrain the systematic {name} to {found.raw:.2f}"
        treated = len(found.smoothed) + len(found.pruned)
        if treated and (found.raw < _VERY_NOISY or found.fitted < _NOISY):
            warnings.append(
                f"{start}. Its shape is smoothed in {len(found.smoothed)} templates and pruned in "
                f"{len(found.pruned)}, which leaves {found.fitted:.2f}. Pruning can hide a real change of "
                "shape: simulate more, or use wider bins."
            )
        elif found.fitted < _NOISY:
            warnings.append(
                f"{start}, so its effect is underestimated. Smooth it (fit.smoothing, or Smoothing in the fit "
                "config), simulate more, or use wider bins."
            )
    return warnings
