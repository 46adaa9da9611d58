"""Fitting a recipe's transforms to a finished network."""

from dataclasses import replace

import numpy as np

from vhbb_decorr.methods.protocol import ScoredSample
from vhbb_decorr.methods.recipe import Recipe
from vhbb_decorr.model.network import Network
from vhbb_decorr.training.data import TrainingData


def with_transforms(network: Network, recipe: Recipe, data: TrainingData, rows: np.ndarray) -> Network:
    """`rows` are the network's training events."""
    for name in recipe.giving("transform"):
        sample = ScoredSample(
            data.variables,
            network.score(data.columns, data.keys, rows),
            {variable.name: data.columns[variable.name][rows] for variable in data.variables},
            data.weights[rows],
            data.is_signal[rows],
        )
        network = replace(network, transforms=network.transforms + recipe.fit_transform(name, sample).steps)
    return network
