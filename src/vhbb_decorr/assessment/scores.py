"""What held-out scores achieve on a table, with errors and a verdict."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from vhbb_decorr.assessment.model_noise import transform_noise
from vhbb_decorr.assessment.verdict import sculpting_result, verdict
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.engine.asimov import asimov_significance
from vhbb_decorr.fit.backgrounds.closure import Closure, closure
from vhbb_decorr.fit.backgrounds.transfer import panel_of_events
from vhbb_decorr.model.model import Model
from vhbb_decorr.statistics.bins import bin_index, effective_events
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.efficiency import efficiency_against_mass
from vhbb_decorr.statistics.gaps import find_gaps
from vhbb_decorr.statistics.quantiles import thresholds
from vhbb_decorr.statistics.sculpting import NO_TRANSFORM, ProtectedBins, Sculpting, measure_sculpting
from vhbb_decorr.statistics.significance import binned_significance
from vhbb_decorr.training.learning import Labelled

_LOWER = ("the lowest scores", "the scores below the cut")
_SHOWN_BINS = 16
_USUAL = FitSettings()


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
    model: Model | None = None,
    applied: bool = False,
    settings: FitSettings = _USUAL,
) -> dict[str, Any]:
    """The figures of one entry of the results, by protected column.

    The selection keeps the share `working_point` of the signal. Significances and a bound on the bias need
    weights that `are_yields`. `model` gave the scores, and was trained on these rows unless it is `applied`.
    """
    is_signal, weights = rows.is_signal, rows.weights.astype(float)
    noise, restored = NO_TRANSFORM, weights
    if model:
        others = weights[~is_signal]
        noise = transform_noise(model, float(effective_events(others.sum(), others @ others)), applied)
        restored = noise.restored(weights, model.fold(rows.keys))
    # The verdict also looks below the cut, where it halves the signal that is left.
    cuts = thresholds(score[is_signal], weights[is_signal], [(1 + working_point) / 2, working_point])
    if model and (kept := model.background_efficiency):  # it was asked to be flat at this one cut
        cuts = np.append(-np.inf, thresholds(score[~is_signal], weights[~is_signal], [kept]))
    category, passing = np.digitize(score, cuts), score >= cuts[1]
    bins = ProtectedBins({name: rows.columns[name] for name in protected}, discrete, weights, is_signal)

    def measure(name: str, inside: np.ndarray) -> Sculpting:
        pairs = bins.pair(name, inside, weights), bins.pair(name, inside, restored)
        signal = bins.fill(name, weights * (inside & is_signal)).values
        return measure_sculpting(signal, *pairs, noise, settings.bootstrap)

    found = {name: measure(name, passing) for name in bins.edges}
    judged = {f"{name} after the cut": own for name, own in found.items()}
    for level in np.unique(category[~is_signal & ~passing]):
        judged |= {f"{name} at {_LOWER[level]}": measure(name, category == level) for name in bins.edges}

    efficiency, shapes = {}, {}
    for name, edges in bins.edges.items():
        known = bins.known[name]
        values = rows.columns[name][known].astype(float)
        curves = efficiency_against_mass(
            score[known], values, restored[known], is_signal[known], edges, settings.working_points
        )
        efficiency[name] = {
            "group": None,
            "variable": name,
            "edges": edges,
            "curves": list(map(asdict, curves)),
        }
        has_levels = name in discrete or len(np.unique(values)) < len(edges)
        shown = edges if has_levels else np.linspace(edges[0], edges[-1], _SHOWN_BINS + 1)
        parts = {"background": ~is_signal, "selected": passing & ~is_signal, "signal": passing & is_signal}
        shapes[name] = {"edges": shown} | {
            part: Histogram.of(
                bin_index(values, shown), (weights * among)[known], (len(shown) - 1,)
            )._asdict()
            for part, among in parts.items()
        }

    asimov, binned, bias, gap = None, None, Closure(), None
    for name in list(bins.edges)[:1]:
        known = bins.known[name]
        panel = panel_of_events(
            category[known], rows.columns[name][known], weights[known], is_signal[known], bins.edges[name]
        )
        order = 0 if name in discrete else settings.transfer_order
        mass, signal_rows = rows.columns[name], known & is_signal
        if name not in discrete:
            gap = next(find_gaps(mass[known & ~is_signal], mass[signal_rows], weights[signal_rows]), None)
        bias = Closure() if gap else closure([panel], order, noise.variance)
        if are_yields:
            signal, selected = (
                bins.fill(name, weights * (passing & side)).values for side in (is_signal, ~is_signal)
            )
            asimov, binned = (
                asimov_significance(signal, selected[None]),
                binned_significance(signal, selected),
            )

    auc, auc_error = area_under_curve(score, is_signal, weights)
    signal_kept, background_kept = weights @ (passing & is_signal), weights @ (passing & ~is_signal)
    signal_share = None if are_yields else signal_kept / (background_kept or np.nan)
    return (
        sculpting_result(found)
        .but(
            auc=auc,
            auc_error=auc_error,
            threshold=cuts[1],
            signal_efficiency=signal_kept / (weights @ is_signal),
            background_efficiency=background_kept / (weights @ ~is_signal),
            asimov_significance=asimov,
            binned_significance=binned,
            efficiency_against_mass=efficiency,
            shapes=shapes,
            closure=bias.record() if found else None,
            verdict=verdict(judged, bias, settings, f"the shape of {' and '.join(found)}", signal_share, gap),
        )
        .document()
    )
