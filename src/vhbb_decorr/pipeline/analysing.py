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
from vhbb_decorr.fit.background_fit import fit_from_data
from vhbb_decorr.fit.cautions import raw_weights
from vhbb_decorr.fit.data_checks import check_against_data
from vhbb_decorr.fit.fitter import fit_analysis
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.group_sample import simulated_processes
from vhbb_decorr.templates.samples import arranged


def analyse(
    events: Events,
    config: FitConfig,
    folder: Path | str,
    *,
    signal: str,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings | None = None,
    unblind: bool = False,
    expect_flat: bool = True,
    noise_of: NoiseOf = no_noise,
    inputs: Sequence[str] = (),
) -> dict[str, Any]:
    """Write the fit's files into the empty `folder`.

    With `expect_flat`, the score was made to be flat, and sculpting earns a warning. `noise_of` says what
    its transforms mean for the events' figures, and its `inputs` are compared with the collision data.
    """
    settings = settings or FitSettings()
    config = events.settled(config.under(settings))
    events = arranged(events, config)
    how: dict[str, Any] = {"signal": signal, "systematics": systematics, "unblind": unblind}
    backgrounds = simulated_processes(events.sample, signal, settings.background != "data")[1:]
    for name in settings.keep_templates:
        if name not in backgrounds:
            raise ConfigError(
                f"fit.keep_templates: '{name}' is not a selected background. {suggest(name, backgrounds)}"
            )

    if settings.background == SIMULATION:
        entry = fit_analysis(events, config, Path(folder), settings=settings, **how)
        entry |= assess_regions(events, config, signal, settings, noise_of) | {"background_model": None}
        if expect_flat and entry["verdict"] and entry["verdict"]["level"] == "sculpted":
            cure = (
                "Do not trust a fit that takes this shape for the inclusive one. Raise λ, or add +quantile."
            )
            entry["warnings"].insert(0, f"{entry['verdict']['text']} {cure}")
    else:
        if set(backgrounds) - set(settings.keep_templates):
            judged = assess_regions(events, config, signal, settings, noise_of, whole=True)
        else:
            judged = assess_sidebands(events, config, signal, settings, unblind)
        size = _closure_size(judged["closure"], settings)
        entry = fit_from_data(events, config, Path(folder), settings=settings, closure=size, **how)
        entry |= {key: _within(own, entry["region_significance"], key) for key, own in judged.items()}
        entry["warnings"][:0] = _reliance(entry, settings, expect_flat and config.needs_score)
    checks, doubts = check_against_data(events, config, settings, signal, inputs, expect_flat)
    return (
        entry
        | checks
        | {"background": settings.background, "warnings": entry["warnings"] + raw_weights(config) + doubts}
    )


def _within(figures: Any, regions: dict[str, Any], key: str) -> Any:
    """A figure by region, for exactly those that were fitted."""
    if key in ("closure", "verdict", "efficiency_against_mass"):
        return figures
    if key == "tight_regions":
        return [name for name in figures if name in regions]
    return {name: figures.get(name) for name in regions}


def _closure_size(closure: dict[str, Any] | None, settings: FitSettings) -> float | None:
    if settings.closure is not None or not closure or closure["error"] is None:
        return settings.closure
    return math.hypot(closure["value"], closure["error"])


def _reliance(entry: dict[str, Any], settings: FitSettings, made_flat: bool) -> list[str]:
    """Warnings about the flatness that this fit relies on."""
    judged, warnings = entry["verdict"] or {"level": "unknown", "text": "", "bound": None}, []
    too_large = (judged["bound"] or 0) > settings.bias_tolerance
    cure = "Use a decorrelated score, such as the default method's, or the fit to simulated templates."
    if judged["level"] == "sculpted" or (not made_flat and judged["level"] != "flat"):
        cause = judged["text"]
        if judged["level"] != "sculpted":
            cause = f"The selection was not decorrelated, so the background may be SCULPTED. {cause}"
        warnings.append(
            f"DO NOT TRUST THIS FIT: it needs a selection that is flat in the mass. {cause} {cure}"
        )
    elif judged["level"] == "residual" and (too_large or judged["bound"] is None):
        warnings.append(f"This fit relies on flatness. {judged['text']}")
    if entry["background_model"]["closure_uncertainty"] is None:
        warnings.append(
            "No closure could be measured in a simulated background, so the errors hold no term for it. If "
            "you know it from where the model was trained, give it as --closure."
        )
    return warnings
