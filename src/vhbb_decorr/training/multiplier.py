"""A multiplier that adapts during training until the score is as flat as the user asked."""

import numpy as np

from vhbb_decorr.methods.recipe import Recipe
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.statistics.divergence import inverse_jsd
from vhbb_decorr.training.checks import protected_bins
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import Portion

UPDATES = 100
"""How often in a training λ is adapted."""

_EVENTS = 100_000
_GAIN = 0.1


class Multiplier:
    """Integral control of log λ by the log of the shortfall in 1/JSD.

    It sees training events only: steering by the held-out ones would let them shape their own score.
    """

    def __init__(
        self, data: TrainingData, part: Portion, recipe: Recipe, target: float, point: float
    ) -> None:
        self._data, self._target = data, target
        self._rows = thin(part.train, _EVENTS)
        self._bins, self._point = protected_bins(data, self._rows), point
        self._limits = recipe.lam / 100, max(*recipe.lam_grid, recipe.lam)
        self.flatness = np.nan
        """The last measurement: that of the least flat variable."""

    def adapt(self, lam: float, network: Network) -> float:
        score = network.score(self._data.columns, self._data.keys, self._rows)
        pairs = self._bins.histograms(score, self._point).values()
        found = [inverse_jsd(passing.values, every.values) for passing, every in pairs]
        self.flatness = float(np.min(found)) if found else np.nan
        if np.isnan(self.flatness):  # no background passes
            return lam
        shortfall = np.clip(np.log(self._target) - np.log(self.flatness), -1.5, 1.5)
        return float(np.clip(lam * np.exp(_GAIN * shortfall), *self._limits))
