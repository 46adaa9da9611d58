"""Upper limits on the signal strength by CLs, with the test statistic q̃ (arXiv:1007.1727)."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood
from vhbb_decorr.engine.toys import Ensemble
from vhbb_decorr.foundation.errors import FitError

EXCLUDED = 0.05
_BANDS = np.array([-2.0, -1, 0, 1, 2])
_TOY_STRENGTHS = 9


class LimitCurves(NamedTuple):
    """The observed limit and then the expected ones from −2σ to +2σ, with their CLs at some `strengths`."""

    limits: np.ndarray
    strengths: np.ndarray
    cls: np.ndarray


class Exclusion:
    """The tests of signal strengths against one data set. Each CLs is the observed one, then the expected five."""

    def __init__(self, likelihood: Likelihood, data: np.ndarray) -> None:
        bounds = likelihood.bounds.copy()
        bounds[likelihood.poi, 0] = 0
        self._likelihood = likelihood = replace(likelihood, bounds=bounds)
        self._highest = bounds[likelihood.poi, 1]
        self.fit = Fit.of(likelihood, data)
        quiet = likelihood.expected(self.fit.without_signal.point)
        quiet[: likelihood.bins] = quiet[: likelihood.bins].clip(0)  # an empty bin may end a little below 0
        self._asimov = Fit.of(likelihood, quiet)

    def _statistic(self, fit: Fit, strength: float) -> float:
        if strength <= fit.signal_strength:
            return 0.0
        return max(fit.profile(self._likelihood.poi, strength).deviance - fit.best.deviance, 0)

    def asymptotic_cls(self, strength: float) -> np.ndarray:
        observed, expected = (np.sqrt(self._statistic(fit, strength)) for fit in (self.fit, self._asimov))
        statistic = observed - expected
        if observed > expected > 0:
            statistic = (observed**2 - expected**2) / (2 * expected)
        places = np.append(statistic, -_BANDS)
        return np.exp(log_ndtr(-places - expected) - log_ndtr(-places))

    def toy_cls(self, strengths: Sequence[float], count: int) -> np.ndarray:
        """A row for each strength. The toys' other parameters are those that fit the data best there."""
        fit, rows = self.fit, []
        points = [fit.profile(self._likelihood.poi, strength).point for strength in strengths]
        toys = Ensemble(self._likelihood, [fit.without_signal.point, *points], count)
        for index, strength in enumerate(strengths, 1):
            statistic = toys.statistic(strength)
            observed = min(self._statistic(fit, strength), np.nanmax(statistic))
            values = [observed, *toys.quantiles(0, statistic, ndtr(-_BANDS))]
            rows.append([toys.log_tail(index, statistic, q) - toys.log_tail(0, statistic, q) for q in values])
        return np.exp(np.minimum(rows, 0))

    def asymptotic_limits(self) -> LimitCurves:
        cls = functools.cache(self.asymptotic_cls)
        # A strong signal's own fluctuations make its error far larger than the limit, so start far below it.
        reach = min(1e-4 * self.fit.scale, self._highest)
        while cls(reach).max() > EXCLUDED:
            reach = self._doubled(reach)
        limits = [
            brentq(lambda strength, i=index: cls(strength)[i] - EXCLUDED, 0, reach, xtol=1e-12, rtol=1e-5)
            for index in range(1 + len(_BANDS))
        ]
        strengths = np.linspace(0, min(1.1 * max(limits), self._highest), 41)[1:]
        return LimitCurves(np.array(limits), strengths, np.array([cls(strength) for strength in strengths]))

    def toy_limits(self, asymptotic: LimitCurves, count: int) -> LimitCurves:
        """ln CLs is nearly straight where events are few, so a few strengths around the formulae's are enough."""
        low, reach = asymptotic.limits.min(), min(1.4 * asymptotic.limits.max(), self._highest)
        while True:
            strengths = np.geomspace(low, reach, _TOY_STRENGTHS)
            cls = self.toy_cls(strengths.tolist(), count)
            if cls[-1].max() < EXCLUDED:
                break
            reach = self._doubled(reach)
        logs, places = np.log(np.vstack([np.ones(cls.shape[1]), cls]).clip(1e-12)), np.append(0, strengths)
        limits = []
        for curve in logs.T:
            last = np.flatnonzero(curve >= np.log(EXCLUDED))[-1]
            limits.append(np.interp(np.log(EXCLUDED), curve[[last + 1, last]], places[[last + 1, last]]))
        # Noise may put neighbouring bands in the wrong order.
        return LimitCurves(np.append(limits[0], np.sort(limits[1:])), strengths, cls)

    def _doubled(self, strength: float) -> float:
        if strength == self._highest:
            raise FitError(f"CLs does not fall to 0.05 below {strength:g}. Widen the POI's Bounds")
        return min(2 * strength, self._highest)


def asymptotic_limits(likelihood: Likelihood, data: np.ndarray) -> LimitCurves:
    return Exclusion(likelihood, data).asymptotic_limits()
