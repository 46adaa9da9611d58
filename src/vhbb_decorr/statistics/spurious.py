"""The signal that a sculpted background fakes."""

from dataclasses import dataclass

import numpy as np

from vhbb_decorr.statistics.bootstrap import Histogram, spread, subset_replicas


@dataclass(frozen=True)
class SpuriousSignal:
    """In units of the region's expected signal. NaN where the fit has no solution."""

    value: float
    error: float
    """From the simulation's finite size, by bootstrap: says whether ``value`` differs from zero."""
    fit_error: float
    """The fit's own uncertainty at the expected yields: says whether ``value`` matters."""


def spurious_signal(
    signal: np.ndarray, region: Histogram, inclusive: Histogram, count: int, rng: np.random.Generator
) -> SpuriousSignal:
    """Fit ``a · inclusive + μ · signal`` to a region's background alone, and return μ, of either sign."""
    strength, fit_error = _fit(signal, region.values[None], inclusive.values[None])
    draws, _ = _fit(signal, *subset_replicas(region, inclusive, count, rng))
    return SpuriousSignal(float(strength[0]), spread(draws), float(fit_error[0]))


def _fit(signal: np.ndarray, observed: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Poisson fit of each row.

    At the maximum the total is matched, which leaves the signal's fraction f. The likelihood is concave in
    f, so bisection of its slope cannot fail, even where the maximum lies on the edge of positive rates.
    """
    used = shape > 0
    n, s, b = (np.where(used, np.maximum(part, 0), 0.0) for part in (observed, signal, shape))
    total, signal_total = n.sum(axis=1), s.sum(axis=1)
    # Empty rows and equal shapes run through as NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        b = b / b.sum(axis=1, keepdims=True)
        s = s / signal_total[:, None]
        contrast = s - b
        low = np.where(contrast > 1e-12, -b / contrast, -np.inf).max(axis=1)
        high = np.where(contrast < -1e-12, -b / contrast, np.inf).min(axis=1)
        for _ in range(70):
            fraction = (low + high) / 2
            rate = b + fraction[:, None] * contrast
            rising = np.where(n > 0, n * contrast / rate, 0).sum(axis=1) > 0
            low, high = np.where(rising, fraction, low), np.where(rising, high, fraction)
        information = total * np.where(rate > 0, contrast**2 / rate, 0).sum(axis=1)
        error = np.sqrt(total**2 / information + fraction**2 * total) / signal_total
        solved = np.isfinite(fraction) & (total > 0)
        return np.where(solved, fraction * total / signal_total, np.nan), np.where(solved, error, np.nan)
