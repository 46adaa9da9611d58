"""One analysis, from its scored events to its entry in the results: the fit, then the assessment."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vhbb_decorr.assessment.region_flatness import assess_regions
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.fitter import fit_analysis
from vhbb_decorr.foundation.events import EventTable


def analyse(
    events: EventTable,
    config: FitConfig,
    folder: Path | str,
    *,
    signal: str,
    systematics: Sequence[Systematic] = (),
    settings: FitSettings | None = None,
    unblind: bool = False,
    expect_flat: bool = True,
) -> dict[str, Any]:
    """Write the fit's files into the empty `folder`. With `expect_flat`, sculpting earns a warning."""
    settings = settings or FitSettings()
    entry = fit_analysis(
        events, config, folder, signal=signal, systematics=systematics, settings=settings, unblind=unblind
    )
    entry |= assess_regions(events.nominal, config, signal, settings)
    if expect_flat and entry["verdict"] and entry["verdict"]["level"] == "sculpted":
        cure = "Do not trust a fit that takes this shape for the inclusive one. Raise λ, or add +quantile."
        entry["warnings"].insert(0, f"{entry['verdict']['text']} {cure}")
    return entry
