"""How well the shared background describes a sample: the signal that it fakes, and the order that it needs."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.special import fdtrc

from vhbb_decorr.fit.backgrounds.transfer import Panel, TransferModel, cells
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bins import event_weights
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.results import BoundedBias, FTest, FTests

_ADVISED, _WARNED = 0.05, 0.01
_UNSEEN = 4
"""Added to a variance of n events, this makes 2σ and 3σ about Poisson's upper limits even at n = 0."""
_BEYOND = 2  # a bump shows at order 2 even where order 1 gains nothing


@dataclass(frozen=True)
class Closure:
    """The signal strength that the fit finds in the simulated background alone. NaN where it has no solution."""

    value: float = np.nan
    error: float = np.nan
    """From the simulation's size and the noise of a fitted transform."""
    fit_error: float = np.nan
    """The fit's statistical error on μ where there is no signal, by which a discovery is judged."""
    one_event: float = np.nan
    """How far one more simulated event under the signal would move the value."""

    @classmethod
    def of(cls, record: BoundedBias | None) -> "Closure":
        return (
            cls(*np.array([record.value, record.error, record.fit_error, record.one_event], float))
            if record
            else cls()
        )

    @property
    def bound(self) -> float:
        """How large the bias may be, at 95% confidence and in units of `fit_error`."""
        return (abs(self.value) + 2 * self.error) / self.fit_error

    @property
    def size(self) -> float:
        """The width of the spurious signal that a fit allows for.

        A bias that is known is no fluctuation. With the value alone as the width, the 95% limit would cover in
        as few as 90%, so what stands out from the error counts twice. And where the sample's error outgrows the
        data's, their noise no longer hides a mistake in it, so value and error come to add linearly.
        """
        evident = max(self.value**2 - 2 * self.error**2, 0)
        linear = 2 * abs(self.value) * self.error * np.clip((self.error / self.fit_error) ** 2 - 0.75, 0, 1)
        return float(np.sqrt(self.value**2 + self.error**2 + max(3 * evident, linear)))

    @property
    def is_blind(self) -> bool:
        """Whether a few events that the sample happens to lack would outweigh all that it and the data show."""
        return bool(2 * _UNSEEN * self.one_event**2 > self.error**2 + self.fit_error**2)

    def scaled(self, ratio: float) -> "Closure":
        """For a background that is so many times the simulated one."""
        return Closure(
            ratio * self.value, ratio * self.error, np.sqrt(ratio) * self.fit_error, ratio * self.one_event
        )

    def record(self) -> BoundedBias:
        return BoundedBias(**vars(self), bound=self.bound)


def closure(
    panels: Sequence[Panel], order: int = 1, noise: float = 1.0, known: Collection[int] = ()
) -> Closure:
    """Over all panels at once. `noise` is the variance with a transform's, as a multiple of the sample's own.

    `known` are the places of the kept templates that have no free factor.
    """
    if not panels:
        return Closure()
    model = TransferModel(panels, order, known)
    try:
        best = model.fit(model.simulated).point[model.likelihood.poi]
        quiet = model.likelihood.with_strength(model.asimov(), 0.0)
    except FitError:
        return Closure()
    fit_error, response = model.response(quiet)
    if np.isnan(fit_error):
        return Closure()
    as_flat, weights = [], []
    for panel, moves in zip(panels, model.split(response), strict=True):
        squares = panel.background.variances
        as_flat.append(np.outer(squares.sum(axis=1) / squares.sum(), squares.sum(axis=0)))
        weights.append(np.broadcast_to(event_weights(panel.background), moves.shape))
        if panel.curve is None:  # the spectrum is this sample's own, so a change that all share moves nothing
            moves -= np.average(moves, axis=0, weights=panel.flat)
    # Cells that fluctuate down look surer than they are, and so do those of a bump if they are taken for flat.
    seen = max(
        response**2 @ cells(squares) for squares in (as_flat, [p.background.variances for p in panels])
    )
    # Both vanish with the events under the signal. So a few more are counted, which the sample may have missed.
    share = response.clip(0) * cells([panel.signal for panel in panels])
    one_event = float(np.average(response * cells(weights), weights=share + 1e-300))
    error = np.sqrt((seen + _UNSEEN * one_event**2) * noise)
    return Closure(float(best), float(error), fit_error, one_event * np.sqrt(noise))


def f_tests(panels: Sequence[Panel], order: int, on: str) -> FTests:
    """Each order against the next, up to two beyond `order`. The panels' `background` is what is fitted.

    `on` is `simulation`, `sidebands` or `data`. Only with the last is μ free.
    """
    counted = [
        _as_counts(panel)
        for panel in panels
        if len(panel.signal) > 1 and panel.background.values.any(axis=0).all()
    ]
    fits: list[tuple[float, int]] = []
    with suppress(FitError):
        for trial in range(order + _BEYOND + 1) if counted else ():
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
        polynomial=None,
        curve=None,
        signal=panel.signal * scale,
        kept=panel.kept * scale,
        background=Histogram(values * scale, variances * scale**2),
    )
