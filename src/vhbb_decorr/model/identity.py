"""Everything random about an event comes from its identity, so no order or chunking can change it."""

import math
import warnings
from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError
from vhbb_decorr.model.elementwise import Flat, elementwise, is_awkward, is_lazy

# Stored models depend on these for ever.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FOLD_SALT = np.uint64(0xD1B54A32D192ED03)
_DRAW_SALT = np.uint64(0x8CB92BA72F3D8DD7)
_OBJECT_SALT = np.uint64(0xA24BAED4963EE407)


@numba.njit(cache=True, inline="always")
def _mix(z: np.uint64) -> np.uint64:
    """The SplitMix64 bijection."""
    z = z + _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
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

    The keys are a NumPy array, unless the numbers are masked, jagged or lazy. Then they answer in kind.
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
    keys[present] = event_keys(**constants, **{name: own[present] for name, own in flat.values.items()})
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
        folds[i] = ((_mix(keys[i] ^ _FOLD_SALT) >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)
    return folds


def folds(keys: ArrayLike, count: int) -> np.ndarray:
    """Each event's fold, from 0 to `count` - 1. It is the same for every seed."""
    return _folds(as_keys(keys), count)


@numba.njit(cache=True, inline="always", error_model="numpy")
def _normal_quantile(p: float) -> float:
    """P. J. Acklam's rational approximation, good to a relative 1.2e-9."""
    q = p - 0.5
    if abs(q) <= 0.47575:
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        low = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        top = (top * r - 30.66479806614716) * r + 2.506628277459239
        return q * top / ((low * r - 13.28068155288572) * r + 1)
    r = math.sqrt(-2 * math.log(min(p, 1 - p)))
    top = ((-0.007784894002430293 * r - 0.3223964580411365) * r - 2.400758277161838) * r - 2.549732539343734
    low = ((0.007784695709041462 * r + 0.3224671290700398) * r + 2.445134137142996) * r + 3.754408661907416
    return math.copysign(((top * r + 4.374664141464968) * r + 2.938163982698783) / (low * r + 1), q)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _draws(keys: np.ndarray, seed: np.uint64) -> tuple[np.ndarray, np.ndarray]:
    uniform, normal = np.empty(len(keys)), np.empty(len(keys))
    stream = _mix(seed ^ _DRAW_SALT)
    for i in range(len(keys)):
        bits = _mix(_mix(keys[i]) ^ stream)
        uniform[i] = (np.int64(bits & np.uint64(0xFFFFFFFF)) + 0.5) / 2**32
        normal[i] = _normal_quantile((np.int64(bits >> np.uint64(32)) + 0.5) / 2**32)
    return uniform, normal


def draws(keys: ArrayLike, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each event, a uniform number that picks its Gaussian and a normal one that places it there."""
    return _draws(as_keys(keys), np.uint64(seed))
