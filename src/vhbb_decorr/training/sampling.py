"""Random numbers and weighted batches inside the compiled loop.

Each number is a hash of (key, purpose, place). Unlike TensorFlow's generators this is the same on every
device, stacks without a loop, and adds little to the compile time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf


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
