"""The flatness of an analysis's regions."""

from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.verdict import efficiency_curves, measure_sculpting, sculpting_entry, verdict
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.templates.group_sample import simulated_processes
from vhbb_decorr.templates.region_spectra import fill_spectra, tight_spectra


def assess_regions(
    table: pd.DataFrame, config: FitConfig, signal: str, settings: FitSettings
) -> dict[str, Any]:
    """The figures of sculpting and the verdict, as they stand in the results."""
    spectra = fill_spectra(table, config, tuple(simulated_processes(table, signal)))
    rng = np.random.default_rng(0)
    measured = {s.region.name: measure_sculpting(s, settings.bootstrap, rng) for s in spectra}
    tight = {spectrum.region.name: spectrum for spectrum in tight_spectra(table, config, spectra)}
    # A fit to the score itself leaves no mass shape to keep.
    in_mass = {name: s for name, s in tight.items() if "score" not in Expression(s.region.variable).names}
    curves = {
        name: efficiency_curves(table, config, spectrum, settings.working_points)
        for name, spectrum in in_mass.items()
        if "score" in table
    }
    judged = verdict({name: measured[name] for name in in_mass}, settings)
    found = {"tight_regions": list(tight), "efficiency_against_mass": curves, "verdict": judged}
    return plain(sculpting_entry(measured) | found)
