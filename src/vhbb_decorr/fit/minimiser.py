"""MINUIT for cabinetry's fits, helped by derivatives and by a start at Newton's minimum.

Left alone, MIGRAD needs tens of thousands of likelihood calls once each bin has a parameter, and fails
when backgrounds look alike or sit on a bound. The function that it minimises here is still pyhf's own.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import iminuit
import numpy as np
import pyhf
from scipy.optimize import OptimizeResult

from vhbb_decorr.errors import FitError
from vhbb_decorr.fit.likelihood import Likelihood
from vhbb_decorr.fit.newton import RIDGE, held, minimise

_ATTEMPTS = 4
_lock = threading.RLock()  # pyhf's backend is global


@contextmanager
def guided_minuit(pdf: Any) -> Iterator[None]:
    """Inside the block, cabinetry's fits of `pdf` use this minimiser.

    cabinetry installs `pyhf.optimize.minuit_optimizer` in each of its functions and takes no other, so
    that name is replaced for the duration.
    """
    likelihood, own_bounds = Likelihood.of(pdf), np.array(pdf.config.suggested_bounds(), float)

    class Guided:
        name = "minuit"

        def __init__(self, **_: Any) -> None:
            pass

        def minimize(
            self, objective: Any, data: Any, pdf: Any, start: Any, bounds: Any, fixed_vals: Any, **wanted: Any
        ) -> Any:
            observed, limits = np.array(data, float), np.array(bounds, float)
            limits = np.clip(limits, own_bounds[:, :1], own_bounds[:, 1:])
            fixed = np.isin(np.arange(len(start)), [index for index, _ in fixed_vals])
            minuit = _fit(
                lambda point: objective(point, observed, pdf)[0],
                likelihood,
                observed,
                np.clip(start, *limits.T),
                limits,
                fixed,
                pdf.config.par_names,
            )
            return _as_pyhf_returns(minuit, wanted)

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


def _fit(
    twice_nll: Callable[[np.ndarray], float],
    likelihood: Likelihood,
    data: np.ndarray,
    start: np.ndarray,
    bounds: np.ndarray,
    fixed: np.ndarray,
    names: list[str],
) -> iminuit.Minuit:
    for _ in range(_ATTEMPTS):
        point = minimise(likelihood, data, start, bounds, fixed)
        value = likelihood.deviance(point, data) + likelihood.saturated(data)
        if not abs(twice_nll(point) - value) <= 10 * rounding(data):
            raise FitError("pyhf's likelihood differs from the one that guides the fit")
        minuit = _migrad(twice_nll, likelihood, data, point, bounds, fixed, names)
        found = np.array(minuit.values)
        start = np.clip(found, *bounds.T) if np.isfinite(found).all() else point
        # MIGRAD goes lower only if Newton stopped on a saddle: then start again from there.
        if (
            minuit.valid
            and np.allclose(found, start, 0, 1e-6)
            and minuit.fval > value - 1e-3 - rounding(data)
        ):
            return minuit
    raise FitError("MIGRAD found no valid minimum")


def _migrad(
    twice_nll: Callable[[np.ndarray], float],
    likelihood: Likelihood,
    data: np.ndarray,
    point: np.ndarray,
    bounds: np.ndarray,
    fixed: np.ndarray,
    names: list[str],
) -> iminuit.Minuit:
    known: dict[bytes, np.ndarray] = {}

    def hessian(at: np.ndarray) -> np.ndarray:
        if (key := np.array(at).tobytes()) not in known:
            curvature = likelihood.derivatives(np.array(at), data, exact=True)[1]
            known[key] = curvature + RIDGE * np.diag(np.diag(curvature))
        return known[key]

    minuit = iminuit.Minuit(
        twice_nll,
        point,
        name=names,
        grad=lambda at: likelihood.derivatives(np.array(at), data)[0],
        hessian=hessian,
    )
    # MINUIT's own limits distort the errors and have no slope on a bound: hold such parameters instead.
    gradient, curvature = likelihood.derivatives(point, data)
    diagonal = np.diag(curvature)
    minuit.fixed = fixed | held(point, -gradient, bounds) | (diagonal == 0)
    minuit.errors = np.sqrt(2 / np.where(diagonal > 0, diagonal, 2))
    minuit.errordef, minuit.print_level, minuit.strategy = 1, 0, 0
    with np.errstate(all="ignore"):  # a line search may probe negative rates
        minuit.migrad(iterate=1)
    return minuit


def _as_pyhf_returns(minuit: iminuit.Minuit, wanted: dict[str, Any]) -> Any:
    best, value = np.array(minuit.values), np.array(minuit.fval)
    errors, correlation = np.zeros_like(best), np.zeros((len(best), len(best)))
    if minuit.nfit and (wanted.get("return_uncertainties") or wanted.get("return_correlations")):
        minuit.hesse()
        if minuit.covariance is None or minuit.fmin is None or minuit.fmin.hesse_failed:
            raise FitError("HESSE found no covariance")
        errors, correlation = (
            np.where(minuit.fixed, 0, minuit.errors),
            np.array(minuit.covariance.correlation()),
        )
    extras = {
        "return_correlations": correlation,
        "return_fitted_val": value,
        "return_result_obj": OptimizeResult(x=best, fun=value, success=True, minuit=minuit),
    }
    first = np.column_stack([best, errors]) if wanted.get("return_uncertainties") else best
    rest = [item for key, item in extras.items() if wanted.get(key)]
    return (first, *rest) if rest else first
