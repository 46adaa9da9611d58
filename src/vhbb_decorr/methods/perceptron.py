"""The fully connected ReLU network that classifiers and adversaries are made of."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from vhbb_decorr.methods.protocol import Tensor


def perceptron_arrays(sizes: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Initial weights and biases, alternating.

    Args:
        sizes: The layers' sizes, from the inputs to the outputs.
        rng: The source of the weights.
    """
    arrays = []
    for inputs, outputs in pairwise(sizes):
        arrays += [rng.normal(0, np.sqrt(2 / inputs), (outputs, inputs)), np.zeros((outputs, 1))]
    arrays[-2] *= 0.1  # outputs start near zero
    return [array.astype(np.float32) for array in arrays]


def perceptron(arrays: Sequence[Tensor], inputs: Tensor) -> Tensor:
    """A ReLU network's outputs, of shape (outputs, events).

    Args:
        arrays: As `perceptron_arrays` lays them out.
        inputs: Of shape (inputs, events). On a CPU this layout is faster than its transpose.
    """
    import tensorflow as tf

    values = inputs
    for weight, bias in zip(arrays[:-2:2], arrays[1:-2:2], strict=True):
        values = tf.nn.relu(weight @ values + bias)
    return arrays[-2] @ values + arrays[-1]
