"""What stays a template when the background comes from data: the signal, and any peaking background."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Sample, applies
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.background_estimate import Estimate
from vhbb_decorr.fit.fit_model import FitModel, build_model
from vhbb_decorr.fit.transfer_workspace import CLOSURE, OWN_PARAMETERS
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.region_spectra import Spectrum, fill_spectra

_Block = TypeVar("_Block", NormFactor, Nuisance)


def kept_model(
    events: Events,
    config: FitConfig,
    processes: Sequence[str],
    declared: Sequence[Systematic],
    kept: Sequence[str],
) -> FitModel:
    """The model of the signal and the `kept` processes, with a last process for all the other background.

    No factor and no systematic acts on that one.
    """
    templates = (processes[0], *(name for name in processes[1:] if name in kept))
    rest = "background"
    while rest in (name.lower() for name in templates):
        rest = f"other_{rest}"
    if (samples := config.blocks.samples) and rest not in [sample.name for sample in samples]:
        samples += (Sample.of(name=rest, weight="weight"),)
    config = replace(config, blocks=config.blocks.model_copy(update={"samples": samples}))
    model = build_model(config, list(dict.fromkeys([*processes, rest])), declared, events)
    if model.measured != [templates[0]]:
        raise ConfigError(
            f"{model.config.source}: a fit with its background from data measures the signal '{templates[0]}', "
            f"but the POI '{model.poi}' scales {', '.join(model.measured)}. Make the signal's factor the POI, "
            "and give all datasets of the signal one process."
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
        processes=(*templates, rest),
        norm_factors=factors,
        nuisances=nuisances,
        sources={n.name: model.sources[n.name] for n in nuisances if n.name in model.sources},
    )


def kept_spectra(
    events: Events, model: FitModel, found: Estimate, backgrounds: Sequence[np.ndarray]
) -> list[Spectrum]:
    """The spectra of `kept_model`, whose last process is each family's (categories, bins) in `backgrounds`."""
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
