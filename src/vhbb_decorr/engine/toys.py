"""Pseudo-experiments: data sets drawn from a model, and fitted like the real ones."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood, Minimum
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.results import Toys

_FEW_EVENTS = 10
_TIE = 1e-5
"""Test statistics that differ by less are equal but for the fits' precision."""
_MOST_FAILURES = 0.02


def draw(likelihood: Likelihood, mean: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many data sets around the `mean` one. Counts and auxiliary measurements both fluctuate."""
    rates, auxiliary = np.split(mean, [likelihood.bins])
    widths = np.where(likelihood.fixed[likelihood.constrained], 0, likelihood.widths)
    counts = rng.poisson(rates.clip(0), (count, len(rates)))
    return np.hstack([counts, rng.normal(auxiliary, widths, (count, len(widths)))])


def events_under_signal(fit: Fit) -> float:
    """The background of the counting experiment that is as far from Gaussian as this fit without signal is."""
    likelihood, point = fit.likelihood, fit.without_signal.point
    background = likelihood.expected(point)[: likelihood.bins]
    signal = likelihood.expected(likelihood.with_strength(point, 1.0))[: likelihood.bins] - background
    signal, background = signal.clip(0), background.clip(1e-9)
    if not signal.any():
        return np.inf
    # Each event counts with its weight in the test of a signal that would just be seen, at 2σ.
    strengths = np.geomspace(0.1, 10 * np.sqrt(background.sum()) + 100, 50)[:, None] / signal.sum()
    weights = np.log1p(strengths * signal / background)
    squares = 2 * ((strengths * signal + background) * weights - strengths * signal).sum(axis=1)
    weight = weights[np.abs(squares - 4).argmin()]
    return float((weight**2 @ background) ** 3 / (weight**3 @ background) ** 2)


def needs_toys(fit: Fit) -> bool:
    """Whether the events are too few for the asymptotic formulae."""
    return events_under_signal(fit) < _FEW_EVENTS


class Ensemble:
    """Toys from several points of the model, each with weights that make all of them a sample of that point.

    So toys with signal measure the far tail of those without, which drawing from that point alone would need
    millions for (multiple importance sampling, with the balance heuristic).
    """

    def __init__(self, likelihood: Likelihood, points: Sequence[np.ndarray], count: int) -> None:
        self._likelihood, rng = likelihood, np.random.default_rng(0)
        means, each = np.array([likelihood.expected(point) for point in points]), count // len(points)
        self._toys = np.vstack([draw(likelihood, mean, each, rng) for mean in means])
        self._starts = np.repeat(points, each, axis=0)
        counts, auxiliary = np.split(self._toys, [likelihood.bins], axis=1)
        rates, centres = np.split(means, [likelihood.bins], axis=1)
        logs = np.log(rates.clip(1e-300)) @ counts.T - rates.clip(0).sum(axis=1, keepdims=True)
        logs += (centres / likelihood.widths**2) @ auxiliary.T
        logs -= ((centres / likelihood.widths) ** 2).sum(axis=1, keepdims=True) / 2
        self._log_weights = logs - logsumexp(logs, axis=0)
        self._free = self._fitted({})

    def _fitted(self, held: dict[int, float]) -> Minimum:
        points, deviances = self._likelihood.minima(self._toys, self._starts, held)
        if (failed := np.isnan(deviances)).any():  # a toy may fill a bin that its start leaves empty
            points[failed], deviances[failed] = self._likelihood.minima(self._toys[failed], None, held)
        if np.isnan(deviances).mean() > _MOST_FAILURES:
            raise FitError(f"the fits of {np.isnan(deviances).mean():.0%} of the toys failed")
        return Minimum(points, deviances)

    def statistic(self, strength: float) -> np.ndarray:
        """Each toy's q₀, or for a `strength` above 0 its q̃. NaN where a fit failed."""
        poi = self._likelihood.poi
        rise, fitted = self._fitted({poi: strength}).deviance - self._free.deviance, self._free.point[:, poi]
        return rise.clip(0) * ((fitted < strength) if strength else (fitted > 0))

    def log_tail(self, point: int, statistic: np.ndarray, value: float) -> float:
        """ln of the chance that the statistic reaches `value`, at the point of this number."""
        logs = self._log_weights[point]
        reached = logs[statistic >= value - _TIE]
        return float(logsumexp(np.append(reached, -np.inf)) - logsumexp(logs[np.isfinite(statistic)]))

    def quantiles(self, point: int, statistic: np.ndarray, shares: np.ndarray) -> np.ndarray:
        known = np.isfinite(statistic)
        weights = np.exp(self._log_weights[point][known])
        return np.quantile(statistic[known], shares, weights=weights, method="inverted_cdf")


def toy_significance(fit: Fit, count: int) -> float:
    """From the share of toys without signal whose q₀ reaches the fit's."""
    if fit.significance**2 < _TIE:
        return 0.0
    likelihood = fit.likelihood
    halfway = fit.profile(likelihood.poi, fit.signal_strength / 2)
    toys = Ensemble(likelihood, [fit.without_signal.point, halfway.point, fit.best.point], count)
    tail = toys.log_tail(0, toys.statistic(0.0), fit.significance**2)
    if tail == -np.inf:
        raise FitError("no toy reaches the observed excess")
    return max(float(-ndtri_exp(min(tail, 0))), 0.0)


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
