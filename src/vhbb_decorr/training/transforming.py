"""Fitting a recipe's transforms to a finished network."""

from dataclasses import replace

import numpy as np

from vhbb_decorr.methods.protocol import ScoredSample
from vhbb_decorr.methods.recipe import Recipe, blame
from vhbb_decorr.model.network import Network
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import Portion


def with_transforms(
    network: Network, recipe: Recipe, data: TrainingData, part: Portion
) -> list[tuple[Portion, Network]]:
    """The finished network of the portion's fold, and that of its twin if it has one.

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
    for own in filter(None, (part, part.twin)):
        assert own.calibration is not None
        unseen = _scored(before, data, own.calibration)
        with blame(name):
            steps = recipe.parts[name].calibrate(transform, sample, unseen).steps
        finished.append((own, replace(before, transforms=before.transforms + steps)))
    return finished


def calibrates(recipe: Recipe) -> bool:
    """Whether the recipe's last transform can use a pair of folds."""
    return any(name in recipe.giving("calibrate") for name in list(recipe.giving("transform"))[-1:])


def _scored(network: Network, data: TrainingData, rows: np.ndarray) -> ScoredSample:
    rows = rows[data.is_complete(rows)]
    score = network.score(data.columns, data.keys, rows)
    return ScoredSample(data.variables, score, data.protected(rows), data.weights[rows], data.is_signal[rows])
