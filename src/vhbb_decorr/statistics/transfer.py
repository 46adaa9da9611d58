"""Transfer functions: the polynomials in the mass that relate one category's background to another's."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb, xlogy


def positions(edges: ArrayLike) -> np.ndarray:
    """The bins' centres, scaled to run from 0 to 1."""
    bounds = np.asarray(edges, dtype=float)
    centres = (bounds[1:] + bounds[:-1]) / 2
    return (centres - centres[0]) / (np.ptp(centres) or 1)


def bernstein(position: np.ndarray, order: int) -> np.ndarray:
    """The (order + 1, bins) Bernstein polynomials. They add up to 1, so equal coefficients make a constant.

    >>> bernstein(np.array([0, 0.5, 1]), 1).tolist()
    [[1.0, 0.5, 0.0], [0.0, 0.5, 1.0]]
    """
    power = np.arange(order + 1)[:, None]
    return comb(order, power) * position**power * (1 - position) ** (order - power)


def quick_q0(signal: np.ndarray, background: np.ndarray, position: np.ndarray, order: int) -> float:
    """Nearly the squared Asimov significance of the `data` fit of one group, in closed form, for searches.

    Both are (categories, bins). The background is taken as flat, whatever its histograms say, and the
    background-only fit is one linear step.
    """
    spectrum, share = background.sum(axis=0), background.sum(axis=1).clip(0)
    used = spectrum > 0
    if used.sum() < 2 or not share.any():
        return 0.0
    signal, share = signal[share > 0][:, used].clip(0), share[share > 0] / share.sum()
    observed = np.outer(share, spectrum[used]) + signal
    total = observed.sum(axis=0)
    basis = bernstein(position[used], min(order, int(used.sum()) - 2))
    coefficients = np.linalg.solve((basis * total) @ basis.T, basis @ observed.T)
    fitted = np.maximum(coefficients.T @ basis * total, np.outer(share, total) / 10)
    return 2 * float(np.sum(xlogy(observed, observed / fitted) - observed + fitted))
