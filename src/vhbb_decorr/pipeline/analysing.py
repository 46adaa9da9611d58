"""One analysis, from its scored events to its entry in the results: the fit, and the assessment."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vhbb_decorr.assessment.model_noise import NoiseOf, no_noise
from vhbb_decorr.assessment.region_flatness import assess_regions, assess_sidebands
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.checks.cautions import raw_weights
from vhbb_decorr.fit.checks.data_checks import check_against_data
from vhbb_decorr.fit.fitter import fit_analysis
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.statistics.results import BoundedBias, Result
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes, Signals
from vhbb_decorr.templates.samples import arranged


def analyse(
    events: Events,
    config: FitConfig,
    folder: Path | str,
    *,
    signal: Signals,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings | None = None,
    unblind: bool = False,
    expect_flat: bool = True,
    noise_of: NoiseOf = no_noise,
    inputs: Sequence[str] = (),
) -> dict[str, Any]:
    """Write the fit's files into the empty `folder`, and return the analysis's entry in results.json.

    With `expect_flat`, the score was made to be flat, and sculpting earns a warning. `noise_of` says what
    its transforms mean for the events' figures, and its `inputs` are compared with the collision data.
    """
    settings = settings or FitSettings()
    config = events.settled(config.under(settings))
    events = arranged(events, config)
    processes = Processes.selected(events.sample, signal, settings.background != "data")
    signals, backgrounds = processes.signals, processes.backgrounds
    for name in settings.keep_templates:
        if name not in backgrounds:
            raise ConfigError(
                f"fit.keep_templates: '{name}' is not a selected background. {suggest(name, backgrounds)}"
            )

    how: dict[str, Any] = {
        "processes": processes,
        "systematics": systematics,
        "settings": settings,
        "unblind": unblind,
    }
    if settings.background == SIMULATION:
        result = fit_analysis(events, config, Path(folder), **how)
        result = result.joined(assess_regions(events, config, signals, settings, noise_of))
        first = _sculpting(result) if expect_flat else []
    else:
        if set(backgrounds) - set(settings.keep_templates):
            judged = assess_regions(events, config, signals, settings, noise_of, whole=True)
        else:
            judged = assess_sidebands(events, config, signals, settings, unblind)
        size = _closure_size(judged.closure, settings)
        result = fit_analysis(events, config, Path(folder), closure=size, **how)
        result = result.joined(_within(judged, list(result.region_significance)))
        first = _reliance(result, size, settings, expect_flat and config.needs_score)
    result = result.but(warnings=first + result.warnings + raw_weights(config))
    return result.joined(
        check_against_data(events, config, settings, signals, inputs, expect_flat)
    ).document()


def _within(judged: Result, regions: Sequence[str]) -> Result:
    """With its figures by region for exactly those that were fitted."""
    keys = (
        "inverse_jsd",
        "inverse_jsd_error",
        "inverse_jsd_floor",
        "spurious_signal",
        "effective_background",
    )
    return judged.but(
        tight_regions=[name for name in judged.tight_regions if name in regions],
        **{key: {name: getattr(judged, key).get(name) for name in regions} for key in keys},
    )


def _closure_size(closure: BoundedBias | None, settings: FitSettings) -> float | None:
    if settings.closure is not None or not closure or closure.value is None or closure.error is None:
        return settings.closure
    return math.hypot(closure.value, closure.error)


def _sculpting(result: Result) -> list[str]:
    cure = "Do not trust a fit that takes this shape for the inclusive one. Raise λ, or add +quantile."
    return [f"{result.verdict.text} {cure}"] if result.verdict and result.level == "sculpted" else []


def _reliance(result: Result, closure: float | None, settings: FitSettings, made_flat: bool) -> list[str]:
    """Warnings about the flatness that this fit relies on."""
    cause, warnings = result.verdict.text if result.verdict else "", []
    cure = "Use a decorrelated score, such as the default method's, or the fit to simulated templates."
    if result.level == "sculpted" or (not made_flat and result.level != "flat"):
        if result.level != "sculpted":
            cause = f"The selection was not decorrelated, so the background may be SCULPTED. {cause}"
        warnings.append(
            f"DO NOT TRUST THIS FIT: it needs a selection that is flat in the mass. {cause} {cure}"
        )
    elif result.level == "residual" and (result.bound is None or result.bound > settings.bias_tolerance):
        warnings.append(f"This fit relies on flatness. {cause}")
    if closure is None:
        warnings.append(
            "No closure could be measured in a simulated background, so the errors hold no term for it. If "
            "you know it from where the model was trained, give it as --closure."
        )
    return warnings
