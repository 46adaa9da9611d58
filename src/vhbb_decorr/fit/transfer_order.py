"""F-tests that advise on the order of the transfer function."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

from scipy.stats import f as f_distribution

from vhbb_decorr.fit.transfer_model import Panel, TransferModel, cells
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bootstrap import Histogram

_ADVISED, _WARNED = 0.05, 0.01
_BEYOND = 2  # a bump shows at order 2 even where order 1 gains nothing


def f_tests(panels: Sequence[Panel], order: int, on: str) -> dict[str, Any]:
    """Each order against the next, up to two beyond `order`. The panels' `background` is what is fitted.

    `on` is `simulation`, `sidebands` or `data`. Only with the last is μ free.
    """
    counted = [_as_counts(panel) for panel in panels]
    fits: list[tuple[float, int]] = []
    with suppress(FitError):
        for trial in range(order + _BEYOND + 1) if panels else ():
            model = TransferModel(counted, trial)
            data = model.simulated if on == "simulation" else cells([p.background.values for p in counted])
            deviance = model.deviance(model.fit(data, None if on == "data" else 0.0), data)
            fits.append((deviance, len(data) - len(model.start) + (on != "data")))
    tests = []
    for trial, ((simpler, before), (richer, after)) in enumerate(pairwise(fits)):
        if before > after > 0:
            # On their own events, transforms leave less noise than chance, which must not inflate F.
            noise = max(richer / after, 1 if on == "simulation" else 1e-9)
            value = max(simpler - richer, 0) / (before - after) / noise
            chance = float(f_distribution.sf(value, before - after, after))
            tests.append({"order": trial, "against": trial + 1, "f": value, "p_value": chance})
    advised = max((test["against"] for test in tests if test["p_value"] < _ADVISED), default=0)
    return {"on": on, "tests": tests, "advised_order": advised if tests else None}


def order_warnings(found: dict[str, Any], order: int) -> list[str]:
    needed = [test for test in found["tests"] if test["against"] > order and test["p_value"] < _WARNED]
    return [
        f"An F-test on the {found['on']} prefers a transfer function of order {test['against']} to the order "
        f"{order} that was fitted (p = {test['p_value']:.1g}). Give --transfer-order {test['against']}, or make "
        "the score flatter."
        for test in needed[-1:]
    ]


def _as_counts(panel: Panel) -> Panel:
    """Each category in units of its mean weight, so that its noise is that of counts."""
    values, variances = panel.background
    scale = (values.sum(axis=1) / variances.sum(axis=1))[:, None]
    return replace(
        panel, templates=panel.templates * scale, background=Histogram(values * scale, variances * scale**2)
    )
