"""Fitting a recipe's transforms to a finished network, or to somebody's finished score."""

from dataclasses import replace

import numpy as np

from vhbb_decorr.methods.protocol import ScoredSample
from vhbb_decorr.methods.recipe import Recipe, blame
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.scaling import Scaling
from vhbb_decorr.model.transform import Transform
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import FoldEvents

_KNOTS = 1025


def with_transforms(
    network: Network, recipe: Recipe, data: TrainingData, part: FoldEvents
) -> list[tuple[FoldEvents, Network]]:
    """The finished network of that fold, and that of its twin if it has one.

    Transforms are fitted to the training events. In a pair, each fold's last transform is then calibrated on
    the other fold, so that nothing about an event reaches the network that scores it.
    """
    names = list(recipe.giving("transform"))
    for name in names:
        before, sample = network, _scored(network, data, part.train)
        transform = recipe.fit_transform(name, sample)
        network = replace(before, transforms=before.transforms + transform.steps)
    if part.calibration is None:
        return [(part, network)]
    finished = []
    for fold in filter(None, (part, part.twin)):
        assert fold.calibration is not None
        unseen = _scored(before, data, fold.calibration)
        with blame(name):
            steps = recipe.parts[name].calibrate(transform, sample, unseen).steps
        finished.append((fold, replace(before, transforms=before.transforms + steps)))
    return finished


def _scored(network: Network, data: TrainingData, rows: np.ndarray) -> ScoredSample:
    rows = rows[data.is_complete(rows)]
    score = network.score(data.columns, data.keys, rows)
    return scored_sample(data, rows, score)


def scored_sample(data: TrainingData, rows: np.ndarray, score: np.ndarray) -> ScoredSample:
    """What a transform is given of these rows."""
    fields = data.protected(rows), data.weights[rows], data.is_signal[rows], data.first_of_event(rows)
    return ScoredSample(data.variables, score, *fields)


def in_given_range(passing: Network, recipe: Recipe, score: np.ndarray) -> Network:
    """The network that squeezes `score` into (0, 1), followed by a transform that undoes this.

    A quantile is the same either way, but a subtraction is not. A method that expects a score between
    0 and 1, as methods may, keeps the squeezed one if the given one leaves that range.
    """
    low, high = float(passing.scaling.low[0]), float(passing.scaling.high[0])
    is_share = np.nanmin(score) >= 0 and np.nanmax(score) <= 1
    if low == high or not (is_share or next(iter(recipe.giving("transform").values())).takes_any_range):
        return passing
    ends = np.clip([2 * low - high, 2 * high - low], *((0, 1) if is_share else (-np.inf, np.inf)))
    wider = replace(passing, scaling=replace(passing.scaling, low=ends[:1], high=ends[1:]))
    given = np.linspace(ends[0], ends[1], _KNOTS)
    squeezed = wider.score({wider.inputs[0]: given}, np.zeros(_KNOTS, np.uint64), np.arange(_KNOTS))
    knots, first = np.unique(squeezed, return_index=True)
    return replace(wider, transforms=(Transform({}, knots, given[first]),))


def passing_on(name: str, part: FoldEvents) -> Network:
    """Rises with the score, and is nearly linear over its range.

    Nothing is subtracted from a range that reaches zero, so that scores such as 1e-12 stay distinct.
    """
    low, high = float(part.scaling.low[0]), float(part.scaling.high[0])
    fields = low, high, False, np.clip(0, low, high), (high - low) or 1.0
    scaling, gaps = Scaling(*(np.array([field]) for field in fields)), part.gaps
    if name in gaps.placeholders:  # a row without a score ranks last
        gaps = replace(gaps, stand_ins={**gaps.stand_ins, name: low})
    layer = np.eye(1, 1 + len(gaps.flagged([name])), dtype=np.float32), np.zeros(1, np.float32)
    return Network((name,), scaling, (layer,), 0, 0, gaps=gaps)
