"""Collision data outside the window: against the simulation, and as a test of the score's flatness."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.checks.sideband_tests import FlatnessTest, ShapeTest, is_defined
from vhbb_decorr.fit.model.channels import listing
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.placeholders import find_placeholders
from vhbb_decorr.statistics.results import Result
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import by_sample_filters, column, is_process, sample_weights

_FALSE_ALARMS = 0.01
"""How often chance alone may give a warning, over all of an analysis's tests of one kind."""
_MISPLACED = 0.02
"""A difference of shape that moves a smaller share of the events earns no warning, however significant."""
_IN_VIEW = 0.5
_TAILS = (0.5, 0.1, 0.05, 0.02, 0.005, 0.001, 0.0)
_UNNOTICED = 4.0
"""The χ² that the signal may add to a test of the sidebands."""


def quiet_window(
    sample: pd.DataFrame, config: FitConfig, signals: Sequence[str], window: tuple[float, float] | None
) -> tuple[float, float]:
    """The `window`, widened until the signal's tails cannot show in the data outside it.

    A test of the sidebands would blame the score for a strong peak's tails. Without a window, it holds nearly
    all signal.
    """
    if config.mass is None or config.mass not in sample:
        return -np.inf, np.inf
    mass, weight = column(sample, config.mass), column(sample, "weight")
    is_signal = sample["process"].isin(signals).to_numpy() & np.isfinite(mass)
    is_data = is_process(sample, DATA) & np.isfinite(mass)
    category = (
        pd.factorize(column(sample, "category"))[0] if "category" in sample else np.zeros(len(mass), int)
    )
    low, high = window or (np.inf, -np.inf)
    for tail in _TAILS[0 if window else -3 :]:
        if tail < 0.5:
            first, last = np.quantile(mass[is_signal], [tail, 1 - tail])
            low, high = min(low, float(first)), max(high, float(last))
        outside = (mass < low) | (mass >= high)
        if not (is_data & outside).any():
            break
        cell = category * 8 + np.digitize(mass, np.quantile(mass[is_data & outside], np.arange(1, 8) / 8))
        signal, data = (np.bincount(cell, weight * (rows & outside)) for rows in (is_signal, is_data))
        if np.sum(signal**2 / data.clip(1)) < _UNNOTICED:
            break
    return low, high


def check_against_data(
    events: Events,
    config: FitConfig,
    settings: FitSettings,
    signals: Sequence[str],
    inputs: Sequence[str] = (),
    expect_flat: bool = True,
) -> Result:
    """The entries `data_against_simulation` and `sideband_flatness`, and their warnings.

    Data and simulation alike are taken only where the mass is known to lie outside the window.
    """
    unchecked = Result(data_against_simulation=None, sideband_flatness=None)
    sample, mass, window = events.sample, str(config.mass), settings.blind
    if not (is_process(sample, DATA).any() and window and mass in sample and "score" in sample):
        return unchecked
    is_signal = sample["process"].isin(signals).to_numpy()
    values, weights = column(sample, mass)[is_signal], column(sample, "weight")[is_signal]
    if weights @ ((values < window[0]) | (values >= window[1])) > _IN_VIEW * weights.sum():
        return unchecked.but(
            warnings=[
                "Most of the signal lies outside the window fit.blind, where the score's distribution would show it. "
                "So the data are not compared with the simulation. Widen the window."
            ]
        )
    window = quiet_window(sample, config, signals, window)
    known = {name: find_placeholders(column(sample, name)) for name in ("score", *inputs, mass)}

    def by_group(table: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame, np.ndarray]]:
        values = column(table, mass)
        outside = ((values < window[0]) | (values >= window[1])) & ~table["process"].isin(signals).to_numpy()
        shown = table[by_sample_filters(table, config, outside) & outside & is_defined(values, known[mass])]
        for group, member in config.grouping.split(shown, len(shown)).items():
            yield group, shown[member], sample_weights(shown, config)[member]

    # Templates that are kept beside a background from data do not claim to describe the data alone.
    kept = settings.keep_templates if settings.background != SIMULATION else ()
    compared = ["score", *inputs] if set(sample["process"].unique()) - {*signals, DATA, *kept} else []
    tests: dict[Any, list[ShapeTest | FlatnessTest]] = {}
    for group, own, weights in by_group(sample):
        planned: list[ShapeTest | FlatnessTest | None] = [
            ShapeTest.of(own, weights, name, known[name], window if name == mass else None)
            for name in dict.fromkeys(compared)
        ]
        planned += [FlatnessTest.of(own, mass, window)] if "category" in own else []
        tests[group] = [test for test in planned if test]

    def fill(table: pd.DataFrame) -> dict[Any, tuple[Any, ...]]:
        return {
            g: tuple(test.fill(own, weights) for test in tests.get(g, ()))
            for g, own, weights in by_group(table)
        }

    sums = events.total(fill)
    comparisons, flatness = (
        [
            {"group": group} | test.result(own)
            for group in tests
            for test, own in zip(tests[group], sums[group], strict=True)
            if isinstance(test, kind)
        ]
        for kind in (ShapeTest, FlatnessTest)
    )

    def place(row: dict[str, Any]) -> str:
        where = "" if row["group"] is None else f" in {config.grouping.name(row['group'])}"
        return f"{row['variable']}{where} (p = {row['p_value']:.1g})"

    warnings = []
    if off := [row for row in _significant(comparisons) if row["misplaced"] > _MISPLACED]:
        warnings.append(
            f"Outside the window, the data differ in shape from the simulation: {listing(list(map(place, off)))}. "
            "Systematics are not counted here, so check that yours cover the differences in the report's plots."
        )
    if expect_flat and (off := _significant(flatness)):
        warnings.append(
            "The score is not flat in the data's sidebands: its categories depend on "
            f"{listing(list(map(place, off)))}. "
            "A fit that takes the background's shape from other categories may be biased."
        )
    return Result(
        data_against_simulation=comparisons or None, sideband_flatness=flatness or None, warnings=warnings
    )


def _significant(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row for row in rows if row["p_value"] < _FALSE_ALARMS / len(rows)]
