"""Everything random about an event comes from its identity, so no order or chunking can change it."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError
from vhbb_decorr.model.elementwise import Flat, elementwise, is_awkward, is_lazy

# Stored models depend on these for ever.
MIXING = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
FOLD_SALT = np.uint64(0xD1B54A32D192ED03)
DRAW_SALT = np.uint64(0x8CB92BA72F3D8DD7)
_OBJECT_SALT = np.uint64(0xA24BAED4963EE407)

# P. J. Acklam's rational approximation to the normal quantile, good to a relative 1.2e-9: its numerator and
# denominator, from the highest power down, within CENTRAL of one half and beyond it.
CENTRAL = 0.47575
# fmt: off
CENTRE = np.array([
    [-39.69683028665376, 220.9460984245205, -275.9285104469687, 138.3577518672690, -30.66479806614716,
     2.506628277459239],
    [-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972, -13.28068155288572, 1.0],
])
TAIL = np.array([
    [-0.007784894002430293, -0.3223964580411365, -2.400758277161838, -2.549732539343734, 4.374664141464968,
     2.938163982698783],
    [0.0, 0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0],
])
# fmt: on


@numba.njit(cache=True, inline="always")
def _mix(z: np.uint64) -> np.uint64:
    """The SplitMix64 bijection."""
    z = z + MIXING[0]
    z = (z ^ (z >> np.uint64(30))) * MIXING[1]
    z = (z ^ (z >> np.uint64(27))) * MIXING[2]
    return z ^ (z >> np.uint64(31))


@numba.njit(cache=True, nogil=True)
def _keys(run: np.ndarray, lumi: np.ndarray, event: np.ndarray) -> np.ndarray:
    keys = np.empty(len(event), np.uint64)
    for i in range(len(event)):
        keys[i] = _mix(_mix(_mix(run[i]) ^ lumi[i]) ^ event[i])
    return keys


def as_keys(numbers: ArrayLike) -> np.ndarray:
    """Whole numbers of any type, in the one form that the kernels take."""
    array = np.atleast_1d(np.asarray(numbers))
    if array.dtype.kind == "f" and np.all((array == np.rint(array)) & (np.abs(array) <= 2**53)):
        if np.any(np.abs(array) > 2.0 ** (np.finfo(array.dtype).nmant + 1)):
            warnings.warn(
                f"Event numbers this large are rounded in {array.dtype}, which moves events to other folds than "
                "their true numbers give. A network may then score events that it trained on. Keep them as integers.",
                AnalysisWarning,
                stacklevel=2,
            )
        array = array.astype(np.int64)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"Events are identified by one whole number each, not by {array.dtype} values.")
    return np.require(array, np.uint64, ["C", "W"])


def event_keys(run: ArrayLike, lumi: ArrayLike, event: ArrayLike) -> Any:
    """One 64-bit key for each event. For a plain table, `event_keys(0, 0, row_numbers)` will do.

    Args:
        run: The run numbers, or one for all events.
        lumi: The luminosity blocks, likewise.
        event: The event numbers.

    Returns:
        A NumPy array, unless the numbers are masked, jagged or lazy. Then the keys answer in kind.
    """
    given = {"run": run, "lumi": lumi, "event": event}
    if all(map(_is_plain, given.values())):
        numbers = [np.asarray(part) for part in given.values()]
        return _keys(*(as_keys(part.copy()) for part in np.broadcast_arrays(*numbers)))
    constants = {name: part for name, part in given.items() if np.isscalar(part)}
    arrays = {name: part for name, part in given.items() if name not in constants}
    return elementwise(partial(_masked_keys, constants), arrays)["key"]


def _is_plain(numbers: Any) -> bool:
    if not is_awkward(numbers):
        return not np.ma.isMaskedArray(numbers)
    return (
        not is_lazy(numbers)
        and numbers.ndim == 1
        and not numbers.layout.is_option
        and numbers.layout.backend.nplike.known_data
    )


def _masked_keys(constants: dict[str, Any], flat: Flat) -> dict[str, np.ndarray]:
    present = flat.complete()
    keys = np.zeros(flat.length, np.uint64)
    keys[present] = event_keys(**constants, **{name: part[present] for name, part in flat.values.items()})
    return {"key": np.ma.masked_array(keys, ~present)}


def object_keys(keys: np.ndarray, event: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Keys for the random draws of objects. Those that share their event's key are told apart by their place.

    The first object keeps the event's key. A place, unlike content, survives a variation of the jets.
    """
    place = np.arange(len(event)) - np.searchsorted(event, event)
    known, number = keys[present], event[present]
    distinct = number[1:][(number[1:] == number[:-1]) & (known[1:] != known[:-1])]
    return np.where((place > 0) & ~np.isin(event, distinct), event_keys(_OBJECT_SALT, keys, place), keys)


@numba.njit(cache=True, nogil=True)
def _folds(keys: np.ndarray, count: int) -> np.ndarray:
    folds = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        folds[i] = ((_mix(keys[i] ^ FOLD_SALT) >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)
    return folds


def folds(keys: ArrayLike, count: int) -> np.ndarray:
    """Each event's fold, from 0 to `count` - 1. It is the same for every seed."""
    return _folds(as_keys(keys), count)


@numba.njit(cache=True, inline="always", error_model="numpy")
def _normal_quantile(p: float) -> float:
    q = p - 0.5
    is_central = abs(q) <= CENTRAL
    x = q * q if is_central else math.sqrt(-2 * math.log(min(p, 1 - p)))
    factors, top, low = CENTRE if is_central else TAIL, 0.0, 0.0
    for power in range(factors.shape[1]):
        top, low = top * x + factors[0, power], low * x + factors[1, power]
    return q * top / low if is_central else math.copysign(top / low, q)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _draws(keys: np.ndarray, seed: np.uint64) -> tuple[np.ndarray, np.ndarray]:
    uniform, normal = np.empty(len(keys)), np.empty(len(keys))
    stream = _mix(seed ^ DRAW_SALT)
    for i in range(len(keys)):
        bits = _mix(_mix(keys[i]) ^ stream)
        uniform[i] = (np.int64(bits & np.uint64(0xFFFFFFFF)) + 0.5) / 2**32
        normal[i] = _normal_quantile((np.int64(bits >> np.uint64(32)) + 0.5) / 2**32)
    return uniform, normal


def draws(keys: ArrayLike, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each event, a uniform number that picks its Gaussian and a normal one that places it there."""
    return _draws(as_keys(keys), np.uint64(seed))


@dataclass(frozen=True)
class Split:
    """With `kind` "folds", network k scores fold k and trains on the others.

    With "third", one network trains on fold 0 and scores folds 1 and 2. With "none", it trains on all.
    """

    kind: str
    folds: int

    @classmethod
    def of(cls, kind: str, folds: int) -> "Split":
        return cls(kind, {"folds": folds, "third": 3, "none": 1}[kind])

    @property
    def networks(self) -> int:
        """Networks in each group."""
        return self.folds if self.kind == "folds" else 1

    @property
    def held_out_fraction(self) -> float:
        return {"folds": 1.0, "third": 2 / 3, "none": 0.0}[self.kind]

    def fold(self, keys: ArrayLike) -> np.ndarray:
        return folds(keys, self.folds)

    def trains(self, network: int, fold: np.ndarray) -> np.ndarray:
        """Whether the events of these folds are in that network's training set."""
        return fold != network if self.kind == "folds" else fold == 0
