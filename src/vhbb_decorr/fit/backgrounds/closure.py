"""How well the shared background describes a sample: the signal that it fakes, and the order that it needs."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import fdtrc

from vhbb_decorr.fit.backgrounds.transfer import Panel, TransferModel, cells
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.results import BoundedBias, FTest, FTests

_ADVISED, _WARNED = 0.05, 0.01
_BEYOND = 2  # a bump shows at order 2 even where order 1 gains nothing


@dataclass(frozen=True)
class Closure:
    """The signal strength that the fit finds in the simulated background alone. NaN where the fit has no solution."""

    value: float = np.nan
    error: float = np.nan
    """From the simulation's size and the noise of a fitted transform."""
    fit_error: float = np.nan
    """The fit's statistical error on μ at the expected yields."""

    @property
    def bound(self) -> float:
        """How large the bias may be, in units of `fit_error`."""
        return (abs(self.value) + self.error) / self.fit_error

    def record(self) -> BoundedBias:
        return BoundedBias(**vars(self), bound=self.bound)


def closure(
    panels: Sequence[Panel],
    order: int = 1,
    spectrum_order: int | None = None,
    noise: float = 1.0,
    known: Collection[int] = (),
) -> Closure:
    """Over all panels at once. `noise` is the variance with a transform's, as a multiple of the sample's own.

    `known` are the places of the kept templates that have no free factor.
    """
    if not panels:
        return Closure()
    model = TransferModel(panels, order, spectrum_order, known)
    try:
        best = model.fit(model.simulated).point[model.likelihood.poi]
        asimov = model.asimov()
    except FitError:
        return Closure()
    fit_error, response = model.response(asimov)[0], model.response(model.with_strength(asimov, 0.0))[1]
    if np.isnan(fit_error):
        return Closure()
    variances = []
    for panel, moves in zip(panels, model.split(response), strict=True):
        # A cell's own squared weights would make one that fluctuates down look surer than it is.
        squares = panel.background.variances
        variances.append(np.outer(squares.sum(axis=1) / squares.sum(), squares.sum(axis=0)))
        # The spectrum is this sample's own, so a change that all categories share moves nothing.
        moves -= np.average(moves, axis=0, weights=panel.flat)
    error = np.sqrt(response**2 @ cells(variances) * noise)
    return Closure(float(best), float(error), fit_error)


def f_tests(panels: Sequence[Panel], order: int, on: str) -> FTests:
    """Each order against the next, up to two beyond `order`. The panels' `background` is what is fitted.

    `on` is `simulation`, `sidebands` or `data`. Only with the last is μ free.
    """
    counted = [_as_counts(panel) for panel in panels]
    fits: list[tuple[float, int]] = []
    with suppress(FitError):
        for trial in range(order + _BEYOND + 1) if panels else ():
            model = TransferModel(counted, trial)
            data = model.simulated if on == "simulation" else cells([p.background.values for p in counted])
            deviance = model.fit(data, None if on == "data" else 0.0).deviance
            fits.append((deviance, len(data) - len(model.likelihood.start) + (on != "data")))
    tests = []
    for trial, ((simpler, before), (richer, after)) in enumerate(pairwise(fits)):
        if before > after > 0:
            # On their own events, transforms leave less noise than chance, which must not inflate F.
            noise = max(richer / after, 1 if on == "simulation" else 1e-9)
            value = max(simpler - richer, 0) / (before - after) / noise
            chance = float(fdtrc(before - after, after, value))
            tests.append(FTest(order=trial, against=trial + 1, f=value, p_value=chance))
    advised = max((test.against for test in tests if test.p_value < _ADVISED), default=0)
    return FTests(on=on, tests=tests, advised_order=advised if tests else None)


def order_warnings(found: FTests, order: int) -> list[str]:
    needed = [test for test in found.tests if test.against > order and test.p_value < _WARNED]
    return [
        f"An F-test on the {found.on} prefers a transfer function of order {test.against} to the order "
        f"{order} that was fitted (p = {test.p_value:.1g}). Give --transfer-order {test.against}, or make "
        "the score flatter."
        for test in needed[-1:]
    ]


def _as_counts(panel: Panel) -> Panel:
    """Each category in units of its mean weight, so that its noise is that of counts."""
    values, variances = panel.background
    scale = (values.sum(axis=1) / variances.sum(axis=1))[:, None]
    return replace(
        panel,
        signal=panel.signal * scale,
        kept=panel.kept * scale,
        background=Histogram(values * scale, variances * scale**2),
    )
