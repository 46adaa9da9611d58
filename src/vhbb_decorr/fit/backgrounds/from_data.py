"""The fits whose background comes from data: cabinetry builds the templates' part, and the rest is put beside it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Region, Sample, applies
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.engine.likelihood import AUXILIARY, Spec
from vhbb_decorr.fit.backgrounds.closure import f_tests, order_warnings
from vhbb_decorr.fit.backgrounds.estimate import Estimate
from vhbb_decorr.fit.backgrounds.transfer import OWN_PARAMETERS, TransferModel, cells, shift
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces, merged_counts, with_observations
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
from vhbb_decorr.statistics.results import SYSTEMATICS, BackgroundModel, Result
from vhbb_decorr.templates.collisions import Collisions, count_collisions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra

CLOSURE = "closure"
_CLOSURE_BOUND = 10.0
"""A fit without signal to a strong one pulls the closure beyond pyhf's own bound of 5. A much wider one
lets other programs' minimisers stray into negative rates."""
_SPARE_EVENTS = 0.2
"""In each cell, so that toys of a sparse spectrum stay within the bounds too."""
_NEGLIGIBLE = 0.01  # of the Poisson variance, in every bin
_Block = TypeVar("_Block", NormFactor, Nuisance)


def from_data(
    events: Events,
    estimate: Estimate,
    systematics: Sequence[Systematic],
    folder: Path,
    window: tuple[float, float] | None,
    closure: float | None,
) -> Workspaces:
    """Collision data in the `window` play no part. `closure` is the size of that uncertainty."""
    config, settings, processes = estimate.parts.config, estimate.settings, estimate.spectra[0].processes
    collisions = count_collisions(events, config, window)
    background = _Background.of(estimate, collisions)
    transfer, significance = background.transfer, background.transfer.significance()

    model = _kept_model(events, config, processes, systematics, settings.keep_templates)
    (*kept, estimated), names = model.processes.backgrounds, Names.of(model)
    spectra = _kept_spectra(events, model, estimate, transfer.backgrounds(background.asimov))
    warnings = estimate.warnings + (signal_in_view(config, spectra, window) if collisions and window else [])
    data = collisions.counts if collisions and not window else None
    channels, changes = build_channels(model, spectra, data, vary(events, model, spectra, settings.smoothing))
    regions = [
        Region.of(name=names.regions[r.name], variable=r.variable, binning=r.binning) for r in config.regions
    ]
    families = estimate.parts.split([region.name for region in regions])
    # cabinetry's YAML cannot hold this model, so only the workspaces stay.
    with writing(folder), TemporaryDirectory() as scratch:
        scale = max(1 / max(significance, 1e-6), closure or 0)
        project = CabinetryProject(model, channels, names, regions, scale, settings.inject)
        fixed = [name for name in settings.fixed_normalisations if name in kept]
        templated = project.write(Path(scratch), fixed, all_three=closure is not None or bool(fixed))

    def completed(suffix: str, background: _Background) -> Spec:
        size = closure if suffix == SYSTEMATICS else None
        return background.within(templated[suffix], families, names.samples[estimated], size)

    def observing(other: Collisions) -> Spec:
        workspace = completed(list(templated)[-1], _Background.of(estimate, other))
        return with_observations(workspace, merged_counts(other, model, channels, names))

    def report() -> Result:
        if seen := estimate.observed_panels(transfer.panels, collisions):
            tests = f_tests(seen, settings.transfer_order, "data" if data else "sidebands")
        else:
            tests = f_tests(
                transfer.panels if source == "simulation" else [], settings.transfer_order, "simulation"
            )
        curves = [
            len(p.polynomial) - 1 for p in transfer.panels if p.curve is not None and p.polynomial is not None
        ]
        assumed = BackgroundModel(
            transfer_order=settings.transfer_order,
            spectrum_order=settings.spectrum_order if settings.background == "pooled" else None,
            smooth_orders=curves or None,
            templates=kept,
            asimov_from=source,
            closure_uncertainty=closure,
            f_test=tests,
        )
        found = warnings + changes + order_warnings(tests, settings.transfer_order)
        if source == "sidebands" and not curves:
            found.append("The expected figures rest on a smooth curve through the sidebands.")
        error = _bootstrap(transfer, settings.bootstrap)
        return Result(asimov_significance_error=error, background_model=assumed, warnings=found)

    by_model, source = {s: plain(completed(s, background)) for s in templated}, estimate.source(collisions)
    for suffix, workspace in by_model.items():
        write_json(folder / f"workspace{suffix}.json", workspace)
    # A signal is injected over the simulated background, so that the closure shows.
    truth = background.by_channel(transfer.simulated, families) if source == "simulation" else None
    return Workspaces(
        by_model, model, spectra, channels, collisions, names, regions, observing, report, truth
    )


