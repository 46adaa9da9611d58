"""The classifier's forward pass in numba."""

import math
from collections.abc import Sequence

import numba
import numpy as np

MIN_WIDTH = 1e-3
"""Added to the softplus that gives a Gaussian's width."""

# Always whole blocks, so that an event's rounding does not depend on its place among the others.
_BLOCK = 128
_TILE = 4


def pack(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, biases and layer sizes, padded with zeros to whole tiles."""
    sizes = np.array([layers[0][0].shape[1], *(len(bias) for _, bias in layers)])
    sizes = -(-sizes // _TILE) * _TILE
    weights = np.zeros((len(layers), sizes.max(), sizes.max()), np.float32)
    biases = np.zeros((len(layers), sizes.max()), np.float32)
    for index, (weight, bias) in enumerate(layers):
        weights[index, : weight.shape[0], : weight.shape[1]] = weight
        biases[index, : len(bias)] = bias
    return weights, biases, sizes


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _dense(w: np.ndarray, bias: np.ndarray, inputs: int, outputs: int, x: np.ndarray, y: np.ndarray) -> None:
    for j in range(0, outputs, _TILE):
        for row in range(j, j + _TILE):
            for e in range(_BLOCK):
                y[row, e] = bias[row]
        for k in range(0, inputs, _TILE):
            # Sixteen weights stay in registers while the events run through the vector lanes.
            a0, a1, a2, a3 = w[j, k], w[j, k + 1], w[j, k + 2], w[j, k + 3]
            b0, b1, b2, b3 = w[j + 1, k], w[j + 1, k + 1], w[j + 1, k + 2], w[j + 1, k + 3]
            c0, c1, c2, c3 = w[j + 2, k], w[j + 2, k + 1], w[j + 2, k + 2], w[j + 2, k + 3]
            d0, d1, d2, d3 = w[j + 3, k], w[j + 3, k + 1], w[j + 3, k + 2], w[j + 3, k + 3]
            source, target = x[k : k + _TILE].reshape(-1), y[j : j + _TILE].reshape(-1)
            for e in range(_BLOCK):
                p, q, r, s = source[e], source[e + _BLOCK], source[e + 2 * _BLOCK], source[e + 3 * _BLOCK]
                target[e] = target[e] + a0 * p + a1 * q + a2 * r + a3 * s
                target[e + _BLOCK] = target[e + _BLOCK] + b0 * p + b1 * q + b2 * r + b3 * s
                target[e + 2 * _BLOCK] = target[e + 2 * _BLOCK] + c0 * p + c1 * q + c2 * r + c3 * s
                target[e + 3 * _BLOCK] = target[e + 3 * _BLOCK] + d0 * p + d1 * q + d2 * r + d3 * s


@numba.njit(cache=True, nogil=True, error_model="numpy")
def forward(inputs: np.ndarray, weights: np.ndarray, biases: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The last layer's values (outputs, events) for scaled inputs (inputs, events)."""
    count = inputs.shape[1]
    head = np.empty((sizes[-1], count), np.float32)
    x = np.zeros((weights.shape[1], _BLOCK), np.float32)
    y = np.zeros_like(x)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        x[: sizes[0]] = 0
        for k in range(len(inputs)):
            for e in range(size):
                x[k, e] = inputs[k, start + e]
        for layer in range(len(weights)):
            _dense(weights[layer], biases[layer], sizes[layer], sizes[layer + 1], x, y)
            for k in range(sizes[layer + 1]):
                for e in range(_BLOCK):
                    x[k, e] = max(y[k, e], np.float32(0))
        for k in range(sizes[-1]):
            for e in range(size):
                head[k, start + e] = y[k, e]
    return head


@numba.njit(cache=True, nogil=True, error_model="numpy")
def draw_logit(head: np.ndarray, gaussians: int, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """A draw from each event's mixture. `head` holds N means, N raw widths and N - 1 logits after a zero."""
    logit = np.empty(head.shape[1])
    shares = np.zeros(gaussians)
    for e in range(len(logit)):
        chosen = 0
        if gaussians > 1:
            shares[0] = 0
            shares[1:] = head[2 * gaussians : 3 * gaussians - 1, e]
            running = np.cumsum(np.exp(shares - shares.max()))
            chosen = np.searchsorted(running[:-1], uniform[e] * running[-1])
        raw = np.float64(head[gaussians + chosen, e])
        width = max(raw, 0.0) + math.log(1 + math.exp(-abs(raw))) + MIN_WIDTH
        logit[e] = head[chosen, e] + width * normal[e]
    return logit
