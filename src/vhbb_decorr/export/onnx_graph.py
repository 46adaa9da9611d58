"""Writing an ONNX graph as expressions. Every tensor's first axis is the events, unless it is a constant."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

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
