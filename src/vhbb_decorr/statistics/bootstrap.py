"""Replicas of weighted histograms, for the errors that come from a sample's finite size."""

import math
from typing import NamedTuple

import numpy as np


class Histogram(NamedTuple):
    """Sums of weights and of squared weights."""

    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, cell: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> "Histogram":
        """`cell` is each event's place in the flattened histogram."""
        sums = (np.bincount(cell, own, math.prod(shape)) for own in (weights, weights**2))
        return cls(*(own.reshape(shape).astype(float) for own in sums))  # without any event, integers

    def without(self, part: "Histogram") -> "Histogram":
        """The events that are not in ``part``."""
        return Histogram(self.values - part.values, np.maximum(self.variances - part.variances, 0))


def replicas(
    histogram: Histogram, count: int, rng: np.random.Generator, expected: bool = False
) -> np.ndarray:
    """``count`` Poisson-bootstrap replicas, along a new first axis.

    Giving each event a Poisson(1) multiplicity makes a bin a compound Poisson sum. That is drawn here as a
    scaled Poisson of the same mean and variance, so the cost does not
    grow with the events. Where signed weights cancel to less than one effective event it is a Gaussian,
    unless the histogram is `expected` rather than filled, and may hold a fraction of an event.
    """
    values, variances = histogram
    size = (count, *values.shape)
    fewest = 1e-4 if expected else 0.999
    poisson = (values**2 > fewest * variances) & (values**2 < 1e12 * variances)
    scale = np.where(poisson, variances, 1) / np.where(poisson, values, 1)
    counts = rng.poisson(np.where(poisson, values / scale, 0), size)
    return np.where(poisson, scale * counts, rng.normal(values, np.sqrt(variances), size))


def subset_replicas(
    part: Histogram, whole: Histogram, count: int, rng: np.random.Generator, expected: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Replicas of a region and of the sample that it is drawn from, with their correlation."""
    inside = replicas(part, count, rng, expected)
    return inside, inside + replicas(whole.without(part), count, rng, expected)


def spread(draws: np.ndarray) -> float:
    """Half the central 68% interval of the finite draws; NaN if fewer than half are finite."""
    finite = draws[np.isfinite(draws)]
    if 2 * len(finite) <= len(draws):
        return np.nan
    low, high = np.quantile(finite, [0.1587, 0.8413])
    return float(high - low) / 2
