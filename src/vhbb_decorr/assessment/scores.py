"""What held-out scores achieve on a table, with errors and a verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from vhbb_decorr.assessment.verdict import Sculpting, sculpting_entry, verdict
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.statistics.asimov import asimov_significance
from vhbb_decorr.statistics.bins import bin_index, effective_events
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.efficiency import efficiency_against_mass
from vhbb_decorr.statistics.flatness import flatness
from vhbb_decorr.statistics.quantiles import thresholds
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.statistics.spurious import spurious_signal
from vhbb_decorr.training.learning import Labelled

_BINS = 12
_SHOWN_BINS = 16
_LIMITS = FitSettings()


def area_under_curve(score: np.ndarray, is_signal: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted AUC, with ties counting half, and DeLong's error on it."""
    distinct, place = np.unique(score, return_inverse=True)
    signal, background = (
        np.bincount(place, weights * side, len(distinct)) / (weights @ side)
        for side in (is_signal, ~is_signal)
    )
    beats = np.cumsum(background) - background / 2
    beaten_by = 1 - np.cumsum(signal) + signal / 2
    area = float(signal @ beats)
    pulls = np.where(is_signal, beats[place], beaten_by[place]) - area
    pulls *= weights / np.where(is_signal, weights @ is_signal, weights @ ~is_signal)
    return area, float(np.sqrt(pulls @ pulls))


def assess(
    score: np.ndarray,
    rows: Labelled,
    protected: Sequence[str],
    discrete: Sequence[str],
    working_point: float,
    are_yields: bool,
) -> dict[str, Any]:
    """The figures of one entry of the results, by protected column.

    The selection keeps the share `working_point` of the signal. Significances need weights that `are_yields`.
    """
    is_signal, weights = rows.is_signal, rows.weights.astype(float)
    cut = float(thresholds(score[is_signal], weights[is_signal], working_point))
    passing = score >= cut
    rng = np.random.default_rng(0)
    found, efficiency, shapes, significances = {}, {}, {}, {}
    for name in protected:
        values = rows.columns[name].astype(float)
        edges, shown = _edges(values[~is_signal], weights[~is_signal], name in discrete)
        signal, selected, inclusive = (
            _fill(values, weights * among, edges)
            for among in (passing & is_signal, passing & ~is_signal, ~is_signal)
        )
        found[name] = Sculpting(
            flatness(selected, inclusive, _LIMITS.bootstrap, rng),
            spurious_signal(signal.values, selected, inclusive, _LIMITS.bootstrap, rng),
            float(effective_events(selected.values.sum(), selected.variances.sum())),
        )
        significances[name] = (
            asimov_significance(signal.values, selected.values[None]),
            binned_significance(signal.values, selected.values),
        )
        curves = efficiency_against_mass(score, values, weights, is_signal, edges, _LIMITS.working_points)
        efficiency[name] = {
            "group": None,
            "variable": name,
            "edges": edges,
            "curves": list(map(asdict, curves)),
        }
        parts = {"background": ~is_signal, "selected": passing & ~is_signal, "signal": passing & is_signal}
        shapes[name] = {"edges": shown} | {
            part: _fill(values, weights * among, shown)._asdict() for part, among in parts.items()
        }

    auc, auc_error = area_under_curve(score, is_signal, weights)
    asimov, binned = significances[protected[0]] if are_yields and protected else (None, None)
    return {
        "auc": auc,
        "auc_error": auc_error,
        "threshold": cut,
        "signal_efficiency": weights @ (passing & is_signal) / (weights @ is_signal),
        "background_efficiency": weights @ (passing & ~is_signal) / (weights @ ~is_signal),
        "asimov_significance": asimov,
        "binned_significance": binned,
        "inverse_jsd": {name: own.flatness.inverse_jsd for name, own in found.items()},
        **sculpting_entry(found),
        "efficiency_against_mass": efficiency,
        "shapes": shapes,
        "verdict": _verdict(found),
    }


def _verdict(found: Mapping[str, Sculpting]) -> dict[str, str] | None:
    judged = verdict(found, _LIMITS)
    if judged is None:
        return None
    # What is protected need not be a mass, nor the table a simulation.
    sentence, _, details = judged["text"].partition(". ")
    return judged | {
        "text": f"{sentence.replace('mass shape', 'shape').replace('simulated ', '')}. {details}"
    }


def _edges(values: np.ndarray, weights: np.ndarray, is_discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Bins of equal background yield to measure in, and of equal width to look at; or one for each value.

    The end bins take what lies beyond them.
    """
    levels = np.unique(values)
    if is_discrete or len(levels) <= _BINS:
        middles = (levels[1:] + levels[:-1]) / 2
        margin = np.diff(levels).min() / 2 if len(levels) > 1 else 0.5
        edges = np.concatenate([[levels[0] - margin], middles, [levels[-1] + margin]])
        return edges, edges
    low, *quantiles, high = thresholds(values, weights, [0.995, *np.arange(_BINS - 1, 0, -1) / _BINS, 0.01])
    # A value that many rows share is an edge several times, and gets a bin to itself.
    shared, counts = np.unique(quantiles, return_counts=True)
    after = levels[np.minimum(np.searchsorted(levels, shared[counts > 1]) + 1, len(levels) - 1)]
    inner = np.setdiff1d([*shared, *after], levels[:1])
    low = low if low < inner[0] else levels[0]
    high = high if high > inner[-1] else inner[-1] + (inner[-1] - low) / _BINS
    return np.array([low, *inner, high]), np.linspace(low, high, _SHOWN_BINS + 1)


def _fill(values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> Histogram:
    index, bins = bin_index(values, edges), len(edges) - 1
    return Histogram(np.bincount(index, weights, bins), np.bincount(index, weights * weights, bins))
