"""Bridging a gap in the background's mass spectrum, as when the background is the data's sidebands.

A classifier would take all that lies in the gap for signal, and no penalty or transform would see it. So
events from both sides are copied into the gap, with every column moved along its trend in the mass. The copies
serve the training alone, and share the fold of the event that they are made from.

The mass is then no input. Beside the columns that it is computed from, it would tell copies from real events.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from vhbb_decorr.statistics.gaps import find_gaps
from vhbb_decorr.training.data import MassGap, TrainingData

_SOURCES = 200  # the fewest events that a side lends, if it has so many
_FEWEST = 30  # values that can show a trend
_POINT_MASS = 0.02  # the share from which a value is a category or a default, and does not move
_CURVED = 4  # standard errors


def bridged(data: TrainingData) -> TrainingData:
    """The events with copies in each gap of a continuous protected variable; `data` itself if there is none."""
    for name in (variable.name for variable in data.variables if not variable.levels):
        for group in range(len(data.group_values)):
            # Sidebands keep their gap beside a small simulated background that peaks in it.
            for process in (None, *range(len(data.process_names) * (len(data.process_names) > 1))):
                data = _bridged(data, name, group, process)
    return data


def _bridged(data: TrainingData, name: str, group: int, process: int | None) -> TrainingData:
    mass = data.columns[name]
    usable = (data.groups == group) & ~np.isnan(mass) & (data.weights != 0)
    background = usable & ~data.is_signal
    rows = np.flatnonzero(background if process is None else background & (data.processes == process))
    rows, signal = rows[np.argsort(mass[rows], kind="stable")], usable & data.is_signal
    others = mass[background], data.weights[background]
    for low, high in find_gaps(mass[rows], mass[signal], data.weights[signal], process is None):
        sources, masses, weights = _copies(mass[rows].astype(float), data.weights[rows], low, high)
        if weights.sum() > 2 * max(others[1] @ ((others[0] > low) & (others[0] < high)), 0):
            data = _extended(data, MassGap(name, low, high), rows[sources], masses, weights)
    return data


def _copies(mass: np.ndarray, weight: np.ndarray, low: float, high: float) -> tuple[np.ndarray, ...]:
    """For rising masses: which events are copied, their new masses and their weights."""
    width, rng = high - low, np.random.default_rng(0)
    below, above = int(np.searchsorted(mass, low, "right")), int(np.searchsorted(mass, high, "left"))
    start = max(min(int(np.searchsorted(mass, low - width)), below - _SOURCES), 0)
    stop = min(max(int(np.searchsorted(mass, high + width)), above + _SOURCES), len(mass))
    sides = [side for side in (np.arange(start, below), np.arange(above, stop)) if weight[side].sum() > 0]
    if not (sides := [side for side in sides if np.ptp(mass[side])]):
        return np.zeros(0, np.intp), np.zeros(0), np.zeros(0)
    centres, spans = np.array([(mass[side[[0, -1]]].mean(), np.ptp(mass[side])) for side in sides]).T
    count = int(
        np.clip(np.mean([len(side) for side in sides] / spans) * width, _SOURCES, len(mass) + _SOURCES)
    )
    masses = low + width * (np.arange(count) + 0.5) / count
    density = np.exp(np.interp(masses, centres, np.log([weight[side].sum() for side in sides] / spans)))
    # The nearer side lends more, so whatever the trend does not describe changes smoothly too.
    lender = (rng.random(count) < (masses - low) / width) * (len(sides) - 1)
    sources, signs = np.zeros(count, np.intp), np.zeros(count)
    for index, side in enumerate(sides):
        order, asking = rng.permutation(side), lender == index
        running = np.cumsum(np.abs(weight[order], dtype=float))
        points = (rng.permutation(asking.sum()) + 0.5) / max(asking.sum(), 1) * running[-1]
        sources[asking] = order[np.searchsorted(running, points)]
        signs[asking] = np.sign(weight[sources[asking]]) * running[-1] / weight[side].sum()
    return sources, masses, signs * density * width / count


def _extended(
    data: TrainingData, gap: MassGap, sources: np.ndarray, masses: np.ndarray, weights: np.ndarray
) -> TrainingData:
    old = data.columns[gap.variable][sources].astype(float)
    fixed = {variable.name for variable in data.variables if variable.levels}
    moved = {
        name: values[sources] if name in fixed else _moved(values, sources, old, masses)
        for name, values in data.columns.items()
    } | {gap.variable: masses}
    rows = np.concatenate([np.arange(len(data.keys)), sources])
    return replace(
        data,
        inputs=tuple(name for name in data.inputs if name != gap.variable) or data.inputs,
        columns={name: np.concatenate([data.columns[name], moved[name]]) for name in data.columns},
        weights=np.concatenate([data.weights, weights]),
        is_signal=data.is_signal[rows],
        keys=data.keys[rows],
        groups=data.groups[rows],
        processes=data.processes[rows],
        nuisances=tuple(replace(label, values=label.values[rows]) for label in data.nuisances),
        mass_gaps=(*data.mass_gaps, gap),
        copies=data.copies + len(sources),
    )


def _moved(column: np.ndarray, sources: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The sources' values at their new masses."""
    values = column[sources].astype(float)
    distinct, counts = np.unique(column[np.unique(sources)], return_counts=True)
    moves = ~np.isnan(values) & ~np.isin(values, distinct[counts > max(_POINT_MASS * counts.sum(), 3)])
    if moves.sum() < _FEWEST:
        return values
    start, low, high = values[moves], np.nanmin(column), np.nanmax(column)
    old, new = old[moves], new[moves]
    back: Callable[[np.ndarray], np.ndarray] = np.asarray
    if low >= 0 and high <= 1:
        start, back = logit(np.clip(start, 1e-15, 1 - 1e-15)), expit
    elif min(start.min(), old.min(), new.min()) > 0:
        logs = np.log([start, old, new])
        # A power law, if that is likelier than a straight line.
        if _scatter(logs[1], logs[0]) * np.exp(logs[0].mean()) < _scatter(old, start):
            (start, old, new), back = logs, np.exp
    old, new = ((mass - new.mean()) / (np.ptp(old) or 1) for mass in (old, new))
    trend, is_enclosed = _line(old, start), old.min() < new.min() and old.max() > new.max()
    if is_enclosed and len(np.unique(old)) > 3:
        curve, covariance = np.polyfit(old, start, 2, cov=True)
        repeats = len(sources) / counts.sum()
        trend = curve if curve[0] ** 2 > _CURVED**2 * repeats * covariance[0, 0] else trend
    values[moves] = back(start + np.polyval(trend, new) - np.polyval(trend, old))
    return np.clip(values, low, high) if is_enclosed else values


def _line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(np.vander(x, 2), y)[0]


def _scatter(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.std(y - np.polyval(_line(x, y), x)))
