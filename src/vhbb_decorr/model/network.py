"""One trained classifier, that of one group and one fold: its layers, its trees, and their kernels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numba
import numpy as np
from scipy.special import expit

from vhbb_decorr.model.identity import draws
from vhbb_decorr.model.scaling import Gaps, Scaling
from vhbb_decorr.model.transform import Transform, interpolate

_MAX_DEPTH = 8
_TREE_BLOCK = 1024
_SLAB = 8192  # events whose intermediate arrays fit in the cache
MIN_WIDTH = 1e-3
"""Added to the softplus that gives a Gaussian's width."""

# Always whole blocks, so that an event's rounding does not depend on its place among the others.
_BLOCK = 128
_TILE = 4  # inputs that are added in one pass over a block


@dataclass(frozen=True, eq=False)
class Forest:
    """A sum of oblivious trees: all nodes of one level ask whether the same feature is above the same cut.

    `features` and `cuts` have the shape (trees, depth). A tree's answers, the first as the highest bit,
    number its leaf in `leaves` (trees, 2 ** depth). Without branches, many events are scored at once.
    """

    features: np.ndarray
    cuts: np.ndarray
    leaves: np.ndarray

    def __post_init__(self) -> None:
        for name, dtype in ("features", np.int32), ("cuts", np.float32), ("leaves", np.float32):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype, order="C"))

    def fits(self, features: int) -> bool:
        """Whether the arrays suit each other and so many features: the kernel checks no bounds."""
        trees, depth = self.features.shape
        return (
            (self.cuts.shape, self.leaves.shape) == ((trees, depth), (trees, 2**depth))
            and depth <= _MAX_DEPTH
            and bool(np.all((self.features >= 0) & (self.features < features)))
        )

    def logit(self, features: np.ndarray) -> np.ndarray:
        """For float32 `features` of shape (features, events)."""
        total = np.zeros(features.shape[1])
        _add_leaves(features, self.features, self.cuts, self.leaves, total)
        return total


@numba.njit(cache=True, nogil=True)
def _add_leaves(
    values: np.ndarray, features: np.ndarray, cuts: np.ndarray, leaves: np.ndarray, total: np.ndarray
) -> None:
    """Add each event's leaves to its `total`."""
    leaf = np.empty(_TREE_BLOCK, np.uint8)
    for start in range(0, len(total), _TREE_BLOCK):
        sums = total[start : start + _TREE_BLOCK]
        for tree in range(len(features)):
            leaf[:] = 0
            for level in range(features.shape[1]):
                row, cut = values[features[tree, level], start : start + _TREE_BLOCK], cuts[tree, level]
                for e in range(len(row)):
                    leaf[e] = 2 * leaf[e] + (row[e] > cut)
            outputs = leaves[tree]
            for e in range(len(sums)):
                sums[e] += outputs[leaf[e]]


