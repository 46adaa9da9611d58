"""All networks' training events as one table, from which weighted batches are drawn in constant time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from vhbb_decorr.methods.protocol import Variable
from vhbb_decorr.model.network import features
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import FoldEvents
from vhbb_decorr.training.nuisance import CELLS, contrasts

SIGNAL, BACKGROUND, FIRST_PROCESS = 0, 1, 2
"""The strata: sets of rows that are drawn from separately."""

_MIN_CAPACITY = 2**17
_RANK_SAMPLE = 200_000
_RANK_KNOTS = 1024


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` has the network's features, each protected variable's value, their ranks, the nuisances'
    contrasts, and the weight's sign.

    A draw takes a uniform slot of a stratum's `span` (start, count), and then the slot's first row with
    the probability in `chance`, else its second: Walker's alias method.
    """

    rows: np.ndarray
    slots: np.ndarray
    chance: np.ndarray
    spans: np.ndarray
    """(networks, strata, 2). An absent process has the count 0."""


def build_table(
    data: TrainingData, parts: Sequence[FoldEvents], processes: int, signed: bool, at_like_mass: bool = True
) -> Table:
    """With `processes` above 0, that many background processes get a stratum each.

    With nuisances, the cells of their penalty follow. They lie along the protected variable if `at_like_mass`.
    """
    total = sum(len(part.train) for part in parts)
    ranks = slice(*(feature_count(data) + count * len(data.variables) for count in (1, 2)))
    rows = np.zeros((_capacity(total), ranks.stop + sum(n.width for n in data.nuisances) + 1), np.float32)
    slots = np.zeros((_capacity(total * (1 + bool(processes) + bool(data.nuisances))), 2), np.int32)
    chance = np.zeros(len(slots), np.float32)
    spans = np.zeros((len(parts), FIRST_PROCESS + processes + 2 * CELLS * bool(data.nuisances), 2), np.int32)
    first_row = first_slot = 0
    for part, span in zip(parts, spans, strict=True):
        weight, is_signal = part.weight, data.is_signal[part.train]
        _fill(block := rows[first_row : first_row + len(weight)], data, part, signed)
        strata = [is_signal, ~is_signal, *(data.processes[part.train] == p for p in range(processes))]
        if data.nuisances:
            given = block[:, ranks] if at_like_mass else block[:, :0]
            block[:, ranks.stop : -1], cells = contrasts(data.nuisances, part.train, weight, is_signal, given)
            strata += cells
        for index, stratum in enumerate(strata):
            members = np.flatnonzero(stratum & (weight != 0))
            if weight[members].sum() > 0:
                span[index] = first_slot, len(members)
                here = slice(first_slot, first_slot + len(members))
                chance[here], other = alias_table(np.abs(weight[members], dtype=float))
                slots[here, 0], slots[here, 1] = first_row + members, first_row + members[other]
                first_slot += len(members)
        first_row += len(weight)
    return Table(rows, slots, chance, spans)


def feature_count(data: TrainingData) -> int:
    """The inputs and their flags."""
    return sum(1 + (name in data.placeholders) for name in data.inputs)


def _capacity(count: int) -> int:
    """XLA compiles once for each shape, so sizes are rounded up: by at most an eighth, if they are large."""
    unit = max(_MIN_CAPACITY, 2 ** (count.bit_length() - 4))
    return -(-count // unit) * unit


def _fill(rows: np.ndarray, data: TrainingData, part: FoldEvents, signed: bool) -> None:
    weight, is_signal, known = part.weight, data.is_signal[part.train], data.is_complete(part.train)
    background = thin(np.flatnonzero(~is_signal & (weight != 0) & known), _RANK_SAMPLE)
    scales = [
        _Scale.fit(variable, data.columns[variable.name][part.train[background]], np.abs(weight[background]))
        for variable in data.variables
    ]
    # An event without its protected variables borrows a random event's, which the penalty finds no fault with.
    lenders, rng = part.train.copy(), np.random.default_rng(0)
    for side in () if known.all() else (is_signal, ~is_signal):
        if (size := np.abs(weight[side & known], dtype=float)).any():
            lenders[side & ~known] = rng.choice(
                lenders[side & known], np.sum(side & ~known), p=size / size.sum()
            )
    count = feature_count(data)
    for start in range(0, len(rows), 16384):  # slabs that stay in the cache while their columns are filled
        slab, events, lent = (array[start : start + 16384] for array in (rows, part.train, lenders))
        slab[:, :count] = features(data.inputs, part.scaling, part.gaps, data.columns, events).T
        for index, scale in enumerate(scales, count):
            values = part.gaps.filled(scale.variable.name, data.columns[scale.variable.name][lent])
            slab[:, index], slab[:, index + len(scales)] = scale.apply(values)
    rows[:, -1] = np.sign(weight) if signed else 1


@dataclass(frozen=True, eq=False)
class _Scale:
    variable: Variable
    knots: np.ndarray
    ranks: np.ndarray
    mean: float
    spread: float

    @classmethod
    def fit(cls, variable: Variable, values: np.ndarray, weights: np.ndarray) -> "_Scale":
        knots, ranks = mid_ranks(values, weights)
        if len(knots) > _RANK_KNOTS:
            keep = np.searchsorted(ranks, np.linspace(0, 1, _RANK_KNOTS))
            keep = np.unique(np.clip([keep - 1, keep], 0, len(knots) - 1))
            knots, ranks = knots[keep], ranks[keep]
        mean = np.average(values.astype(float), weights=weights)
        spread = np.sqrt(np.average((values - mean) ** 2, weights=weights)) if len(knots) > 1 else 1.0
        return cls(variable, knots, ranks, mean, spread)

    def apply(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels = self.variable.levels
        value = np.searchsorted(levels, values) if levels else (values - self.mean) / self.spread
        return value, np.interp(values, self.knots, self.ranks)


def mid_ranks(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and for each the share of the weight below it plus half of its own."""
    distinct, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights)
    return distinct.astype(float), (np.cumsum(mass) - mass / 2) / mass.sum()


@numba.njit(cache=True, nogil=True)
def alias_table(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vose's construction: slot i gives i with the first array's probability, else the second's entry."""
    count = len(weights)
    excess = weights * (count / weights.sum())
    chance, other = np.ones(count), np.arange(count)
    stack = np.empty(count, np.int64)  # light slots grow from the front and heavy ones from the back
    light, heavy = 0, count
    for i in range(count):
        if excess[i] < 1:
            stack[light] = i
            light += 1
        else:
            heavy -= 1
            stack[heavy] = i
    while light and heavy < count:
        light -= 1
        taker, giver = stack[light], stack[heavy]
        chance[taker], other[taker] = excess[taker], giver
        excess[giver] -= 1 - excess[taker]
        if excess[giver] < 1:
            heavy += 1
            stack[light] = giver
            light += 1
    return chance, other
