"""Signal injection: whether the fit finds a signal strength that was put into pseudo-data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from vhbb_decorr.fit.inference import Fit, asimov_data, fit_to
from vhbb_decorr.fit.newton import minimise
from vhbb_decorr.foundation.errors import FitError

_BIAS = 0.2
"""In units of the error on the signal strength."""
_NOMINAL_COVERAGE = 0.6827


def inject(
    asimov: Fit, strength: float, toys: int, background: Mapping[str, np.ndarray] | None = None
) -> tuple[dict[str, Any], list[str]]:
    """Fit the expected data with this much signal, and `toys` fluctuations of them. Also gives warnings.

    `background` is the true one in each channel, where that is not the model's own.
    """
    config = asimov.pdf.config
    data = np.array(asimov_data(asimov, strength))
    if background is not None:
        modelled = np.array(asimov_data(asimov, 0.0))
        for name, bins in config.channel_slices.items():
            data[bins] = (data[bins] - modelled[bins] + background[name]).clip(0)
    fit = fit_to(asimov.pdf, data.tolist(), asimov.likelihood)
    found: dict[str, Any] = {
        "injected": strength,
        "signal_strength": fit.signal_strength if fit.is_determined else None,
        "signal_strength_uncertainty": fit.uncertainty,
        "significance": fit.significance,
        "toys": _toys(fit, strength, toys) if toys and fit.is_determined else None,
    }
    warnings, start = [], f"With an injected signal strength of {strength:g},"
    if (scale := fit.uncertainty or asimov.uncertainty) and abs(
        fit.signal_strength - strength
    ) > _BIAS * scale:
        cure = "Widen its Bounds." if config.poi_name in fit.on_bound else "The fit is biased."
        warnings.append(f"{start} the fit finds {fit.signal_strength:.2f}. {cure}")
    elif (own := found["toys"]) and own["coverage"] < _NOMINAL_COVERAGE - 3 * 0.466 / np.sqrt(own["count"]):
        warnings.append(f"{start} the 68% interval holds it in only {own['coverage']:.0%} of the toys.")
    return found, warnings


def _toys(fit: Fit, strength: float, count: int) -> dict[str, Any] | None:
    """Counts and auxiliary measurements both fluctuate. Toys whose fit fails are counted and left out."""
    likelihood, config, rng = fit.likelihood, fit.pdf.config, np.random.default_rng(0)
    expected, auxiliary = np.split(np.array(fit.data), [config.nmaindata])
    widths = np.where(fit.fixed[likelihood.constrained], 0, likelihood.widths)
    is_poi, best = np.arange(config.npars) == config.poi_index, fit.results.bestfit
    outcomes = []
    for _ in range(count):
        data = np.concatenate([rng.poisson(expected), rng.normal(auxiliary, widths)])
        with suppress(FitError):
            free = minimise(likelihood, data, best, fit.bounds, fit.fixed)
            true = minimise(
                likelihood, data, np.where(is_poi, strength, best), fit.bounds, fit.fixed | is_poi
            )
            rise = likelihood.deviance(true, data) - likelihood.deviance(free, data)
            outcomes.append((free[config.poi_index], rise < 1))
    if not outcomes:
        return None
    fitted, covered = np.array(outcomes).T
    return {
        "count": len(fitted),
        "failed": count - len(fitted),
        "median": np.median(fitted),
        "spread": np.std(fitted),
        "coverage": covered.mean(),
    }
