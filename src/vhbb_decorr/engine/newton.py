"""The compiled core of every fit: a binned likelihood with its derivatives, and Newton's method within bounds.

A bin's rate is a sum of terms. A term is a yield, plus some shifts, times some factors, and each of these
effects depends on one parameter. The parameters of single bins are eliminated first, so a step's cost grows
no faster than the bins.
"""

from typing import NamedTuple

import numba
import numpy as np

SCALE, NORMSYS, HISTOSYS = range(3)
"""The kinds of effect: the parameter itself as a factor, and pyhf's interpolations code4 and code4p."""
CONVERGED, EMPTY_MODEL, NOT_FINITE, TOO_MANY_STEPS = range(4)
RIDGE = 1e-10
"""The share by which a curvature's diagonal is raised, so that processes of equal shape can be fitted."""
_GAUSS_NEWTON_STEPS = 8
_NEARLY_ZERO = 1e-100
"""Stands for a factor of 0, so that it can be divided out again."""
NOTHING = 1e-80
"""A rate or a slope below this has such a factor in it."""

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


class Terms(NamedTuple):
    """A likelihood as flat arrays. Each `first_*` has where every owner's items start, and their end."""

    first_term: np.ndarray
    """By bin."""
    nominal: np.ndarray
    first_effect: np.ndarray
    """By term."""
    kind: np.ndarray
    coefficients: np.ndarray
    """(effects, 8). NORMSYS: ln up, ln down, and the polynomial for |α| < 1. HISTOSYS: odd and even shift."""
    parameter: np.ndarray
    first_acting: np.ndarray
    acting: np.ndarray
    """The parameters that act on each bin, in rising order."""
    first_linked: np.ndarray
    linked: np.ndarray
    """For each parameter, the later ones that its elimination touches."""
    constrained: np.ndarray
    widths: np.ndarray


@numba.njit(inline="always")
def _effect(kind: int, c: np.ndarray, e: int, x: float) -> tuple[float, float, float]:
    """The value, slope and curvature of a NORMSYS's factor or a HISTOSYS's shift."""
    if kind == HISTOSYS:
        if abs(x) >= 1:
            return c[e, 0] * x + c[e, 1] * abs(x), c[e, 0] + (c[e, 1] if x > 0 else -c[e, 1]), 0.0
        s = x * x
        value = c[e, 0] * x + c[e, 1] * s * (15 + s * (3 * s - 10)) / 8
        return (
            value,
            c[e, 0] + c[e, 1] * x * (30 + s * (18 * s - 40)) / 8,
            c[e, 1] * (30 + s * (90 * s - 120)) / 8,
        )
    if abs(x) >= 1:
        rate = c[e, 0] if x > 0 else -c[e, 1]
        value = np.exp(min(x * rate, 100.0))
        return value, rate * value, rate * rate * value
    value, slope, curvature = c[e, 7], 0.0, 0.0
    for power in range(5, -1, -1):
        curvature = curvature * x + 2 * slope
        slope = slope * x + value
        value = value * x + (c[e, power + 1] if power else 1.0)
    return value, slope, curvature