@dataclass(frozen=True, eq=False)
class Network:
    """score = transforms(sigmoid(a draw from the mixture that the ReLU `layers` give for scaled inputs)).

    A layer is (weight, bias), with weight of shape (outputs, inputs). With no `gaussians` the last layer
    is the logit itself; else see `_draw_logit`. With a `forest`, the logit is the mean of that and
    the trees' own.
    """

    inputs: tuple[str, ...]
    scaling: Scaling
    layers: tuple[tuple[np.ndarray, np.ndarray], ...]
    gaussians: int
    seed: int
    transforms: tuple[Transform, ...] = ()
    gaps: Gaps = field(default_factory=Gaps)
    forest: Forest | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1 lacks some fields, and may hold what that version's kernels had cached."""
        given = {part.name: state[part.name] for part in fields(self) if part.name in state}
        vars(self).update(vars(Network(**given)))

    @property
    def optional_inputs(self) -> frozenset[str]:
        """The columns that may be NaN."""
        return frozenset(self.gaps.placeholders)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _pack(self.layers)

    def score(self, columns: Mapping[str, np.ndarray], keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The scores of those rows of checked columns."""
        scores = np.empty(len(rows))
        for start in range(0, len(rows), _SLAB):
            slab = rows[start : start + _SLAB]
            seen = features(self.inputs, self.scaling, self.gaps, columns, slab)
            head = _forward(seen, *self._packed)
            if self.gaussians:
                logit = _draw_logit(head, self.gaussians, *draws(keys[slab], self.seed))
            else:
                logit = head[0].astype(float)
            score = expit((logit + self.forest.logit(seen)) / 2 if self.forest else logit)
            for transform in self.transforms:
                axes = {name: self.gaps.filled(name, columns[name][slab]) for name in transform.knots}
                score = interpolate(transform, score, axes)
            scores[start : start + _SLAB] = score
        return scores

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A JSON-able description and named arrays, which `restore` takes."""
        arrays = {f"scaling.{part.name}": getattr(self.scaling, part.name) for part in fields(Scaling)}
        for index, (weight, bias) in enumerate(self.layers):
            arrays |= {f"layer{index}.weight": weight, f"layer{index}.bias": bias}
        for index, transform in enumerate(self.transforms):
            arrays[f"transform{index}.table"] = transform.table
            arrays[f"transform{index}.score_knots"] = transform.score_knots
            arrays |= {f"transform{index}.knots{a}": k for a, k in enumerate(transform.knots.values())}
        if self.forest:
            arrays |= {f"forest.{part.name}": getattr(self.forest, part.name) for part in fields(Forest)}
        description = {
            "layers": len(self.layers),
            "gaussians": self.gaussians,
            "seed": self.seed,
            "transforms": [list(transform.knots) for transform in self.transforms],
            "gaps": self.gaps.stored(),
            "forest": self.forest is not None,
        }
        return description, arrays

    @classmethod
    def restore(
        cls, inputs: Sequence[str], description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> "Network":
        """Raises KeyError or ValueError unless the parts fit together: the kernel checks no bounds."""
        scaling = Scaling(*(arrays[f"scaling.{part.name}"] for part in fields(Scaling)))
        layers = tuple(
            (arrays[f"layer{index}.weight"], arrays[f"layer{index}.bias"])
            for index in range(description["layers"])
        )
        gaussians = int(description["gaussians"])
        gaps, forest = Gaps.restore(description.get("gaps", {})), None
        if description.get("forest"):
            forest = Forest(*(arrays[f"forest.{part.name}"] for part in fields(Forest)))
        sizes = [len(inputs) + len(gaps.flagged(inputs)), *(len(bias) for _, bias in layers)]
        if (
            [weight.shape for weight, _ in layers] != list(zip(sizes[1:], sizes, strict=False))
            or (sizes[-1], True) != (head_size(gaussians), gaussians >= 0)
            or any(getattr(scaling, part.name).shape != (len(inputs),) for part in fields(Scaling))
            or (forest and not forest.fits(sizes[0]))
            or not all(np.isfinite(array).all() for array in arrays.values())
        ):
            raise ValueError("the arrays do not match their description")
        transforms = tuple(
            Transform(
                {name: arrays[f"transform{index}.knots{axis}"] for axis, name in enumerate(names)},
                arrays[f"transform{index}.score_knots"],
                arrays[f"transform{index}.table"],
            )
            for index, names in enumerate(description["transforms"])
        )
        seed = int(description["seed"])
        return cls(tuple(inputs), scaling, layers, gaussians, seed, transforms, gaps, forest)


def features(
    inputs: Sequence[str], scaling: Scaling, gaps: Gaps, columns: Mapping[str, np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """What layers and trees see of those rows: the scaled inputs, then a flag for each that may be missing."""
    flagged = gaps.flagged(inputs)
    seen = np.empty((len(inputs) + len(flagged), len(rows)), np.float32)
    for index, name in enumerate(inputs):
        seen[index] = scaling.apply(index, gaps.filled(name, columns[name][rows]))
    for index, name in enumerate(flagged, len(inputs)):
        seen[index] = gaps.missing(name, columns[name][rows])
    return seen


def head_size(gaussians: int) -> int:
    """Outputs of the last layer."""
    return max(3 * gaussians - 1, 1)


def _pack(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights and biases, padded with zeros to whole tiles, and the layers' sizes."""
    sizes = np.array([layers[0][0].shape[1], *(len(bias) for _, bias in layers)])
    width = -(-sizes.max() // _TILE) * _TILE
    weights, biases = (
        np.zeros((len(layers), width, width), np.float32),
        np.zeros((len(layers), width), np.float32),
    )
    for index, (weight, bias) in enumerate(layers):
        weights[index, : weight.shape[0], : weight.shape[1]] = weight
        biases[index, : len(bias)] = bias
    return weights, biases, sizes


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _forward(inputs: np.ndarray, weights: np.ndarray, biases: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The last layer's values (outputs, events) for scaled inputs (inputs, events)."""
    count = inputs.shape[1]
    head = np.empty((sizes[-1], count), np.float32)
    x = np.zeros((weights.shape[1], _BLOCK), np.float32)
    y, total = np.zeros_like(x), np.zeros(_BLOCK, np.float32)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for k in range(len(inputs)):
            for e in range(size):
                x[k, e] = inputs[k, start + e]
        for layer in range(len(weights)):
            floor = np.float32(0 if layer + 1 < len(weights) else -np.inf)
            for j in range(sizes[layer + 1]):
                total[:] = biases[layer, j]
                for k in range(0, sizes[layer], _TILE):
                    a, b = weights[layer, j, k], weights[layer, j, k + 1]
                    c, d = weights[layer, j, k + 2], weights[layer, j, k + 3]
                    for e in range(_BLOCK):
                        total[e] = (
                            total[e] + a * x[k, e] + b * x[k + 1, e] + c * x[k + 2, e] + d * x[k + 3, e]
                        )
                for e in range(_BLOCK):
                    y[j, e] = floor if total[e] < floor else total[e]
            x, y = y, x
        for k in range(sizes[-1]):
            for e in range(size):
                head[k, start + e] = x[k, e]
    return head


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _draw_logit(head: np.ndarray, gaussians: int, uniform: np.ndarray, normal: np.ndarray) -> np.ndarray:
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
