"""Upper limits on the signal strength by CLs, with the test statistic q̃ (arXiv:1007.1727)."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood
from vhbb_decorr.foundation.errors import FitError

EXCLUDED = 0.05
BANDS = np.array([-2.0, -1, 0, 1, 2])


class LimitCurves(NamedTuple):
    """The observed limit and then the expected ones from −2σ to +2σ, with their CLs at some `strengths`."""

    limits: np.ndarray
    strengths: np.ndarray
    cls: np.ndarray


def non_negative(likelihood: Likelihood) -> Likelihood:
    """A limit is set with a signal strength that stops at 0."""
    bounds = likelihood.bounds.copy()
    bounds[likelihood.poi, 0] = 0
    return replace(likelihood, bounds=bounds)


def asymptotic_limits(likelihood: Likelihood, data: np.ndarray) -> LimitCurves:
    likelihood = non_negative(likelihood)
    seen, highest = Fit.of(likelihood, data), likelihood.bounds[likelihood.poi, 1]
    quiet = likelihood.expected(seen.without_signal.point)
    quiet[: likelihood.bins] = quiet[: likelihood.bins].clip(0)  # a bin without data may end a little below 0
    asimov = Fit.of(likelihood, quiet)

    def root(fit: Fit, strength: float) -> float:
        if strength <= fit.signal_strength:
            return 0.0
        return np.sqrt(max(fit.profile(likelihood.poi, strength).deviance - fit.best.deviance, 0))

    @functools.cache
    def cls(strength: float) -> np.ndarray:
        observed, expected = root(seen, strength), root(asimov, strength)
        statistic = observed - expected
        if observed > expected > 0:
            statistic = (observed**2 - expected**2) / (2 * expected)
        places = np.append(statistic, -BANDS)
        return np.exp(log_ndtr(-places - expected) - log_ndtr(-places))

    # A strong signal's own fluctuations make its error far larger than the limit, so start far below it.
    reach = min(1e-4 * seen.scale, highest)
    while cls(reach).max() > EXCLUDED:
        if reach == highest:
            raise FitError(f"CLs does not fall to 0.05 below {highest:g}. Widen the POI's Bounds")
        reach = min(2 * reach, highest)
    limits = [
        brentq(lambda strength, i=index: cls(strength)[i] - EXCLUDED, 0, reach, xtol=1e-12, rtol=1e-5)
        for index in range(1 + len(BANDS))
    ]
    strengths = np.linspace(0, min(1.1 * max(limits), highest), 41)[1:]
    return LimitCurves(np.array(limits), strengths, np.array([cls(strength) for strength in strengths]))