@dataclass(frozen=True)
class _Background:
    """The shared background at its Asimov point."""

    transfer: TransferModel
    asimov: np.ndarray
    excess: float
    """The largest factor, in a bin or a category, by which it must grow in a fit without signal."""

    @classmethod
    def of(cls, estimate: Estimate, collisions: Collisions | None) -> "_Background":
        settings = estimate.settings
        try:
            transfer = TransferModel(estimate.panels(collisions), settings.transfer_order)
            asimov = transfer.asimov()
        except FitError as cause:
            source = estimate.parts.config.source
            raise FitError(f"{source}: the Asimov fit failed: {cause}. Use wider bins.") from None
        total = transfer.expected(transfer.likelihood.with_strength(asimov, max((1, *settings.inject))))
        if collisions:
            total = np.fmax(total, cells(collisions.counts))
        pairs = zip(transfer.split(total + _SPARE_EVENTS), transfer.backgrounds(asimov), strict=True)
        ratios = cells([a.sum(axis=axis) / b.sum(axis=axis) for a, b in pairs for axis in (0, 1)])
        return cls(transfer, asimov, float(min(ratios.max(), 1e9)))

    def by_channel(self, row: np.ndarray, families: Sequence[Sequence[str]]) -> dict[str, np.ndarray]:
        pairs = zip(families, self.transfer.split(row), strict=True)
        return {name: values for names, panel in pairs for name, values in zip(names, panel, strict=True)}

    def within(
        self, templated: Spec, families: Sequence[Sequence[str]], sample: str, closure: float | None
    ) -> Spec:
        """The workspace with this in place of its `sample`, and a spurious signal of the size `closure`."""
        transfer = self.transfer
        channels, parameters = transfer.exported(self.asimov, families, sample, self.excess)
        auxiliary = {
            name: samples[0]["data"] for name, samples in channels.items() if name.startswith(AUXILIARY)
        }
        signal = self.by_channel(cells([panel.signal for panel in transfer.panels]), families)
        rates = self.by_channel(transfer.expected(self.asimov), families)
        for channel in templated["channels"]:
            name, templates = channel["name"], [s for s in channel["samples"] if s["name"] != sample]
            if closure:
                templates = _with_closure(templates, closure * signal[name], rates[name])
            channels[name] = templates + channels[name]
        if closure:
            parameters.append({"name": CLOSURE, "bounds": [[-_CLOSURE_BOUND, _CLOSURE_BOUND]]})
        (measurement,) = templated["measurements"]
        config = measurement["config"] | {"parameters": measurement["config"]["parameters"] + parameters}
        return with_observations(templated, auxiliary) | {
            "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
            "measurements": [measurement | {"config": config}],
        }


def _with_closure(templates: list[Spec], fake: np.ndarray, rate: np.ndarray) -> list[Spec]:
    """One channel's templates, and a spurious signal of either sign.

    That shares their MC errors. Else a large signal could cancel against it and leave those errors, many times
    magnified, to absorb any misfit. Negligible ones go: their parameters would slow every diagnostic.
    """
    errors = [item for sample in templates for item in sample["modifiers"] if item["type"] == "staterror"]
    nothing, shared = 0 * fake, [item | {"data": 0 * fake} for item in errors[:1]]
    if (np.square([item["data"] for item in errors]).sum(axis=0) <= _NEGLIGIBLE * rate).all():
        templates = [
            s | {"modifiers": [m for m in s["modifiers"] if m["type"] != "staterror"]} for s in templates
        ]
        shared = []
    return [
        *templates,
        {"name": CLOSURE, "data": nothing, "modifiers": [shift(CLOSURE, nothing, fake), *shared]},
    ]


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
            draws[index] = TransferModel(panels, model.order).significance()
    return spread(draws)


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
