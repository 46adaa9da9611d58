"""How much a cut on the score distorts the background's protected variables."""

import numpy as np

from vhbb_decorr.methods.protocol import Variable
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.quantiles import thresholds
from vhbb_decorr.training.data import TrainingData

_BINS = 12


class Sculpting:
    """Histograms of some events' background, before and after the cut that keeps a share of their signal.

    A continuous variable has bins of equal background yield, and a discrete one a bin for each level.
    Weights are signed, as in the analysis.
    """

    def __init__(self, data: TrainingData, rows: np.ndarray, working_point: float) -> None:
        self._working_point = working_point
        self._is_signal = data.is_signal[rows]
        self._signal_weight = data.weights[rows[self._is_signal]]
        self.background = rows[~self._is_signal]
        self._weight = data.weights[self.background].astype(float)
        self.measurable = bool(self._signal_weight.sum() > 0 and self._weight.sum() > 0)
        self._bins = {
            variable.name: self._digitise(variable, data.columns[variable.name][self.background])
            for variable in (data.variables if self.measurable else ())
        }

    def _digitise(self, variable: Variable, values: np.ndarray) -> np.ndarray:
        edges = variable.levels or thresholds(values, self._weight, np.arange(1, _BINS) / _BINS)
        return np.unique(np.searchsorted(np.unique(edges), values, side="right"), return_inverse=True)[1]

    def histograms(
        self, score: np.ndarray, among: np.ndarray | bool = True
    ) -> dict[str, tuple[Histogram, Histogram]]:
        """(passing, all) for each variable. `among` selects from the background."""
        if not self.measurable:
            return {}
        cut = thresholds(score[self._is_signal], self._signal_weight, self._working_point)
        every = self._weight * among
        passing = every * (score[~self._is_signal] >= cut)
        return {name: (_fill(bins, passing), _fill(bins, every)) for name, bins in self._bins.items()}


def _fill(bins: np.ndarray, weight: np.ndarray) -> Histogram:
    return Histogram(np.bincount(bins, weight), np.bincount(bins, weight * weight))
