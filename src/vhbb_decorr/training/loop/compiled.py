"""What a compiled loop is made of: Adam on one flat vector, random numbers and weighted batches.

Each random number is a hash of (key, purpose, place). Unlike TensorFlow's generators this is the same on every
device, stacks without a loop, and adds little to the compile time.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

_BETA2 = 0.999
_EPSILON = 1e-8


class Compiled:
    """A function under XLA. Threads may share it: while one compiles it for new shapes, the others wait."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._ready: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        tensors = tf.nest.map_structure(tf.convert_to_tensor, arguments)
        shapes = tuple((tuple(tensor.shape), tensor.device) for tensor in tf.nest.flatten(tensors))
        with self._lock:
            if shapes not in self._ready:
                traced = tf.function(self._function, jit_compile=True, autograph=False)
                self._ready[shapes] = traced.get_concrete_function(*tensors)
        return self._ready[shapes](*tensors)


class Adam(NamedTuple):
    values: tf.Tensor
    first: tf.Tensor
    second: tf.Tensor
    count: tf.Tensor

    @classmethod
    def start(cls, arrays: Sequence[np.ndarray]) -> "Adam":
        values = np.concatenate([np.zeros(0), *(np.ravel(array) for array in arrays)]).astype(np.float32)
        return cls(values, np.zeros_like(values), np.zeros_like(values), np.float32(0))

    def descend(self, gradient: tf.Tensor, rate: tf.Tensor, beta1: float) -> "Adam":
        count = self.count + 1
        first = beta1 * self.first + (1 - beta1) * gradient
        second = _BETA2 * self.second + (1 - _BETA2) * gradient * gradient
        size = rate * tf.sqrt(1 - _BETA2**count) / (1 - beta1**count)
        return Adam(self.values - size * first / (tf.sqrt(second) + _EPSILON), first, second, count)


def unflatten(values: tf.Tensor, shapes: Sequence[tuple[int, ...]]) -> list[tf.Tensor]:
    """The arrays that `Adam.start` was given, in their present state."""
    if not shapes:
        return []
    parts = tf.split(values, [int(np.prod(shape)) for shape in shapes])
    return [tf.reshape(part, shape) for part, shape in zip(parts, shapes, strict=True)]


class DeviceTable(NamedTuple):
    """The arrays of a `Table`, on the device."""

    rows: tf.Tensor
    slots: tf.Tensor
    chance: tf.Tensor


def _mix(bits: tf.Tensor) -> tf.Tensor:
    """Chris Wellons's lowbias32 bijection."""
    xor, shift = tf.bitwise.bitwise_xor, tf.bitwise.right_shift
    bits = xor(bits, shift(bits, np.uint32(16))) * np.uint32(0x7FEB352D)
    bits = xor(bits, shift(bits, np.uint32(15))) * np.uint32(0x846CA68B)
    return xor(bits, shift(bits, np.uint32(16)))


def branch(key: tf.Tensor, number: tf.Tensor | int) -> tf.Tensor:
    """An independent uint32 key for each number."""
    return _mix(key + _mix(tf.bitcast(tf.convert_to_tensor(number, tf.int32), tf.uint32)))


def _bits(key: tf.Tensor, purpose: int, count: int) -> tf.Tensor:
    # A constant of random offsets, rather than a counter, saves one round of hashing.
    offsets = np.random.default_rng([purpose, count]).integers(2**32, size=count, dtype=np.uint32)
    return _mix(key + offsets)


def uniform(key: tf.Tensor, purpose: int, count: int) -> tf.Tensor:
    """Numbers strictly between 0 and 1. One key gives independent ones for each `purpose` above 1."""
    top = tf.bitcast(tf.bitwise.right_shift(_bits(key, purpose, count), np.uint32(9)), tf.int32)
    return (tf.cast(top, tf.float32) + 0.5) / 2**23


def draw_rows(table: DeviceTable, spans: tf.Tensor, sizes: Sequence[int], key: tf.Tensor) -> tf.Tensor:
    """(columns, events): `sizes[s]` rows from each stratum s in turn, in proportion to their weights."""
    span = tf.gather(spans, np.repeat(np.arange(len(sizes)), sizes))
    bits = tf.cast(_bits(key, 0, sum(sizes)), tf.int64)
    # Multiplying and shifting maps the bits to [0, count) without a division.
    place = tf.bitwise.right_shift(bits * tf.cast(span[:, 1], tf.int64), np.int64(32))
    slot = span[:, 0] + tf.cast(place, tf.int32)
    pair = tf.gather(table.slots, slot)
    row = tf.where(uniform(key, 1, sum(sizes)) < tf.gather(table.chance, slot), pair[:, 0], pair[:, 1])
    return tf.transpose(tf.gather(table.rows, row))
