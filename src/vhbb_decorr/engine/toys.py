"""Pseudo-experiments: data sets drawn from a model, and fitted like the real ones."""

import numpy as np

from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood
from vhbb_decorr.statistics.results import Toys


def draw(likelihood: Likelihood, mean: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many data sets around the `mean` one. Counts and auxiliary measurements both fluctuate."""
    rates, auxiliary = np.split(mean, [likelihood.bins])
    widths = np.where(likelihood.fixed[likelihood.constrained], 0, likelihood.widths)
    return np.array(
        [np.append(rng.poisson(rates.clip(0)), rng.normal(auxiliary, widths)) for _ in range(count)]
    )


def coverage(fit: Fit, strength: float, count: int) -> Toys | None:
    """How toys around the fitted data find their true `strength`. Those whose fit fails are counted apart."""
    likelihood = fit.likelihood
    toys = draw(likelihood, fit.data, count, np.random.default_rng(0))
    free = likelihood.minima(toys, fit.best.point)
    rise = likelihood.minima(toys, fit.best.point, {likelihood.poi: strength}).deviance - free.deviance
    fitted = free.point[np.isfinite(rise), likelihood.poi]
    if not len(fitted):
        return None
    return Toys(
        count=len(fitted),
        failed=count - len(fitted),
        median=np.median(fitted),
        spread=np.std(fitted),
        coverage=np.mean(rise[np.isfinite(rise)] < 1),
    )