@_compiled
def evaluate(
    terms: Terms,
    point: np.ndarray,
    data: np.ndarray,
    exactness: float,
    rates: np.ndarray,
    effects: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """The deviance: −2 ln L above that of a perfect fit, and infinite where an observed bin has no rate.

    Each term's rate goes into `rates`. Unless `exactness` is negative, half the gradient and half the
    curvature's upper triangle are written too: at 0 Gauss–Newton's, which is never negative, and at 1 the exact
    one. `effects` (effects, 3) and `slopes` (parameters) are scratch space.
    """
    first_term, nominal, first_effect, kind, coefficients, parameter = terms[:6]
    first_acting, acting, first_linked, linked, constrained, widths = terms[6:]
    bins, deviance, derive = len(first_term) - 1, 0.0, exactness >= 0
    for k in range(len(point) if derive else 0):
        gradient[k] = curvature[k, k] = slopes[k] = 0.0
        for i in range(first_linked[k], first_linked[k + 1]):
            curvature[k, linked[i]] = 0.0

    for b in range(bins):
        rate, seen = 0.0, data[b]
        for t in range(first_term[b], first_term[b + 1]):
            shape, product = nominal[t], 1.0
            for e in range(first_effect[t], first_effect[t + 1]):
                value, slope, bend = point[parameter[e]], 1.0, 0.0
                if kind[e] != SCALE:
                    value, slope, bend = _effect(kind[e], coefficients, e, value)
                if kind[e] == HISTOSYS:
                    shape += value
                else:
                    value = value if abs(value) > _NEARLY_ZERO else _NEARLY_ZERO
                    product *= value
                effects[e, 0], effects[e, 1], effects[e, 2] = value, slope, bend
            shape = shape if abs(shape) > _NEARLY_ZERO else _NEARLY_ZERO
            rates[t] = shape * product
            rate += rates[t]
            # From here on, slope and curvature are relative to the factor that they change.
            for e in range(first_effect[t], first_effect[t + 1] if derive else 0):
                inverse = 1 / (shape if kind[e] == HISTOSYS else effects[e, 0])
                effects[e, 1] *= inverse
                effects[e, 2] *= inverse
                slopes[parameter[e]] += rates[t] * effects[e, 1]

        if not abs(rate) < np.inf or (seen > 0 and rate < NOTHING):
            deviance = np.inf
        elif seen > rate / 2 and seen > 0:
            deviance += 2 * (seen * np.log1p((seen - rate) / rate) - (seen - rate))
        else:
            deviance += 2 * (rate - seen + (seen * np.log(seen / rate) if seen > 0 else 0.0))
        if not derive:
            continue

        rate = max(rate, 1e-30)
        residual = 1 - seen / rate
        weight = seen / rate**2 if seen > 0 else (1 - exactness) / max(rate, 1.0)
        for i in range(first_acting[b], first_acting[b + 1]):
            k = acting[i]
            slopes[k] *= abs(slopes[k]) > NOTHING
            gradient[k] += residual * slopes[k]
            for j in range(i, first_acting[b + 1]):
                curvature[k, acting[j]] += weight * slopes[k] * slopes[acting[j]]
            slopes[k] = 0.0
        for t in range(first_term[b], first_term[b + 1] if exactness > 0 else 0):
            for e in range(first_effect[t], first_effect[t + 1]):
                size, one = exactness * residual * rates[t], parameter[e]
                curvature[one, one] += size * effects[e, 2]
                for f in range(e + 1, first_effect[t + 1]):
                    if kind[e] != HISTOSYS or kind[f] != HISTOSYS:
                        other, mixed = parameter[f], size * effects[e, 1] * effects[f, 1]
                        curvature[min(one, other), max(one, other)] += 2 * mixed if one == other else mixed

    for i in range(len(constrained)):
        k = constrained[i]
        pull = (point[k] - data[bins + i]) / widths[i]
        deviance += pull * pull
        if derive:
            gradient[k] += pull / widths[i]
            curvature[k, k] += 1 / widths[i] ** 2
    return deviance


@_compiled
def _solve(
    terms: Terms,
    curvature: np.ndarray,
    gradient: np.ndarray,
    free: np.ndarray,
    factor: np.ndarray,
    step: np.ndarray,
) -> bool:
    """Newton's step for the `free` parameters, by sparse elimination. False if the curvature is negative."""
    first, linked, is_positive = terms.first_linked, terms.linked, True
    for k in range(len(step)):
        step[k], factor[k, k] = -gradient[k], curvature[k, k] * (1 + RIDGE)
        for i in range(first[k], first[k + 1]):
            factor[k, linked[i]] = curvature[k, linked[i]]
    for k in range(len(step)):
        if free[k]:
            is_positive = is_positive and factor[k, k] > 0
            factor[k, k] = max(factor[k, k], RIDGE * abs(curvature[k, k]))
            for i in range(first[k], first[k + 1]):
                row = linked[i]
                share = factor[k, row] / factor[k, k]
                step[row] -= share * step[k]
                for j in range(i, first[k + 1]):
                    factor[row, linked[j]] -= share * factor[k, linked[j]]
    for k in range(len(step) - 1, -1, -1):
        for i in range(first[k], first[k + 1]):
            step[k] -= factor[k, linked[i]] * step[linked[i]]
        step[k] = step[k] / factor[k, k] if free[k] else 0.0
    return is_positive


@_compiled
def minimise(
    terms: Terms,
    data_sets: np.ndarray,
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    fixed: np.ndarray,
    most_steps: int,
    deviances: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Move each row of `points` to the least deviance of that row of `data_sets`."""
    size = len(low)
    rates, effects = np.empty(len(terms.nominal)), np.empty((len(terms.kind), 3))
    gradient, slopes, step, trial = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    curvature, factor, free = np.empty((size, size)), np.empty((size, size)), np.empty(size, np.bool_)
    for row in range(len(points)):
        point, data, outcome, deviance = points[row], data_sets[row], TOO_MANY_STEPS, np.inf
        for count in range(most_steps):
            # Gauss–Newton is cheap and safe, but slow to finish where the model fits badly.
            exactness = 1.0 if count >= _GAUSS_NEWTON_STEPS else 0.0
            while True:
                deviance = evaluate(
                    terms, point, data, exactness, rates, effects, gradient, curvature, slopes
                )
                for k in range(size):
                    held = (point[k] <= low[k] and gradient[k] >= 0) or (
                        point[k] >= high[k] and gradient[k] <= 0
                    )
                    free[k] = not (fixed[k] or held or abs(curvature[k, k]) < NOTHING)
                is_positive, is_blocked = True, True
                while is_blocked:
                    is_positive, is_blocked = _solve(terms, curvature, gradient, free, factor, step), False
                    for k in range(size):
                        if (point[k] <= low[k] and step[k] < 0) or (point[k] >= high[k] and step[k] > 0):
                            free[k], is_blocked = False, True
                if is_positive or exactness == 0:
                    break
                exactness = 0.9 if exactness == 1 else 0.5 if exactness > 0.5 else 0.0

            descent, reach = 0.0, np.inf
            for k in range(size):
                if step[k] != 0:
                    descent -= 2 * gradient[k] * step[k]
                    reach = min(reach, ((high[k] if step[k] > 0 else low[k]) - point[k]) / step[k])
            if deviance == np.inf or not abs(descent) < np.inf:
                outcome = EMPTY_MODEL if deviance == np.inf else NOT_FINITE
                break
            if descent <= 1e-10 * (1 + abs(deviance)):
                outcome = CONVERGED
                break

            # The whole step is tried first, cut off at the bounds, and then the way to the first of them.
            length, lower, is_better = 1.0, deviance, False
            for _ in range(60):
                for k in range(size):
                    wall, move = high[k] if step[k] > 0 else low[k], length * step[k]
                    arrives = move != 0 and abs(move) * (1 + 1e-12) >= abs(wall - point[k])
                    trial[k] = wall if arrives else point[k] + move
                lower = evaluate(terms, trial, data, -1.0, rates, effects, gradient, curvature, slopes)
                is_better = lower < deviance - 0.1 * length * descent
                is_better = is_better or (length == reach and lower <= deviance + 1e-9)
                if is_better:
                    break
                length = reach if length > reach else length / 2
            if not is_better:  # the descent that is left is below rounding
                outcome = CONVERGED
                break
            for k in range(size):
                point[k] = trial[k]
        deviances[row], outcomes[row] = deviance, outcome
