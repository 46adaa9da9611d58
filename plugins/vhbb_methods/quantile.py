"""The conditional rank of the score."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from pydantic import Field

from vhbb_decorr import Method, ScoredSample, Settings, Transform, Variable
from vhbb_methods.quantile_alignment import aligned
from vhbb_methods.quantile_calibration import corrected

_KNOTS = {0: 0, 1: 97, 2: 17, 3: 9}  # on each axis, by the number of continuous variables
_MAX_CELLS = 5000
_SCORE_KNOTS = 64
_BANDWIDTHS = (0.008, 0.016, 0.03, 0.06, 0.1)
_SAMPLE = 200_000
_MAX_PASSES = 4
_TEST_BINS = 12
_RICH = 20_000  # effective background events, from which a cut that keeps 0.1% can be placed
_TAIL_STEP = 1.3  # the ratio of the background above neighbouring score knots
_TAIL_EVENTS = 20  # effective ones above a cut and within the kernel, for which it is widened
_SIGNAL_SHARE = 0.5  # the signal's say in where the knots lie, against the background's


class Quantile(Method):
    """Replace the score by its rank among background of like mass; follows any penalty.

    The rank is the background's cumulative distribution F(score | mass), with signed weights. It is
    estimated on a grid and smoothed along the mass with a Gaussian kernel. A score that changes steeply
    with the mass is aligned first, and where a dependence is left the result is ranked again. With paired
    folds, it is calibrated on events that the classifier did not train on.
    """

    min_flatness = 20.0

    class Options(Settings):
        bandwidth: float | None = Field(
            None,
            gt=0,
            le=1,
            description="The kernel's width, as a share of the events, for one pass; null cross-validates it.",
        )

    def refuses(self, variables: Sequence[Variable]) -> str | None:
        continuous = sum(not variable.levels for variable in variables)
        if continuous not in _KNOTS or (
            np.prod([len(v.levels) or _KNOTS[continuous] for v in variables], dtype=float) > _MAX_CELLS
        ):
            return "so many variables leave too few events alike in all of them; use 'mind' alone"
        return None

    def transform(self, sample: ScoredSample) -> Transform:
        # A small sample's cuts lie among its signal. Any other may be cut far out in the background's tail.
        return self.ranks(sample, not sample.weight[sample.is_signal].any() or _effective(sample) >= _RICH)

    def ranks(self, sample: ScoredSample, tail: bool) -> Transform:
        """The transform. With `tail`, it is made to hold for cuts that keep very little background too."""
        passes: list[Transform] = []
        for name in () if self.options.bandwidth else (v.name for v in sample.variables if not v.levels):
            knots = _quantiles(sample.protected[name], _emphasis(sample), _KNOTS[1])[0]
            if step := aligned(sample, name, knots, _score_knots(sample, tail), tail):
                passes.append(step)
                sample = replace(sample, score=step.apply(sample.score, sample.protected))
        for _ in range(1 if self.options.bandwidth else _MAX_PASSES):
            passes.append(self._rank(sample, tail))
            sample = replace(sample, score=passes[-1].apply(sample.score, sample.protected))
            if not _still_depends(sample, (0.5, 0.85, 0.98) if tail else (0.5, 0.85)):
                break
        return _chained(passes)

    def calibrate(self, transform: Transform, fitted: ScoredSample, unseen: ScoredSample) -> Transform:
        *earlier, last = transform.steps
        table = corrected(
            last, fitted, replace(unseen, score=transform.apply(unseen.score, unseen.protected))
        )
        return _chained([*earlier, replace(last, table=table)])

    def _rank(self, sample: ScoredSample, tail: bool) -> Transform:
        background = np.flatnonzero(~sample.is_signal & (sample.weight != 0))
        count = _KNOTS[sum(not variable.levels for variable in sample.variables)]
        knots, ranks = {}, []
        for variable in sample.variables:
            places, rank = _quantiles(sample.protected[variable.name], _emphasis(sample), count)
            knots[variable.name] = np.array(variable.levels) if variable.levels else places
            ranks.append(None if variable.levels else rank)

        score_knots = _score_knots(sample, tail)
        if tail:  # an aligned score can leave its range, and should keep its order there
            room = 3 * np.ptp(score_knots)
            score_knots = np.unique([score_knots[0] - room, *score_knots, score_knots[-1] + room])
        halves = _cumulate(sample, background, knots, score_knots)
        # Narrower than what predicts best: what smoothing leaves behind is a bump, the rest only noise.
        bandwidth = self.options.bandwidth or 0.75 * min(_BANDWIDTHS, key=lambda b: _risk(halves, ranks, b))
        if tail:
            table = _widened(halves.sum(axis=0), ranks, bandwidth, _effective(sample))
        else:
            table = _unbiased(halves.sum(axis=0), ranks, bandwidth)
        # Negative weights and noise can make the estimate fall; a slight slope then keeps the events' order.
        rising = np.maximum.accumulate(table, -1) + np.minimum.accumulate(table[..., ::-1], -1)[..., ::-1]
        slope = 1e-6 if tail else 1e-4
        table = (1 - slope) * np.clip(rising / 2, 0, 1) + slope * np.linspace(0, 1, len(score_knots))
        return Transform(knots, score_knots, table)


def _chained(steps: Sequence[Transform]) -> Transform:
    return reduce(lambda later, earlier: replace(earlier, then=later), reversed(steps))


def _effective(sample: ScoredSample) -> float:
    weight = sample.weight[~sample.is_signal].astype(float)
    return weight.sum() ** 2 / (weight @ weight)


def _score_knots(sample: ScoredSample, tail: bool) -> np.ndarray:
    """Signal gets knots too, since cuts are placed where little background is left."""
    sides = ~sample.is_signal & (sample.weight != 0), sample.is_signal
    each = [
        _quantiles(sample.score[side], sample.weight[side], _SCORE_KNOTS)[0]
        for side in sides
        if sample.weight[side].any()
    ]
    if tail:
        order = np.argsort(-sample.score[sides[0]])
        above = np.cumsum(np.abs(sample.weight[sides[0]][order], dtype=float))
        shares = 0.06 / _TAIL_STEP ** np.arange(np.log(0.06 * len(order)) / np.log(_TAIL_STEP))
        each.append(sample.score[sides[0]][order[np.searchsorted(above, np.append(shares, 0) * above[-1])]])
    return np.unique(np.concatenate(each))


def _still_depends(sample: ScoredSample, cuts: Sequence[float]) -> bool:
    """Whether a cut on the rank has χ² above its degrees of freedom. On fitted events, noise gives less."""
    background = ~sample.is_signal & (sample.weight != 0)
    weight, rank = sample.weight[background], sample.score[background]
    for variable in (variable for variable in sample.variables if not variable.levels):
        values = sample.protected[variable.name][background]
        bins = np.searchsorted(_quantiles(values, weight, _TEST_BINS + 1)[0][1:-1], values)
        squares = np.bincount(bins, weight * weight)
        for cut in cuts:
            kept = weight @ (rank > cut) / weight.sum()
            excess = np.bincount(bins, weight * ((rank > cut) - kept))[squares > 0]
            if np.sum(excess**2 / squares[squares > 0]) > kept * (1 - kept) * (len(excess) - 1) > 0:
                return True
    return False


def _emphasis(sample: ScoredSample) -> np.ndarray:
    """Weights that place the knots. A score changes fastest under the signal's peak, however narrow it is."""
    size = np.abs(sample.weight)
    signal, background = size @ sample.is_signal, size @ ~sample.is_signal
    return np.where(sample.is_signal, size * (_SIGNAL_SHARE * background / (signal or 1)), size)


