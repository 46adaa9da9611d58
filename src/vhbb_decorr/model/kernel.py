"""The classifier's forward pass in numba."""

import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

MIN_WIDTH = 1e-3
"""Added to the softplus that gives a Gaussian's width."""

# Always whole blocks, so that an event's rounding does not depend on its place among the others.
_BLOCK = 128
_TILE = 4


def pack(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, biases and layer sizes, with each layer's outputs padded with zeros to whole tiles."""
    sizes = np.array([layers[0][0].shape[1], *(-(-len(bias) // _TILE) * _TILE for _, bias in layers)])
    weights = np.zeros((len(layers), sizes.max(), sizes.max()), np.float32)
    biases = np.zeros((len(layers), sizes.max()), np.float32)
    for index, (weight, bias) in enumerate(layers):
        weights[index, : weight.shape[0], : weight.shape[1]] = weight
        biases[index, : len(bias)] = bias
    return weights, biases, sizes


@intrinsic
def _neurons(typing_context: Any, w: Any, bias: Any, x: Any, y: Any, inputs: Any, floor: Any) -> Any:
    """y = max(bias + w @ x[:inputs], floor), for a tile of rows of `w`, `bias` and `y` and a block of events.

    Written for LLVM's vectors, since numba's own loops keep the sums in memory and take twice as long.
    """
    signature = numba.void(w, bias, x, y, inputs, floor)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Eight vector registers of sums. Each event's sum has the same order at any width.
        lanes = 32 if "+avx512f" in context.codegen().magic_tuple()[2] else 16
        vector = ir.VectorType(ir.FloatType(), lanes)
        arrays = [context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(4)]

        def at(array: int, *index: Any) -> Any:
            place = [cgutils.intp_t(i) if isinstance(i, int) else i for i in index]
            return cgutils.get_item_pointer(context, builder, signature.args[array], arrays[array], place)

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(None), value, cgutils.int32_t(0))
            return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, lanes)(None))

        sums = [cgutils.alloca_once(builder, vector) for _ in range(_TILE)]
        lowest = spread(arguments[5])
        for start in range(0, _BLOCK, lanes):
            for row, total in enumerate(sums):
                builder.store(spread(builder.load(at(1, row))), total)
            with cgutils.for_range(builder, arguments[4]) as loop:
                values = builder.load(builder.bitcast(at(2, loop.index, start), vector.as_pointer()), align=4)
                for row, total in enumerate(sums):
                    term = builder.fmul(
                        spread(builder.load(at(0, row, loop.index))), values, flags=["contract"]
                    )
                    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            for row, total in enumerate(map(builder.load, sums)):
                cut = builder.select(builder.fcmp_ordered("<", total, lowest), lowest, total)
                builder.store(cut, builder.bitcast(at(3, row, start), vector.as_pointer()), align=4)

    return signature, generate


@numba.njit(cache=True, nogil=True, error_model="numpy")
def forward(inputs: np.ndarray, weights: np.ndarray, biases: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The last layer's values (outputs, events) for scaled inputs (inputs, events)."""
    count = inputs.shape[1]
    head = np.empty((sizes[-1], count), np.float32)
    x = np.zeros((weights.shape[1], _BLOCK), np.float32)
    y = np.zeros_like(x)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for k in range(len(inputs)):
            for e in range(size):
                x[k, e] = inputs[k, start + e]
        for layer in range(len(weights)):
            floor = np.float32(0 if layer + 1 < len(weights) else -np.inf)
            for j in range(0, sizes[layer + 1], _TILE):
                _neurons(weights[layer, j:], biases[layer, j:], x, y[j:], sizes[layer], floor)  # type: ignore[call-arg]
            x, y = y, x
        for k in range(sizes[-1]):
            for e in range(size):
                head[k, start + e] = x[k, e]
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
