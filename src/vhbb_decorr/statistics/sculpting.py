"""The one measurement of sculpting, for trainings, tables and a fit's regions alike."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vhbb_decorr.statistics.bins import bin_index, effective_events
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.flatness import Flatness, flatness
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing
from vhbb_decorr.statistics.quantiles import thresholds
from vhbb_decorr.statistics.spurious import SpuriousSignal, spurious_signal

_BINS = 12
Pair = tuple[Histogram, Histogram]
"""A selection's background, and the inclusive one of which it is a part."""


@dataclass(frozen=True, eq=False)
class TransformNoise:
    """How the noise that a transform took from its training events shows in the events that are judged."""

    share: float = 0.0
    """Its variance, as a multiple of that of the judged events. 0 without a transform."""
    emphasis: np.ndarray | None = None
    """Where these are the training events: a factor on each fold's weights that undoes their cancellation."""

    @classmethod
    def across_folds(cls, fold: np.ndarray, folds: int, share: float) -> "TransformNoise":
        """Each fold holds the mirror image of the others' noise, which cancels only among equal weights.

        These weights have the mean 1, and leave as much noise as a new sample of the same size would show.
        """
        step = np.sqrt(2 * (folds - 1)) / folds
        return cls(share, np.where(fold == 0, 1 + step * (folds - 1), 1 - step))

    @property
    def variance(self) -> float:
        """The noise with the weights left as they are, at most, as a multiple of the sample's own.

        On the training events, what the folds cancel is the bias that new events get, so it is not added again.
        If only a part of them was trained on, the transform's noise is the larger of the two.
        """
        return 1 + self.share if self.emphasis is None else max(self.share, 1)

    def restored(self, weights: np.ndarray, fold: np.ndarray) -> np.ndarray:
        return weights if self.emphasis is None else weights * self.emphasis[fold]

    def merged(self, by_fold: Histogram) -> Histogram:
        """The sum over the first axis, as if it had been filled with the `restored` weights."""
        factor = np.ones(len(by_fold.values)) if self.emphasis is None else self.emphasis
        return Histogram(
            np.tensordot(factor, by_fold.values, 1), np.tensordot(factor**2, by_fold.variances, 1)
        )


NO_TRANSFORM = TransformNoise()


@dataclass(frozen=True)
class Sculpting:
    """One selection's background beside the inclusive one."""

    flatness: Flatness
    spurious: SpuriousSignal
    """These two are quoted, and the folds' cancellation does not flatter them."""
    test: Flatness
    """Of the histograms as they are, which tells a real distortion from noise best."""
    effective_background: float


def measure_sculpting(
    signal: np.ndarray, plain: Pair, restored: Pair, noise: TransformNoise, replicas: int
) -> Sculpting:
    """`restored` is `plain` again, filled with the weights of `noise.restored`."""
    rng = np.random.default_rng(0)
    quoted = test = flatness(*noisier(plain, noise.variance), replicas, rng)
    if noise.emphasis is not None and test.inverse_jsd > test.noise_floor:
        # What the folds cancel here is the noise that the transforms put into new events.
        floor = test.noise_floor
        quoted = replace(test, inverse_jsd=floor, error=test.error * floor / test.inverse_jsd)
    region, inclusive = (
        Histogram(new.values, old.variances * (1 + noise.share))
        for old, new in zip(plain, restored, strict=True)
    )
    effective = float(effective_events(plain[0].values.sum(), plain[0].variances.sum()))
    return Sculpting(quoted, spurious_signal(signal, region, inclusive, replicas, rng), test, effective)


def noisier(pair: Pair, factor: float) -> Pair:
    """With its variances scaled."""
    region, inclusive = (Histogram(values, variances * factor) for values, variances in pair)
    return region, inclusive


def is_sculpted(found: Flatness, floor: float, chance: float) -> bool:
    """Whether the distortion is both significant and large: with many events, any is significant.

    Noise adds to the divergence, so only the excess over it counts against the 1/JSD of `floor`.
    """
    return bool(found.p_value < chance and 1 / found.inverse_jsd - 1 / found.noise_floor > 1 / floor)


class ProtectedBins:
    """Events binned in each protected variable, for a sample that comes with no binning of its own.

    A continuous variable has bins of equal background yield, and a discrete one a bin for each value. An
    event whose value is missing or a placeholder is in no bin. Weights are signed.
    """

    def __init__(
        self,
        columns: Mapping[str, np.ndarray],
        discrete: Collection[str],
        weights: np.ndarray,
        is_signal: np.ndarray,
    ) -> None:
        self._weights, self._is_signal = weights.astype(float), is_signal
        self.known: dict[str, np.ndarray] = {}
        self.edges: dict[str, np.ndarray] = {}
        self._index = {}
        for name, values in columns.items():
            known = ~is_missing(values.astype(float), find_placeholders(values))
            among = known & ~is_signal
            if min(self._weights[among].sum(), self._weights[is_signal].sum()) > 0:
                edges = _edges(values[among].astype(float), self._weights[among], name in discrete)
                self.known[name], self.edges[name], self._index[name] = known, edges, bin_index(values, edges)

    def fill(self, name: str, weights: np.ndarray) -> Histogram:
        return Histogram.of(self._index[name], weights * self.known[name], (len(self.edges[name]) - 1,))

    def pair(self, name: str, passing: np.ndarray, weights: np.ndarray) -> Pair:
        background = weights * ~self._is_signal
        return self.fill(name, background * passing), self.fill(name, background)

    def histograms(
        self, score: np.ndarray, working_point: float, among: np.ndarray | bool = True
    ) -> dict[str, Pair]:
        """For the cut that keeps this share of the signal. `among` selects from the background."""
        if not self.edges:
            return {}
        passing = score >= thresholds(score[self._is_signal], self._weights[self._is_signal], working_point)
        return {name: self.pair(name, passing, self._weights * among) for name in self.edges}


def _edges(values: np.ndarray, weights: np.ndarray, is_discrete: bool) -> np.ndarray:
    """The end bins take what lies beyond them."""
    levels = np.unique(values)
    if is_discrete or len(levels) <= _BINS:
        margin = np.diff(levels).min() / 2 if len(levels) > 1 else 0.5
        return np.concatenate([[levels[0] - margin], (levels[1:] + levels[:-1]) / 2, [levels[-1] + margin]])
    low, *quantiles, high = thresholds(values, weights, [0.995, *np.arange(_BINS - 1, 0, -1) / _BINS, 0.01])
    # A value that many rows share is an edge several times, and gets a bin to itself.
    shared, counts = np.unique(quantiles, return_counts=True)
    after = levels[np.minimum(np.searchsorted(levels, shared[counts > 1]) + 1, len(levels) - 1)]
    inner = np.setdiff1d([*shared, *after], levels[:1])
    low = low if low < inner[0] else levels[0]
    high = high if high > inner[-1] else inner[-1] + (inner[-1] - low) / _BINS
    return np.array([low, *inner, high])
