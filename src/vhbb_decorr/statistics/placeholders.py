"""Numbers such as -999 that stand for "not defined"."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

TOLERANCE = 2e-7
"""Relative: a placeholder is the same one in single and in double precision."""

_NINES = 1 - 10.0 ** -np.arange(2, 13)
_FAR = 3  # times the range of the other values
_CONTINUOUS = 20  # distinct values
_REPEATED = 3
_SPIKE = 20  # times as frequent as the values beside it


def find_placeholders(values: ArrayLike) -> tuple[float, ...]:
    """The values of a column that stand for "not defined", in rising order.

    These are a row of nines in any decimal unit (-999, -99, 9999, -0.999) that lies apart from the other
    values or piles up among them, and any repeated number but 0 and ±1 far outside a continuous column.

    >>> find_placeholders([41.5, -999, 87.2, 125.1, -999])
    (-999.0,)
    """
    column = np.asarray(values)
    if column.dtype.kind not in "fiu":
        return ()
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    distinct = distinct.astype(float)
    ends = np.isin(np.arange(len(distinct)), [0, 1, 2, *(len(distinct) - np.arange(1, 4))])
    candidates = np.flatnonzero(ends | (counts >= _REPEATED))
    nines = candidates[_is_nines(distinct[candidates])]
    others = np.delete(distinct, nines)
    found = [
        place
        for place in nines
        if _lies_apart(distinct[place], counts[place], others) or _piles_up(place, distinct, counts)
    ]
    left = np.delete(np.arange(len(distinct)), found)
    if len(left) > _CONTINUOUS:
        inner = distinct[left[[1, -2]]]
        for place, nearest in zip(left[[0, -1]], inner, strict=True):
            is_far = abs(distinct[place] / 2 - nearest / 2) > _FAR * (inner[1] / 2 - inner[0] / 2)
            if is_far and counts[place] >= _REPEATED and abs(distinct[place]) not in (0, 1):
                found.append(place)
    return tuple(sorted(distinct[found].tolist()))


def is_missing(values: np.ndarray, placeholders: Sequence[float]) -> np.ndarray:
    """Which of the values are NaN or one of the placeholders."""
    missing = np.isnan(values)
    for placeholder in placeholders:
        missing |= np.abs(values - np.float64(placeholder)) <= TOLERANCE * abs(placeholder)
    return missing


def _is_nines(values: np.ndarray) -> np.ndarray:
    size = np.clip(np.abs(values), 1e-30, 1e30)
    digits = size / 10 ** np.ceil(np.log10(size))
    is_round = digits > 1 - 1e-12
    return ~is_round & (np.abs(digits[:, None] - _NINES) <= TOLERANCE).any(axis=1)


def _lies_apart(value: float, count: int, others: np.ndarray) -> bool:
    is_usual = value <= -99
    if len(others) < 2:
        return is_usual and not np.any(others < value / 2)
    low, high = others[0], others[-1]
    if value > 0:
        return value - high > _FAR * (high - low) and (count > 1 or value >= 999)
    if is_usual and count > 1 and value < 2 * low:
        return True
    return low - value > high - low or (low >= 0 and (is_usual or count >= _REPEATED))


def _piles_up(place: int, distinct: np.ndarray, counts: np.ndarray) -> bool:
    """In MeV, -999 lies among a momentum's real values. A pile at -0.999 or 999 may be a clipped tail."""
    if distinct[place] > -99 or len(distinct) <= _CONTINUOUS:
        return False
    beside = np.delete(counts[max(place - 5, 0) : place + 6], min(place, 5))
    return bool(counts[place] >= _SPIKE * np.median(beside))
