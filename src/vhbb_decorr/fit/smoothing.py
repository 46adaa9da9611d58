"""The part of a template's change that the simulation's noise does not explain."""

from dataclasses import dataclass

import numpy as np

_LENGTHS = (0.3, 1.0, 1.5, 2.5, 4.0, 8.0)
"""In bins. The shortest leaves a well-measured change as it is, however rough."""
_SIZES = np.geomspace(1e-4, 2, 44) ** 2
_EVIDENCE = 3.0
"""The gain in −2 ln L that a shape must bring. Pure noise seldom brings it."""


@dataclass(frozen=True)
class Smoothed:
    """A change of each bin, and the variance that noise leaves in it."""

    change: np.ndarray
    variance: np.ndarray
    has_shape: bool


def smooth(nominal: np.ndarray, change: np.ndarray, noise: np.ndarray) -> Smoothed:
    """Smooth `change`, whose covariance is `noise`, and keep its sum. `nominal` is positive.

    The relative change is a constant plus a Gaussian process, whose size and length are those of the highest
    marginal likelihood. Where a constant does nearly as well, the shape is pruned.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    # The directions in which a change of the normalisation does not show.
    shapes = np.linalg.svd((whiten @ nominal)[:, None])[0][:, 1:].T @ whiten
    places = np.arange(len(nominal))
    best, operator = _EVIDENCE, np.zeros_like(noise)
    for length in _LENGTHS if len(nominal) > 1 else ():
        prior = np.outer(nominal, nominal) * np.exp(-0.5 * ((places[:, None] - places) / length) ** 2)
        strengths, axes = np.linalg.eigh(shapes @ prior @ shapes.T)
        modes = axes.T @ shapes
        widths = 1 + _SIZES[:, None] * strengths.clip(0)
        gains = ((modes @ change) ** 2 * (1 - 1 / widths) - np.log(widths)).sum(axis=1)
        if gains[size := gains.argmax()] > best:
            best, operator = gains[size], _SIZES[size] * prior @ (modes.T / widths[size]) @ modes
    operator += np.outer(nominal / nominal.sum(), 1 - operator.sum(axis=0))
    return Smoothed(operator @ change, np.einsum("ij,jk,ik->i", operator, noise, operator), best > _EVIDENCE)
