"""Adam on one flat vector: a single fused operation, and state that a compiled loop can carry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

_BETA2 = 0.999
_EPSILON = 1e-8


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
