"""cabinetry's fit of a workspace, started at the engine's minimum. A significance is reported if both agree."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import cabinetry
import numpy as np
import pyhf
from scipy.linalg import lapack
from scipy.special import gammaln, xlogy
from threadpoolctl import threadpool_limits

from vhbb_decorr.engine.fitting import Fit, floating
from vhbb_decorr.engine.likelihood import Likelihood, Minimum, Spec, observations
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.foundation.logs import log_level

_MOST_FREE = 10
"""MINUIT's calls grow with the square of the parameters, so the others stay at the engine's values."""
_INDEPENDENT = 1e-3
"""MINUIT fails on a parameter of whose curvature the others leave less than this share."""
_AGREEMENT = 2e-3
_MINUIT_FAILED = (pyhf.exceptions.FailedMinimization, AttributeError)  # pyhf raises the latter if HESSE fails


@contextmanager
def fitting() -> Iterator[None]:
    """pyhf on numpy, one thread for these small matrices, and no log: our warnings say what matters."""
    backend = pyhf.get_backend()
    with log_level(logging.CRITICAL, "cabinetry", "pyhf"):
        try:
            pyhf.set_backend("numpy", precision="64b")
            with threadpool_limits(1, user_api="blas"):
                yield
        finally:
            pyhf.set_backend(*backend)


def confirmed_fit(workspace: Spec, asimov: bool) -> Fit:
    """The discovery test, on the Asimov data or the workspace's observations.

    Raises FitError unless cabinetry, on pyhf's own likelihood, ends at the same two minima.
    """
    likelihood = Likelihood.of(workspace)
    fit = Fit.of(likelihood, None if asimov else likelihood.data(observations(workspace)))
    measurement = workspace["measurements"][0]["config"]
    spec = {"channels": workspace["channels"], "parameters": measurement["parameters"]}
    model = pyhf.Model(spec, poi_name=measurement["poi"], validate=False)
    counts = fit.data[: likelihood.bins]
    perfect = np.log(2 * np.pi * likelihood.widths**2).sum()
    perfect -= 2 * np.sum(xlogy(counts, counts) - counts - gammaln(counts + 1))
    rounding = 1e-12 * counts.sum()  # pyhf's terms of size n ln n cancel
    for minimum in (fit.best, fit.without_signal):
        theirs = _twice_nll(model, fit, minimum) - perfect
        if not abs(theirs - minimum.deviance) <= _AGREEMENT * max(fit.significance**2, 1) + rounding:
            raise FitError(
                f"cabinetry finds a deviance of {theirs:.4f}, and the engine {minimum.deviance:.4f}"
            )
    return fit


def _twice_nll(model: Any, fit: Fit, minimum: Minimum) -> float:
    start, data, places = minimum.point.tolist(), fit.data.tolist(), _for_minuit(fit, minimum)
    for free in (places, places[:1]) if places else ():
        # MINUIT prints its remarks, and its line search may probe negative rates.
        with (
            suppress(*_MINUIT_FAILED),
            redirect_stdout(io.StringIO()),
            np.errstate(all="ignore"),
        ):
            return cabinetry.fit.fit(
                model,
                data,
                init_pars=start,
                fix_pars=[index not in free for index in range(len(start))],
                par_bounds=[(-np.inf, np.inf)]
                * len(start),  # MINUIT's change of variable would lose the start
                strategy=0,
            ).best_twice_nll
    return float(pyhf.infer.mle.twice_nll(start, data, model)[0])


def _for_minuit(fit: Fit, minimum: Minimum) -> list[int]:
    """The parameters that cabinetry frees: the signal strength, and then the other factors."""
    likelihood, point = fit.likelihood, minimum.point
    free = floating(likelihood, fit.data, point) & (point[:, None] != likelihood.bounds).all(axis=1)
    free[likelihood.poi] &= minimum is not fit.without_signal
    curvature = likelihood.derivatives(point, fit.data)[1]
    # MINUIT's first step is a hundredth of the value, which must not be lost in rounding.
    free &= likelihood.of_kind("normfactor") & (point**2 * np.diag(curvature) > 1e-2)
    chosen: list[int] = []
    for index in sorted(np.flatnonzero(free), key=lambda i: i != likelihood.poi):
        triangle, failure = lapack.dpotrf(curvature[np.ix_(*[[*chosen, index]] * 2)])
        if not failure and triangle[-1, -1] ** 2 > _INDEPENDENT * curvature[index, index]:
            chosen.append(int(index))
        if len(chosen) == _MOST_FREE:
            break
    return chosen
