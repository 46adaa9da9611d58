"""The fits whose background comes from data: cabinetry builds the templates' part, and the rest is put beside it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Region, Sample, applies
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.engine.likelihood import Spec
from vhbb_decorr.fit.backgrounds.closure import f_tests, order_warnings
from vhbb_decorr.fit.backgrounds.estimate import Estimate, estimate, observed_panels
from vhbb_decorr.fit.backgrounds.transfer import OWN_PARAMETERS, TransferModel, cells, shift
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces
from vhbb_decorr.fit.checks.range_cautions import signal_in_view
from vhbb_decorr.fit.model.cabinetry_project import CabinetryProject
from vhbb_decorr.fit.model.channels import build_channels
from vhbb_decorr.fit.model.fit_model import FitModel, build_model, quoted
from vhbb_decorr.fit.model.names import Names
from vhbb_decorr.fit.model.variations import vary
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import plain, write_json
from vhbb_decorr.foundation.errors import ConfigError, FitError
from vhbb_decorr.statistics.bootstrap import Histogram, replicas, spread
from vhbb_decorr.statistics.results import SYSTEMATICS, BackgroundModel, FTests, Result
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra

CLOSURE = "closure"
_NEGLIGIBLE = 0.01  # of the Poisson variance, in every bin
_Block = TypeVar("_Block", NormFactor, Nuisance)


def from_data(
    events: Events,
    config: FitConfig,
    processes: Processes,
    systematics: Sequence[Systematic],
    folder: Path,
    settings: FitSettings,
    window: tuple[float, float] | None,
    closure: float | None,
) -> Workspaces:
    """Collision data in the `window` play no part. `closure` is the size of that uncertainty."""
    found = estimate(events, config, processes, settings, window)
    config, collisions = found.parts.config, found.collisions
    transfer = TransferModel(found.panels, settings.transfer_order, settings.pooled_order)
    try:
        asimov, significance = transfer.asimov(), transfer.significance()
    except FitError as cause:
        raise FitError(f"{config.source}: the Asimov fit failed: {cause}. Use wider bins.") from None

    model = _kept_model(events, config, processes, systematics, settings.keep_templates)
    (*kept, estimated), names = model.processes.backgrounds, Names.of(model)
    spectra = _kept_spectra(events, model, found, transfer.backgrounds(asimov))
    warnings = found.warnings + (signal_in_view(config, spectra, window) if collisions and window else [])
    data = collisions.counts if collisions and not window else None
    channels, changes = build_channels(model, spectra, data, vary(events, model, spectra, settings.smoothing))
    regions = [
        Region.of(name=names.regions[r.name], variable=r.variable, binning=r.binning) for r in config.regions
    ]
    # cabinetry's YAML cannot hold this model, so only the workspaces stay.
    with writing(folder), TemporaryDirectory() as scratch:
        scale = max(1 / max(significance, 1e-6), closure or 0)
        project = CabinetryProject(model, channels, names, regions, scale, settings.inject)
        fixed = [name for name in settings.fixed_normalisations if name in kept]
        by_model = project.write(Path(scratch), fixed, all_three=closure is not None or bool(fixed))

    families = found.parts.split([region.name for region in regions])

    def by_channel(row: np.ndarray) -> dict[str, np.ndarray]:
        rows = (values for panel in transfer.split(row) for values in panel)
        return {region.name: values for region, values in zip(regions, rows, strict=True)}

    excess = _excess(found, transfer, asimov, max((1, *settings.inject)))
    samples, parameters = transfer.exported(asimov, families, names.samples[estimated], excess)
    for suffix, workspace in by_model.items():
        for channel in workspace["channels"]:
            others = [sample for sample in channel["samples"] if sample["name"] != names.samples[estimated]]
            channel["samples"] = others + samples[channel["name"]]
        workspace["measurements"][0]["config"]["parameters"] += parameters
        if suffix == SYSTEMATICS and closure:
            fake = by_channel(closure * cells([panel.signal for panel in found.panels]))
            _add_closure(workspace, fake, by_channel(transfer.expected(asimov)))
        by_model[suffix] = plain(workspace)
        write_json(folder / f"workspace{suffix}.json", workspace)

    tests = _f_tests(found, settings.transfer_order, bool(data))
    result = Result(
        asimov_significance_error=_bootstrap(transfer, settings.bootstrap),
        background_model=BackgroundModel(
            transfer_order=settings.transfer_order,
            spectrum_order=settings.pooled_order,
            templates=kept,
            asimov_from=found.source,
            closure_uncertainty=closure,
            f_test=tests,
        ),
        warnings=warnings + changes + order_warnings(tests, settings.transfer_order),
    )
    # A signal is injected over the simulated background, so that the closure shows.
    truth = by_channel(transfer.simulated) if found.source == "simulation" else None
    return Workspaces(by_model, model, spectra, channels, collisions, names, regions, result, truth)


def _add_closure(workspace: Spec, fake: Mapping[str, np.ndarray], rates: Mapping[str, np.ndarray]) -> None:
    """A spurious signal of either sign. Negligible MC errors go: their parameters would slow every diagnostic."""
    for channel in workspace["channels"]:
        samples, name = channel["samples"], channel["name"]
        errors = [m["data"] for sample in samples for m in sample["modifiers"] if m["type"] == "staterror"]
        if (np.square(errors).sum(axis=0) <= _NEGLIGIBLE * rates[name]).all():
            for sample in samples:
                sample["modifiers"] = [m for m in sample["modifiers"] if m["type"] != "staterror"]
        nothing = 0 * fake[name]
        samples.append({"name": CLOSURE, "data": nothing, "modifiers": [shift(CLOSURE, nothing, fake[name])]})


def _bootstrap(model: TransferModel, count: int) -> float:
    """The error of the significance, from the size of the sample that gives the Asimov background."""
    rng, draws = np.random.default_rng(0), np.full(count, np.nan)
    drawn = [replicas(panel.background, count, rng, expected=True) for panel in model.panels]
    for index in range(count):
        panels = [
            replace(p, background=p.background._replace(values=np.maximum(values[index], p.flat / 1000)))
            for p, values in zip(model.panels, drawn, strict=True)
        ]
        with suppress(FitError):
            draws[index] = TransferModel(panels, model.order, model.spectrum_order).significance()
    return spread(draws)


def _excess(found: Estimate, model: TransferModel, asimov: np.ndarray, strength: float) -> float:
    """The largest factor, in a bin or a category, by which the Asimov background must grow in a fit without
    signal: to the visible data, or to Asimov data with a signal of this `strength`."""
    total = model.expected(model.with_strength(asimov, strength))
    if found.collisions:
        total = np.fmax(total, cells(found.collisions.counts))
    pairs = zip(model.split(total), model.backgrounds(asimov), strict=True)
    return float(cells([a.sum(axis=axis) / b.sum(axis=axis) for a, b in pairs for axis in (0, 1)]).max())


def _f_tests(found: Estimate, order: int, unblinded: bool) -> FTests:
    """On the collision data that may be seen, or else on the simulation."""
    if panels := observed_panels(found):
        return f_tests(panels, order, "data" if unblinded else "sidebands")
    return f_tests(found.panels if found.source == "simulation" else [], order, "simulation")


def _kept_model(
    events: Events,
    config: FitConfig,
    processes: Processes,
    declared: Sequence[Systematic],
    kept: Sequence[str],
) -> FitModel:
    """The model of the signal and the `kept` processes, with a last process for all the other background.

    No factor and no systematic acts on that one.
    """
    kept = [name for name in processes.backgrounds if name in kept]
    templates = (*processes.signals, *kept)
    rest = "background"
    while rest in (name.lower() for name in templates):
        rest = f"other_{rest}"
    if (samples := config.blocks.samples) and rest not in [sample.name for sample in samples]:
        samples += (Sample.of(name=rest, weight="weight"),)
    config = replace(config, blocks=config.blocks.model_copy(update={"samples": samples}))
    model = build_model(
        config,
        replace(processes, backgrounds=tuple(dict.fromkeys([*processes.backgrounds, rest]))),
        declared,
        events,
    )
    if set(model.measured) != set(processes.signals):
        raise ConfigError(
            f"{model.config.source}: a fit with its background from data measures the signal "
            f"{quoted(processes.signals)}, but the POI '{model.poi}' scales {', '.join(model.measured)}. Make the "
            "signal's factor the POI, and give all datasets of the signal one process."
        )

    def narrowed(blocks: Sequence[_Block]) -> tuple[_Block, ...]:
        reach = [tuple(name for name in templates if applies(block.samples, name)) for block in blocks]
        return tuple(
            b.model_copy(update={"samples": own}) for b, own in zip(blocks, reach, strict=True) if own
        )

    factors, nuisances = narrowed(model.norm_factors), narrowed(model.nuisances)
    parameters = [f.name for f in factors] + [n.modifier_name or n.name for n in nuisances]
    groups = tuple(prefix + region.name for prefix in OWN_PARAMETERS for region in model.config.regions)
    for name in (*templates, *parameters):
        if name == CLOSURE or name.startswith(groups):
            raise ConfigError(f"The fit with its background from data needs the name '{name}'. Rename yours.")
    blocks = model.config.blocks.model_copy(
        update={
            "systematics": narrowed(model.config.blocks.systematics),
            "samples": tuple(own for own in samples if own.name in (*templates, rest)),
        }
    )
    return replace(
        model,
        config=replace(model.config, blocks=blocks),
        processes=Processes(processes.signals, (*kept, rest)),
        norm_factors=factors,
        nuisances=nuisances,
        sources={n.name: model.sources[n.name] for n in nuisances if n.name in model.sources},
    )


def _kept_spectra(
    events: Events, model: FitModel, found: Estimate, backgrounds: Sequence[np.ndarray]
) -> list[Spectrum]:
    """The spectra of `_kept_model`, whose last process is each family's (categories, bins) in `backgrounds`."""
    rows = [
        (np.maximum(row, 1e-9 * family.mean()), family.sum(axis=0))
        for family in backgrounds
        for row in family
    ]
    filled = fill_spectra(events, model.config, model.processes)
    return [
        replace(
            own,
            groups=before.groups or own.groups,
            selected=_ending_in(own.selected, selected),
            inclusive=_ending_in(own.inclusive, inclusive),
        )
        for own, before, (selected, inclusive) in zip(filled, found.spectra, rows, strict=True)
    ]


def _ending_in(histogram: Histogram, last: np.ndarray) -> Histogram:
    values, variances = histogram
    return Histogram(np.vstack([values[:-1], last]), np.vstack([variances[:-1], 0 * last]))
