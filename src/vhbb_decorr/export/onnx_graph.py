"""Writing an ONNX graph as expressions, and in them the twins of an event's key, fold, draw, score and category.

Every tensor's first axis is the events, unless it is a constant. Each step has the precision that it has in Python.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import count, product
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from vhbb_decorr.model import row_identity
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import NO_CATEGORY
from vhbb_decorr.model.identity import CENTRAL, CENTRE, DRAW_SALT, FOLD_SALT, MIXING, TAIL
from vhbb_decorr.model.network import MIN_WIDTH, Forest, Network
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.model.transform import Transform
from vhbb_decorr.statistics.placeholders import TOLERANCE

_OPSET, _IR_VERSION = 18, 8  # the oldest with BitwiseXor; onnxruntime has run them since 1.14


class Value:
    """A tensor of a graph. Plain numbers beside it take its type."""

    def __init__(self, graph: "Graph", name: str, dtype: Any) -> None:
        self.graph, self.name, self.dtype = graph, name, np.dtype(dtype)

    def op(self, kind: str, *others: Any, result: Any = None, **attributes: Any) -> "Value":
        """The operator `kind` on this tensor and others."""
        return self.graph.node(kind, [self, *map(self._like, others)], result or self.dtype, **attributes)

    def _like(self, other: Any) -> "Value":
        if isinstance(other, Value):
            return other
        return self.graph.constant(other if isinstance(other, np.ndarray) else np.array(other, self.dtype))

    def __add__(self, other: Any) -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.op("Sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self._like(other) - self

    def __mul__(self, other: Any) -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self.op("Div", other)

    def cast(self, dtype: Any) -> "Value":
        return self.op("Cast", result=dtype, to=_element(dtype))

    def compare(self, kind: str, other: Any) -> "Value":
        return self.op(kind, other, result=bool)

    def clip(self, low: Any, high: Any) -> "Value":
        return self.op("Max", low).op("Min", high)

    def choose(self, yes: "Value", no: Any) -> "Value":
        """`yes` where this tensor is true, else `no`."""
        return self.graph.node("Where", [self, yes, yes._like(no)], yes.dtype)

    def look_up(self, table: np.ndarray) -> "Value":
        """`table[self]`."""
        return self.graph.constant(table).op("Gather", self)

    def column(self, index: int) -> "Value":
        """`self[:, index]`."""
        return self.op("Gather", np.array(index, np.int64), axis=1)


class Graph:
    """Collects nodes. No name of its own meets one of the `reserved` ones, which are the user's."""

    def __init__(self, reserved: Iterable[str]) -> None:
        taken = set(reserved)
        self._names = (name for number in count() if (name := f"t{number}") not in taken)
        self._nodes: list[onnx.NodeProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._known: dict[tuple[Any, ...], Value] = {}

    def input(self, name: str, dtype: Any) -> Value:
        self._inputs.append(_per_event(name, dtype))
        return Value(self, name, dtype)

    def constant(self, array: np.ndarray) -> Value:
        content = array.dtype, array.shape, array.tobytes()
        if content not in self._known:
            self._known[content] = Value(self, next(self._names), array.dtype)
            self._constants.append(numpy_helper.from_array(array, self._known[content].name))
        return self._known[content]

    def node(self, kind: str, inputs: Sequence[Value], dtype: Any, **attributes: Any) -> Value:
        output = Value(self, next(self._names), dtype)
        self._nodes.append(
            helper.make_node(kind, [v.name for v in inputs], [output.name], output.name, **attributes)
        )
        return output

    def stack(self, columns: Sequence[Value]) -> Value:
        """(events, columns)."""
        upright = [column.op("Unsqueeze", np.array([1], np.int64)) for column in columns]
        return upright[0].op("Concat", *upright[1:], axis=1)

    def finish(self, outputs: Mapping[str, Value], metadata: dict[str, str], version: str) -> onnx.ModelProto:
        naming = [helper.make_node("Identity", [value.name], [name], name) for name, value in outputs.items()]
        described = [_per_event(name, value.dtype) for name, value in outputs.items()]
        model = helper.make_model(
            helper.make_graph(
                [*self._nodes, *naming], "classifier", self._inputs, described, self._constants
            ),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="vhbb-decorr",
            producer_version=version,
        )
        helper.set_model_props(model, metadata)
        onnx.checker.check_model(model, full_check=True)
        return model


def _element(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _per_event(name: str, dtype: Any) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, _element(dtype), ["events"])


def score(network: Network, columns: Mapping[str, Value], draws: tuple[Value, Value] | None) -> Value:
    """`draws` are needed if the network has Gaussians."""
    graph, scaling, gaps = columns[network.inputs[0]].graph, network.scaling, network.gaps
    missing = {
        name: _missing(columns[name], marks) for name, marks in gaps.placeholders.items() if name in columns
    }
    columns = dict(columns) | {
        name: absent.op("Not").choose(columns[name], gaps.stand_ins[name]) for name, absent in missing.items()
    }
    x = graph.stack([columns[name] for name in network.inputs]).clip(scaling.low, scaling.high)
    if scaling.log.any():
        x = graph.constant(scaling.log).choose(x.op("Log"), x)
    x = ((x - scaling.mean) / scaling.scale).cast(np.float32)
    if flagged := gaps.flagged(network.inputs):
        x = x.op("Concat", graph.stack([missing[name].cast(np.float32) for name in flagged]), axis=1)
    seen = x
    for index, (weight, bias) in enumerate(network.layers):
        x = x.op("Relu") if index else x
        x = x.op("Gemm", weight.astype(np.float32), bias.astype(np.float32), transB=1)
    head = x.cast(float)
    logit = _draw_logit(head, network.gaussians, *draws) if draws and network.gaussians else head.column(0)
    if network.forest:
        logit = (logit + _summed_leaves(network.forest, seen)) / 2
    # A runtime's own Sigmoid may approximate, and lose the tails that a transform stretches.
    result = (logit.op("Neg").op("Exp") + 1).op("Reciprocal")
    for transform in network.transforms:
        result = _transformed(transform, result, columns)
    return result


def category(categories: Categories, score: Value, group: Value | None, fold: Value) -> Value:
    """The number of its thresholds that a score reaches, and -1 without a score."""
    found = fold * 0
    for value, rows in categories.thresholds.items():
        row = fold * (len(rows) > 1)
        reached = [score.compare("GreaterOrEqual", row.look_up(edges)) for edges in np.array(rows, float).T]
        count = reduce(Value.__add__, [passed.cast(np.int64) for passed in reached])
        found = count if group is None else group.compare("Equal", value).choose(count, found)
    return score.op("Abs").compare("Less", np.inf).choose(found, NO_CATEGORY)


def _missing(values: Value, placeholders: Sequence[float]) -> Value:
    missing = values.op("Abs").compare("Less", np.inf).op("Not")
    for placeholder in placeholders:
        near = (values - placeholder).op("Abs").compare("LessOrEqual", TOLERANCE * abs(placeholder))
        missing = missing.op("Or", near)
    return missing


def _summed_leaves(forest: Forest, seen: Value) -> Value:
    """All trees at once, a level at a time."""
    trees, depth = forest.features.shape
    leaf = seen.graph.constant(np.arange(trees, dtype=np.int32))
    for level in range(depth):
        values = seen.op("Gather", forest.features[:, level], axis=1)
        leaf = leaf * 2 + values.compare("Greater", forest.cuts[:, level]).cast(np.int32)
    return (
        leaf.look_up(forest.leaves.ravel()).cast(float).op("ReduceSum", np.array([1], np.int64), keepdims=0)
    )


def _draw_logit(head: Value, gaussians: int, uniform: Value, normal: Value) -> Value:
    mean, raw = head.column(0), head.column(gaussians)
    if gaussians > 1:
        logits = [head.column(2 * gaussians + index) for index in range(gaussians - 1)]
        top = logits[0].op("Max", *logits[1:], 0.0)
        running = [top.op("Neg").op("Exp")]
        for logit in logits:
            running.append(running[-1] + (logit - top).op("Exp"))
        for index in range(1, gaussians):
            beyond = running[index - 1].compare("Less", uniform * running[-1])
            mean, raw = (
                beyond.choose(head.column(index), mean),
                beyond.choose(head.column(gaussians + index), raw),
            )
    width = raw.op("Max", 0.0) + (raw.op("Abs").op("Neg").op("Exp") + 1).op("Log") + MIN_WIDTH
    return mean + width * normal


def _transformed(transform: Transform, old: Value, columns: Mapping[str, Value]) -> Value:
    axes = [
        *((knots, columns[name]) for name, knots in transform.knots.items()),
        (transform.score_knots, old),
    ]
    strides = [stride // transform.table.itemsize for stride in transform.table.strides]
    sides = [
        [(index * stride, share) for index, share in _neighbours(*axis)]
        for axis, stride in zip(axes, strides, strict=True)
    ]
    terms = []
    for corner in product(*sides):
        offsets, shares = zip(*corner, strict=True)
        terms.append(
            reduce(Value.__mul__, shares, reduce(Value.__add__, offsets).look_up(transform.table.ravel()))
        )
    return reduce(Value.__add__, terms).clip(*transform.bounds)


def _neighbours(knots: np.ndarray, values: Value) -> list[tuple[Value, Value]]:
    """By bisection, as ONNX has no search. Knots are padded to a power of two, so that no index runs over."""
    rounds = (len(knots) - 1).bit_length()
    padded = np.append(knots, np.full(2**rounds - len(knots), np.inf))
    values = values.clip(knots[0], knots[-1])
    below = values.graph.constant(np.array(0, np.int64))
    for step in (2**power for power in reversed(range(rounds))):
        below = below + (below + step).look_up(padded).compare("LessOrEqual", values).cast(np.int64) * step
    share = (values - below.look_up(knots)) / below.look_up(np.append(np.diff(knots), 1))
    above = below.look_up(np.minimum(np.arange(len(knots)) + 1, len(knots) - 1))
    return [(below, 1 - share), (above, share)]


def _signed(bits: int | np.uint64) -> np.ndarray:
    """Keys are held as int64, whose sums and products have the same bits: older runtimes have no uint64 ones."""
    return np.array(bits, np.uint64).view(np.int64)


def _shift(bits: Value, places: int) -> Value:
    return bits.cast(np.uint64).op("BitShift", places, direction="RIGHT").cast(np.int64)


def _mix(z: Value) -> Value:
    z = z + _signed(MIXING[0])
    z = z.op("BitwiseXor", _shift(z, 30)) * _signed(MIXING[1])
    z = z.op("BitwiseXor", _shift(z, 27)) * _signed(MIXING[2])
    return z.op("BitwiseXor", _shift(z, 31))


def keys(identity: RowIdentity, inputs: Mapping[str, Value]) -> Value:
    parts = [inputs[name] for name in identity.columns]
    if identity.by_content:
        terms = [_word(part) * _signed(int(f)) for part, f in zip(parts, identity.factors, strict=True)]
        parts = [reduce(Value.__add__, terms)]
    key = zero = parts[0].graph.constant(_signed(0))
    for part in [zero] * (3 - len(parts)) + parts:
        key = _mix(key.op("BitwiseXor", part))
    return key


def _word(values: Value) -> Value:
    single = values.clip(-row_identity.LARGEST, row_identity.LARGEST).cast(np.float32).cast(float)
    exponent = (single.op("Abs").op("Max", row_identity.SMALLEST).op("Log") / math.log(2)).op("Round")
    power = values.graph.constant(np.array(2.0)).op("Pow", row_identity.MANTISSA_BITS - exponent)
    return ((single * power).op("Round") * row_identity.EXPONENT_SPAN + exponent).cast(np.int64)


def folds(key: Value, count: int) -> Value:
    return _shift(_shift(_mix(key.op("BitwiseXor", _signed(FOLD_SALT))), 32) * count, 32)


def draws(key: Value, seed: int) -> tuple[Value, Value]:
    """The uniform number and the normal one."""
    stream = _mix(key.graph.constant(_signed(np.uint64(seed) ^ DRAW_SALT)))
    bits = _mix(_mix(key).op("BitwiseXor", stream))
    low, high = (
        (half.cast(float) + 0.5) / 2**32 for half in (bits.op("BitwiseAnd", 2**32 - 1), _shift(bits, 32))
    )
    return low, _normal_quantile(high)


def _normal_quantile(p: Value) -> Value:
    q = p - 0.5
    tail = _rational((p.op("Min", 1 - p).op("Log") * -2).op("Sqrt"), *TAIL).op("Abs") * q.op("Sign")
    return q.op("Abs").compare("LessOrEqual", CENTRAL).choose(q * _rational(q * q, *CENTRE), tail)


def _rational(x: Value, top: Sequence[float], low: Sequence[float]) -> Value:
    def polynomial(factors: Sequence[float]) -> Value:
        return reduce(lambda total, factor: total * x + factor, factors[2:], x * factors[0] + factors[1])

    return polynomial(top) / polynomial(low)
