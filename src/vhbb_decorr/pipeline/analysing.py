"""One analysis, from its scored events to its entry in the results: the assessment, the fit, and the trust in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vhbb_decorr.assessment.model_noise import NoiseOf, no_noise
from vhbb_decorr.assessment.region_flatness import assess_regions, assess_sidebands
from vhbb_decorr.config.background_settings import SIMULATION, SMOOTH
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.engine.cabinetry_fit import fitting
from vhbb_decorr.fit.backgrounds.closure import Closure
from vhbb_decorr.fit.backgrounds.peaks import with_peaks_kept
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces
from vhbb_decorr.fit.checks.cautions import raw_weights
from vhbb_decorr.fit.checks.data_checks import check_against_data
from vhbb_decorr.fit.checks.trust import of_candidates, sample_gap, with_trust
from vhbb_decorr.fit.fitter import build_workspaces, fit_workspaces
from vhbb_decorr.statistics.results import Doubt, Result
from vhbb_decorr.statistics.sculpting import NO_TRANSFORM
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import hidden
from vhbb_decorr.templates.processes import Processes, Signals
from vhbb_decorr.templates.samples import arranged

_BY_REGION = (
    "inverse_jsd",
    "inverse_jsd_error",
    "inverse_jsd_floor",
    "spurious_signal",
    "effective_background",
)


@dataclass(frozen=True)
class Prepared:
    """An analysis whose flatness is judged and whose workspaces are built, with its settings as they then are."""

    events: Events
    config: FitConfig
    settings: FitSettings
    processes: Processes
    judged: Result
    workspaces: Workspaces
    doubts: list[Doubt]


def prepare(
    events: Events,
    config: FitConfig,
    folder: Path,
    *,
    signal: Signals,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings,
    unblind: bool = False,
    expect_flat: bool = True,
    noise_of: NoiseOf = no_noise,
) -> Prepared:
    """The first half of `analyse`."""
    if settings.background == SMOOTH:  # an end bin that holds the overflow lies on no smooth curve
        settings = settings.model_copy(update={"overflow": "drop"})
    config = events.settled(config.under(settings))
    events = arranged(events, config)
    processes = Processes.selected(events.sample, signal, settings.background in (SIMULATION, "pooled"))
    settings, notes = with_peaks_kept(events.sample, config, processes, settings)
    from_data, gap = settings.background != SIMULATION, sample_gap(events.sample, config, processes)
    with fitting():
        if from_data and set(processes.backgrounds) <= set(settings.keep_templates):
            judged = assess_sidebands(events, config, processes.signals, settings, unblind)
        else:
            judged = assess_regions(
                events, config, processes.signals, settings, noise_of, from_data, gap, unblind
            )
        made_flat = expect_flat and config.needs_score
        workspaces, doubts = build_workspaces(
            events, config, folder, processes, systematics, settings, unblind, judged, gap, made_flat
        )
    shown = events.sample if unblind else events.sample[~hidden(events.sample, config, settings.hidden)]
    doubts += of_candidates(shown, config, processes)
    if expect_flat and not from_data and judged.verdict and judged.level == "sculpted":
        cure = "Raise λ, or add +quantile."
        if noise_of(1.0) is not NO_TRANSFORM:
            cure = "Its transform did not flatten it: train on more background, or on fewer inputs."
        notes.insert(
            0, f"{judged.verdict.text} Do not trust a fit that takes this shape for the inclusive one. {cure}"
        )
    if unblind and not workspaces.collisions:
        notes.append("No collision data were selected, so there is nothing to unblind.")
    return Prepared(events, config, settings, processes, judged.but(warnings=notes), workspaces, doubts)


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

    Until `unblind`, every fit with signal is to Asimov data. With `expect_flat`, the score was made to be flat,
    and sculpting earns a warning. `noise_of` says what its transforms mean for the events' figures, and its
    `inputs` are compared with the collision data.
    """
    how: dict[str, Any] = {
        "systematics": systematics,
        "unblind": unblind,
        "expect_flat": expect_flat,
        "noise_of": noise_of,
    }
    found = prepare(events, config, Path(folder), signal=signal, settings=settings or FitSettings(), **how)
    events, config, settings, judged = found.events, found.config, found.settings, found.judged
    if (
        any(doubt.withholds for doubt in found.doubts) and not settings.limit
    ):  # toys for nothing would be slow
        settings = settings.model_copy(update={"p_values": "asymptotic"})
    with fitting():
        closure = Closure() if settings.background == SIMULATION else Closure.of(judged.closure)
        result, doubts = fit_workspaces(
            events, found.workspaces, Path(folder), found.processes, settings, closure
        )
    if settings.background != SIMULATION:  # its figures by region are for exactly those that were fitted
        regions = list(result.region_significance)
        judged = judged.but(
            tight_regions=[name for name in judged.tight_regions if name in regions],
            **{key: {name: getattr(judged, key).get(name) for name in regions} for key in _BY_REGION},
        )
    result = result.joined(judged).but(warnings=judged.warnings + result.warnings + raw_weights(config))
    checks = check_against_data(events, config, settings, found.processes.signals, inputs, expect_flat)
    return with_trust(result.joined(checks), found.doubts + doubts).document()
