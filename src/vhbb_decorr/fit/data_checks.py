"""Collision data outside the window: against the simulation, and as a test of the score's flatness."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.channels import listing
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.statistics.bins import bin_index, effective_events
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing
from vhbb_decorr.templates.formulas import by_sample_filters, column, is_process, sample_weights

_BINS, _SIDE_BINS = 12, 4
_PER_BIN = 20
"""The effective events that a bin should hold for χ² to apply."""
_FALSE_ALARMS = 0.01
"""How often chance alone may give a warning, over all of an analysis's tests of one kind."""
_MISPLACED = 0.02
"""A difference of shape that moves a smaller share of the events earns no warning, however significant."""


def check_against_data(
    table: pd.DataFrame,
    config: FitConfig,
    settings: FitSettings,
    signal: str,
    inputs: Sequence[str] = (),
    expect_flat: bool = True,
) -> tuple[dict[str, Any], list[str]]:
    """The entries `data_against_simulation` and `sideband_flatness`, and their warnings.

    Data and simulation alike are taken only where the mass is known to lie outside the window.
    """
    entry: dict[str, Any] = {"data_against_simulation": None, "sideband_flatness": None}
    is_data = is_process(table, DATA)
    if not (is_data.any() and settings.blind and config.mass in table and "score" in table):
        return entry, []
    mass = column(table, str(config.mass))
    outside = ((mass < settings.blind[0]) | (mass >= settings.blind[1])) & ~is_process(table, signal)
    shown = table[by_sample_filters(table, config, outside) & outside & _is_defined(mass)]
    comparisons, flatness = [], []
    for group, member in config.grouping.split(shown, len(shown)).items():
        own = shown[member]
        weights, about = sample_weights(own, config), {"group": group}
        for name in dict.fromkeys(["score", *inputs]):
            if found := _compare(own, weights, name):
                comparisons.append(about | found)
        if "category" in own and (found := _flatness(own, weights, str(config.mass), settings.blind)):
            flatness.append(about | found)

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
    return plain(dict(zip(entry, (comparisons or None, flatness or None), strict=True))), warnings


def _significant(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row for row in rows if row["p_value"] < _FALSE_ALARMS / len(rows)]


def _is_defined(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & ~is_missing(values, find_placeholders(values))


def _edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Bins of about equal counts. The outer edges spare the plot the tails, which the end bins hold."""
    distinct = np.unique(values)
    if len(distinct) <= bins:
        gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
        return np.concatenate(
            [distinct[:1] - gaps[0] / 2, distinct[:-1] + gaps / 2, distinct[-1:] + gaps[-1] / 2]
        )
    return np.unique(np.quantile(values, np.linspace(0, 1, bins + 1).clip(0.005, 0.995)))


def _compare(table: pd.DataFrame, weights: np.ndarray, name: str) -> dict[str, Any] | None:
    """A χ² test of the shapes, with the simulation scaled to the data, for the fit frees its normalisation."""
    values = column(table, name).astype(float)
    is_data, defined = is_process(table, DATA), _is_defined(values)
    data, simulated = is_data & defined, ~is_data & defined
    size = min(data.sum(), effective_events(weights[simulated].sum(), (weights[simulated] ** 2).sum()))
    if size < 2 * _PER_BIN or len(edges := _edges(values[data], int(min(_BINS, size / _PER_BIN)))) < 3:
        return None
    index = bin_index(values, edges)

    def filled(rows: np.ndarray, power: int = 1) -> np.ndarray:
        return np.bincount(index[rows], weights[rows] ** power, len(edges) - 1)

    observed, total = filled(data), filled(simulated)
    scale = observed.sum() / total.sum()
    expected, noise = scale * total, scale**2 * filled(simulated, 2)
    # Both variances are those of the pooled shape: a bin that fluctuates down must not look more certain.
    share = noise.sum() / (noise.sum() + observed.sum())
    pooled = (share * observed + (1 - share) * expected).clip(1e-9)
    typical = np.divide(
        noise, expected, out=np.full(len(noise), noise.sum() / expected.sum()), where=expected > 0
    )
    chi2 = float(((observed - expected) ** 2 / (pooled * (1 + typical))).sum())
    processes = sorted(map(str, table["process"][simulated].unique()))
    return {
        "variable": name,
        "edges": edges,
        "data": observed,
        "processes": {
            process: scale * filled(simulated & is_process(table, process)) for process in processes
        },
        "uncertainty": np.sqrt(noise),
        "data_over_simulation": scale,
        "misplaced": np.abs(observed - expected).sum() / (2 * observed.sum()),
        "p_value": float(chdtrc(len(edges) - 2, chi2)),
    }


def _flatness(
    table: pd.DataFrame, weights: np.ndarray, name: str, window: tuple[float, float]
) -> dict[str, Any] | None:
    """Pearson's test that the data's categories are independent of the mass, across both sidebands."""
    mass, is_data = column(table, name), is_process(table, DATA)
    categories, counts = np.unique(column(table, "category")[is_data], return_counts=True)
    categories, counts = categories[counts >= _PER_BIN], counts[counts >= _PER_BIN]
    if len(categories) < 2:
        return None
    spans, cells = [], []
    for side in (mass < window[0], mass >= window[1]):
        # Each bin expects at least five events of the smallest category.
        if bins := min(_SIDE_BINS, int((side & is_data).sum() * counts.min() / counts.sum() / 5)):
            edges = _edges(mass[side & is_data], bins)
            for number, span in enumerate(pairwise(edges)):
                if ((cell := side & (bin_index(mass, edges) == number)) & is_data).any():
                    spans.append(span)
                    cells.append(cell)
    if len(cells) < 2:
        return None
    in_category = [column(table, "category") == category for category in categories]
    observed, simulated = (
        np.array([[weights[rows & own & cell].sum() for cell in cells] for own in in_category])
        for rows in (is_data, ~is_data)
    )
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / observed.sum()
    chi2 = float(((observed - expected) ** 2 / expected.clip(1e-9)).sum())
    return {
        "variable": name,
        "bins": spans,
        "categories": categories,
        "data": observed,
        "simulation": simulated if (simulated.sum(axis=0) > 0).all() else None,
        "p_value": float(chdtrc((len(categories) - 1) * (len(cells) - 1), chi2)),
    }
