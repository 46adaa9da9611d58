"""MINUIT for cabinetry's fits, helped by derivatives and by a start at Newton's minimum.

Left alone, MIGRAD needs tens of thousands of likelihood calls once each bin has a parameter, and fails
when backgrounds look alike or sit on a bound. The function that it minimises here is still pyhf's own.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import iminuit
import numpy as np
import pyhf
from scipy.optimize import OptimizeResult

from vhbb_decorr.fit.covariance import covariance
from vhbb_decorr.fit.likelihood import Likelihood
from vhbb_decorr.fit.newton import RIDGE, held, minimise
from vhbb_decorr.foundation.errors import FitError

_ATTEMPTS = 4
_lock = threading.RLock()  # pyhf's backend is global


@contextmanager
def guided_minuit(pdf: Any, known: Likelihood | None = None) -> Iterator[None]:
    """Inside the block, cabinetry's fits of `pdf` use this minimiser. `known` is its likelihood.

    cabinetry installs `pyhf.optimize.minuit_optimizer` in each of its functions and takes no other, so
    that name is replaced for the duration.
    """
    likelihood, own_bounds = known or Likelihood.of(pdf), np.array(pdf.config.suggested_bounds(), float)

    class Guided:
        name = "minuit"

        def __init__(self, **_: Any) -> None:
            pass

        def minimize(
            self, objective: Any, data: Any, pdf: Any, start: Any, bounds: Any, fixed_vals: Any, **wanted: Any
        ) -> Any:
            observed, limits = np.array(data, float), np.array(bounds, float)
            # A limit's Asimov data come from a fit, which may leave a bin without data a little below zero.
            observed[: pdf.config.nmaindata] = observed[: pdf.config.nmaindata].clip(0)
            limits = np.clip(limits, own_bounds[:, :1], own_bounds[:, 1:])
            fixed = np.isin(np.arange(len(start)), [index for index, _ in fixed_vals])
            minimum = _fit(
                lambda point: objective(point, observed, pdf)[0],
                likelihood,
                observed,
                np.clip(start, *limits.T),
                limits,
                fixed,
            )
            return _as_pyhf_returns(minimum, likelihood, observed, wanted)

    with _lock:
        stock, backend = pyhf.optimize.minuit_optimizer, pyhf.get_backend()
        pyhf.optimize.minuit_optimizer = Guided
        try:
            yield
        finally:
            pyhf.optimize.minuit_optimizer = stock
            pyhf.set_backend(*backend)


def rounding(data: np.ndarray) -> float:
    """How far rounding can move pyhf's −2 ln L, whose terms of size n ln n cancel."""
    return 1e-7 + 1e-13 * float(np.abs(data).sum())


@dataclass(frozen=True)
class _Minimum:
    """A valid minimum. `minuit` knows only the parameters that are not `fixed`, and is None if all are."""

    point: np.ndarray
    value: float
    fixed: np.ndarray
    minuit: iminuit.Minuit | None

    @property
    def fmin(self) -> Any:
        """What cabinetry logs."""
        return self.minuit and self.minuit.fmin


def _fit(
    twice_nll: Callable[[np.ndarray], float],
    likelihood: Likelihood,
    data: np.ndarray,
    start: np.ndarray,
    bounds: np.ndarray,
    fixed: np.ndarray,
) -> _Minimum:
    for _ in range(_ATTEMPTS):
        point = minimise(likelihood, data, start, bounds, fixed)
        value = twice_nll(point)
        if not abs(likelihood.deviance(point, data) + likelihood.saturated(data) - value) <= 10 * rounding(
            data
        ):
            raise FitError("pyhf's likelihood differs from the one that guides the fit")

        # MINUIT's own limits distort the errors and have no slope on a bound: hold such parameters instead.
        gradient, curvature = likelihood.derivatives(point, data)
        free = ~(fixed | held(point, -gradient, bounds) | (np.diag(curvature) == 0))
        if not free.any():
            return _Minimum(point, value, ~free, None)
        minuit = _minuit(twice_nll, likelihood, data, point, free)
        minuit.errors = np.sqrt(2 / np.diag(curvature)[free])
        with np.errstate(all="ignore"):  # a line search may probe negative rates
            minuit.migrad(iterate=1)

        start = point.copy()
        start[free] = np.where(np.isfinite(minuit.values), minuit.values, point[free])
        inside = np.allclose(start, np.clip(start, *bounds.T), 0, 1e-6)
        start = np.clip(start, *bounds.T)
        # MIGRAD goes lower only if Newton stopped on a saddle: then start again from there.
        if (
            minuit.valid
            and inside
            and minuit.fval is not None
            and minuit.fval > value - 1e-3 - rounding(data)
        ):
            return _Minimum(start, minuit.fval, ~free, minuit)
    raise FitError("MIGRAD found no valid minimum")


def _minuit(
    twice_nll: Callable[[np.ndarray], float],
    likelihood: Likelihood,
    data: np.ndarray,
    point: np.ndarray,
    free: np.ndarray,
) -> iminuit.Minuit:
    """MINUIT on the free parameters alone: with some fixed, it misreads a Hessian and gives wrong errors."""
    known: dict[bytes, np.ndarray] = {}

    def whole(values: np.ndarray) -> np.ndarray:
        parameters = point.copy()
        parameters[free] = values
        return parameters

    def hessian(values: np.ndarray) -> np.ndarray:
        if (key := np.array(values).tobytes()) not in known:
            curvature = likelihood.derivatives(whole(values), data, exact=True)[1][np.ix_(free, free)]
            known[key] = curvature + RIDGE * np.diag(np.diag(curvature))
        return known[key]

    with warnings.catch_warnings():
        # iminuit says that g2 has no effect beside a Hessian, yet calls it wherever a curvature is negative.
        warnings.filterwarnings("ignore", "hessian overrides g2")
        minuit = iminuit.Minuit(
            lambda values: twice_nll(whole(values)),
            point[free],
            grad=lambda values: likelihood.derivatives(whole(values), data)[0][free],
            g2=lambda values: np.diag(hessian(values)).copy(),
            hessian=hessian,
        )
    minuit.errordef, minuit.print_level, minuit.strategy = 1, 0, 0
    return minuit


def _as_pyhf_returns(
    minimum: _Minimum, likelihood: Likelihood, data: np.ndarray, wanted: dict[str, Any]
) -> Any:
    best, free, minuit = minimum.point, ~minimum.fixed, minimum.minuit
    errors, correlation = np.zeros_like(best), np.zeros((len(best), len(best)))
    if minuit and (wanted.get("return_uncertainties") or wanted.get("return_correlations")):
        matrix = covariance(likelihood, data, best, free)
        errors = np.sqrt(np.diag(matrix))
        np.divide(matrix, np.outer(errors, errors), out=correlation, where=np.outer(errors, errors) > 0)
    extras = {
        "return_correlations": correlation,
        "return_fitted_val": np.array(minimum.value),
        "return_result_obj": OptimizeResult(x=best, success=True, minuit=minimum),
    }
    first = np.column_stack([best, errors]) if wanted.get("return_uncertainties") else best
    rest = [item for key, item in extras.items() if wanted.get(key)]
    return (first, *rest) if rest else first
