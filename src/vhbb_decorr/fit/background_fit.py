"""The fit whose background comes from data: from scored events to pyhf workspaces and an entry of the results."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.background_estimate import Estimate, estimate, observed_panels
from vhbb_decorr.fit.cautions import uncovered_groups
from vhbb_decorr.fit.channels import build_channels
from vhbb_decorr.fit.examination import fitting
from vhbb_decorr.fit.fit_entry import Built
from vhbb_decorr.fit.kept_templates import kept_model, kept_spectra
from vhbb_decorr.fit.names import Names
from vhbb_decorr.fit.range_cautions import signal_in_view, undefined_values
from vhbb_decorr.fit.transfer_model import Panel, TransferModel, cells
from vhbb_decorr.fit.transfer_order import f_tests, order_warnings
from vhbb_decorr.fit.transfer_workspace import Replacement
from vhbb_decorr.fit.workspace import SYSTEMATICS, Workspaces
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import plain, write_json
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bootstrap import Histogram, replicas, spread
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.group_sample import simulated_processes


def fit_from_data(
    events: Events,
    config: FitConfig,
    folder: Path,
    *,
    signal: str,
    systematics: Sequence[Systematic],
    settings: FitSettings,
    unblind: bool,
    closure: float | None,
) -> dict[str, Any]:
    """As `fit_analysis`, with the background `data` or `pooled`. `closure` is the size of that uncertainty."""
    table = events.sample
    processes = tuple(simulated_processes(table, signal, need_background=False))
    found = estimate(events, config, processes, settings, None if unblind else settings.hidden)
    config, collisions = found.parts.config, found.collisions
    fast = TransferModel(found.panels, settings.transfer_order, settings.pooled_order)
    with fitting():
        try:
            asimov, significance = fast.asimov(), fast.significance()
        except FitError as cause:
            raise FitError(f"{config.source}: the Asimov fit failed: {cause}. Use wider bins.") from None
        error = _bootstrap(fast, settings.bootstrap)

    model = kept_model(events, config, processes, systematics, settings.keep_templates)
    spectra = kept_spectra(events, model, found, [terms.background(asimov) for terms in fast.terms])
    blinded = bool(collisions and collisions.blinded)
    data = collisions.counts if collisions and not blinded else None
    warnings = found.warnings + (signal_in_view(config, spectra, settings.hidden) if blinded else [])
    channels, changes = build_channels(events, model, spectra, data, settings.smoothing)
    names = Names.of(model)
    regions = [
        Region.of(name=names.regions[region.name], variable=region.variable, binning=region.binning)
        for region in config.regions
    ]
    # cabinetry makes the templates' modifiers. Its YAML cannot hold this model, so only the workspaces stay.
    with fitting(), writing(folder), TemporaryDirectory() as scratch:
        scale = max(1 / max(significance, 1e-6), closure or 0)
        builder = Workspaces(model, channels, names, regions, scale, settings.inject)
        fixed = [name for name in settings.fixed_normalisations if name in model.processes[1:-1]]
        templated = builder.write(Path(scratch), fixed, all_three=closure is not None or bool(fixed))
    families = found.parts.split([region.name for region in regions])
    excess = _excess(found, fast, asimov, max((1, *settings.inject)))
    swap = Replacement(fast, asimov, families, names.samples[model.processes[-1]], excess)
    workspaces = {s: swap.within(own, (s == SYSTEMATICS) * (closure or 0)) for s, own in templated.items()}
    for suffix, workspace in workspaces.items():
        write_json(folder / f"workspace{suffix}.json", workspace)

    entry = Built(model, spectra, collisions, channels, regions, workspaces).entry(
        folder,
        settings,
        unblind,
        significance if model.is_standard else None,
        _simulated(fast, families) if found.source == "simulation" else None,
    )
    tests = _f_tests(found, settings.transfer_order, bool(data))
    entry["background_model"] = {
        "transfer_order": settings.transfer_order,
        "spectrum_order": settings.pooled_order,
        "templates": model.processes[1:-1],
        "asimov_from": found.source,
        "closure_uncertainty": closure,
        "f_test": tests,
    }
    warnings += changes + entry["warnings"] + order_warnings(tests, settings.transfer_order)
    warnings += undefined_values(found.spectra)
    warnings += uncovered_groups(table, model, spectra)
    return plain(entry | {"asimov_significance_error": error, "warnings": warnings})


def _bootstrap(model: TransferModel, count: int) -> float:
    """The error of the significance, from the size of the sample that gives the Asimov background."""
    rng, draws = np.random.default_rng(0), np.full(count, np.nan)
    drawn = [replicas(panel.background, count, rng, expected=True) for panel in model.panels]
    for index in range(count):
        panels = [
            Panel(
                p.templates,
                Histogram(np.maximum(own[index], p.flat / 1000), p.background.variances),
                p.position,
            )
            for p, own in zip(model.panels, drawn, strict=True)
        ]
        with suppress(FitError):
            draws[index] = TransferModel(panels, model.order, model.spectrum_order).significance()
    return spread(draws)


def _excess(found: Estimate, model: TransferModel, asimov: np.ndarray, strength: float) -> float:
    """The largest factor, in a bin or a category, by which the Asimov background must grow in a fit without
    signal: to the visible data, or to Asimov data with a signal of this `strength`."""
    total = model.expected(np.append(strength, asimov[1:]))
    if found.collisions:
        total = np.fmax(total, cells(found.collisions.counts))
    ratios = [
        total[terms.cells].sum(axis=axis) / terms.background(asimov).sum(axis=axis)
        for terms in model.terms
        for axis in (0, 1)
    ]
    return float(cells(ratios).max())


def _simulated(model: TransferModel, families: Sequence[Sequence[str]]) -> dict[str, np.ndarray]:
    """The simulated background in each channel. A signal is injected over this, so that closure shows."""
    total = model.simulated
    pairs = zip(families, model.terms, strict=True)
    return {name: total[row] for names, terms in pairs for name, row in zip(names, terms.cells, strict=True)}


def _f_tests(found: Estimate, order: int, unblinded: bool) -> dict[str, Any]:
    """On the collision data that may be seen, or else on the simulation."""
    if panels := observed_panels(found):
        return f_tests(panels, order, "data" if unblinded else "sidebands")
    return f_tests(found.panels if found.source == "simulation" else [], order, "simulation")