def _quantiles(values: np.ndarray, weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` distinct values that divide the weight evenly, and their ranks."""
    pick = np.random.default_rng(0).integers(len(values), size=_SAMPLE) if len(values) > _SAMPLE else ...
    distinct, place = np.unique(values[pick], return_inverse=True)
    mass = np.bincount(place, np.abs(weight[pick]))
    running = np.cumsum(mass) / mass.sum()
    chosen = np.unique(np.minimum(np.searchsorted(running, np.linspace(0, 1, count)), len(distinct) - 1))
    return distinct[chosen].astype(float), (running - mass / mass.sum() / 2)[chosen]


def _cumulate(
    sample: ScoredSample, rows: np.ndarray, knots: dict[str, np.ndarray], score_knots: np.ndarray
) -> np.ndarray:
    """For two random halves of the rows: the weight at each knot below each score knot, and last in all."""
    score, weight = sample.score[rows], sample.weight[rows] / np.abs(sample.weight[rows]).mean()
    # Even cells lie between the score knots, and odd ones exactly on them: ties count half.
    level = np.searchsorted(score_knots, score, "left") + np.searchsorted(score_knots, score, "right")
    half = np.random.default_rng(0).integers(2, size=len(rows))
    if sample.event is not None:  # a twin in the other half would make any narrow kernel look good
        half = half[np.minimum(np.searchsorted(rows, sample.event[rows]), len(rows) - 1)]
    shape = (2, *map(len, knots.values()), 2 * len(score_knots) + 1)
    sides = []
    for name, axis in knots.items():
        position = np.interp(sample.protected[name][rows], axis, np.arange(len(axis)))
        below = position.astype(np.intp)
        sides.append(
            [(below, 1 - (position - below)), (np.minimum(below + 1, len(axis) - 1), position - below)]
        )
    cells = np.zeros(shape)
    for corner in product(*sides):
        indices, shares = zip(*corner, strict=True)
        flat = np.ravel_multi_index((half, *indices, level), shape)
        cells += np.bincount(flat, weight * np.prod(shares, axis=0), cells.size).reshape(shape)
    running = np.cumsum(cells, axis=-1)
    return np.concatenate([running[..., 1::2] - cells[..., 1::2] / 2, running[..., -1:]], axis=-1)


def _smoothed(cells: np.ndarray, ranks: list[np.ndarray | None], bandwidth: float) -> np.ndarray:
    for axis, rank in enumerate(ranks):
        if rank is not None:
            kernel = np.exp(-0.5 * ((rank[:, None] - rank) / bandwidth) ** 2)
            cells = np.moveaxis(np.tensordot(kernel, cells, (1, axis)), 0, axis)
    return cells


def _unbiased(cumulated: np.ndarray, ranks: list[np.ndarray | None], bandwidth: float) -> np.ndarray:
    """Smoothing shaves a peak, and what is left of it fakes a signal. So add the smoothed residuals back."""
    table, total = _conditional(cumulated, ranks, bandwidth), cumulated[..., -1:]
    smooth = _smoothed(total, ranks, bandwidth)
    residual = _smoothed(cumulated[..., :-1] - total * table, ranks, bandwidth)
    return table + np.where(smooth > 0, residual, 0) / (np.abs(smooth) + 0.1)


def _widened(
    cumulated: np.ndarray, ranks: list[np.ndarray | None], bandwidth: float, events: float
) -> np.ndarray:
    """`_unbiased`, with a kernel that grows in the tail. A cut among few events keeps too many new ones."""
    inclusive = cumulated.reshape(-1, cumulated.shape[-1]).sum(axis=0)
    above = np.maximum(events * (1 - inclusive[:-1] / inclusive[-1]), 1)
    levels = np.prod([size for size, rank in zip(cumulated.shape, ranks, strict=False) if rank is None])
    continuous = max(sum(rank is not None for rank in ranks), 1)
    wanted = (_TAIL_EVENTS * levels / above) ** (1 / continuous) / np.sqrt(2 * np.pi)
    doublings = np.log2(np.maximum(np.minimum(wanted, 1) / bandwidth, 1))
    parts = [
        np.maximum(1 - np.abs(doublings - count), 0) * _unbiased(cumulated, ranks, bandwidth * 2**count)
        for count in range(int(np.ceil(doublings.max())) + 1)
    ]
    return np.sum(parts, axis=0)


def _conditional(cumulated: np.ndarray, ranks: list[np.ndarray | None], bandwidth: float) -> np.ndarray:
    """F(score knot | knots), by kernel regression."""
    smooth = _smoothed(cumulated, ranks, bandwidth)
    # A trace of the inclusive distribution stands in where no event is near.
    inclusive = cumulated.reshape(-1, cumulated.shape[-1]).sum(axis=0)
    prior = 0.1 * inclusive / (inclusive[-1] if inclusive[-1] > 0 else 1)
    smooth = np.where(smooth[..., -1:] > 0, smooth, 0)
    return (smooth[..., :-1] + prior[:-1]) / (smooth[..., -1:] + 0.1)


def _risk(halves: np.ndarray, ranks: list[np.ndarray | None], bandwidth: float) -> float:
    """The squared error, up to a constant, with which each half predicts the other's indicators."""
    risk = 0.0
    for learn, judge in halves, halves[::-1]:
        table = _conditional(learn, ranks, bandwidth)
        risk += float(np.sum(table * (table * judge[..., -1:] - 2 * judge[..., :-1])))
    return risk
