"""What a fit says beyond its best values: MINOS errors, their sources, and how well it describes the data."""

import functools
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from vhbb_decorr.fit.covariance import covariance
from vhbb_decorr.fit.inference import Fit
from vhbb_decorr.fit.newton import minimise

_POOR_FIT = 0.01
_PULLED = 2.0


def minos(fit: Fit, index: int) -> dict[str, Any]:
    """How far a parameter moves, `down` and `up`, until the profiled −2 ln L has risen by 1.

    A side that meets the parameter's bound before that ends there, and is listed under `at_bound`.
    """
    data, best = np.array(fit.data), fit.results.bestfit
    lowest, fixed = fit.likelihood.deviance(best, data), fit.fixed | (np.arange(len(best)) == index)
    width = fit.results.uncertainty[index]
    # The parabola's valley is a start from which one or two steps find the profile.
    valley = fit.covariance[index] / width**2 if width else np.zeros_like(best)

    @functools.cache
    def excess(shift: float) -> float:
        if not shift:
            return -1.0
        for others in (valley * shift, 0):
            start = np.clip(best + others, *fit.bounds.T)
            start[index] = best[index] + shift
            if np.isfinite(fit.likelihood.deviance(start, data)):
                point = minimise(fit.likelihood, data, start, fit.bounds, fixed)
                return float(np.sqrt(max(fit.likelihood.deviance(point, data) - lowest, 0)) - 1)
        return 10.0

    found: dict[str, Any] = {"at_bound": []}
    for side, room in zip(("down", "up"), fit.bounds[index] - best[index], strict=True):
        inner, outer = 0.0, np.sign(room) * min(abs(room), 1.1 * width or 1e-3 * abs(room))
        while excess(outer) < 0 and outer != room:
            inner, outer = outer, np.sign(room) * min(abs(room), 2 * abs(outer))
        if excess(outer) < 0:
            found["at_bound"].append(side)
        found[side] = room if excess(outer) < 0 else brentq(excess, inner, outer, rtol=2e-4)
    return found


def breakdown(fit: Fit) -> dict[str, float] | None:
    """The error on the signal strength by source, such that the parts add in quadrature.

    The systematics are held at their best values, and then the MC-statistical parameters too. What is left
    is `statistics`, which so includes the free normalisations.
    """
    if (total := fit.uncertainty) is None:
        return None
    free, poi, variances = fit.results.uncertainty > 0, fit.pdf.config.poi_index, [total**2]
    for group in (fit.systematic, fit.mc_statistical):
        held, free = (free & group).any(), free & ~group
        own = covariance(fit.likelihood, np.array(fit.data), fit.results.bestfit, free) if held else None
        variances.append(variances[-1] if own is None else min(own[poi, poi], variances[-1]))
    systematics, simulation, statistics = np.sqrt(np.abs(np.diff([*variances, 0]))).tolist()
    return {"statistics": statistics, "mc_statistics": simulation, "systematics": systematics, "total": total}


def goodness_of_fit(fit: Fit) -> dict[str, Any]:
    """The likelihood ratio to the saturated model, taken to follow χ². No p without degrees of freedom."""
    deviance = max(fit.likelihood.deviance(fit.results.bestfit, np.array(fit.data)), 0)
    count = fit.degrees_of_freedom
    p_value = float(chdtrc(count, deviance)) if count > 0 else None
    return {"p_value": p_value, "deviance": deviance, "degrees_of_freedom": count}


def misfit(fit: Fit, what: str) -> list[str]:
    """Warnings about a fit to data, which are called `what`."""
    warnings, quality = [], goodness_of_fit(fit)
    if quality["p_value"] is not None and quality["p_value"] < _POOR_FIT:
        warnings.append(
            f"The model does not describe {what}: the goodness of fit is p = {quality['p_value']:.2g} "
            f"(saturated χ² of {quality['deviance']:.1f} for {quality['degrees_of_freedom']} degrees of freedom). "
            "Do not trust the signal strength before the post-fit plots are understood."
        )
    best, labels = fit.results.bestfit, fit.results.labels
    if len(pulled := np.flatnonzero(fit.systematic & ~fit.fixed & (np.abs(best) > _PULLED))):
        listed = ", ".join(f"{labels[index]} ({best[index]:+.1f}σ)" for index in pulled)
        warnings.append(f"The fit to {what} pulls {listed}.")
    return warnings


def parameters(fit: Fit, with_minos: bool = False) -> dict[str, dict[str, Any]]:
    """Each parameter's value and error. MINOS errors are for those that have an error and no single bin."""
    whole = ~(fit.mc_statistical | fit.of_kind("shapefactor"))
    found: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(fit.results.labels):
        found[name] = {"value": fit.results.bestfit[index], "uncertainty": fit.error(index)}
        if with_minos and whole[index] and fit.error(index):
            found[name]["minos"] = minos(fit, index)
    return found
