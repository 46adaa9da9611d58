"""An event's key, fold and random draw: the twins in ONNX of `model.identity` and `model.row_identity`.

Keys are held as int64, whose sums and products have the same bits, since older runtimes have no uint64 ones.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from vhbb_decorr.export.onnx_graph import Value
from vhbb_decorr.model import row_identity
from vhbb_decorr.model.row_identity import RowIdentity

_FOLD_SALT, _DRAW_SALT = 0xD1B54A32D192ED03, 0x8CB92BA72F3D8DD7
# Acklam's numerators and denominators, from the highest power down.
_CENTRE = (
    (
        -39.69683028665376,
        220.9460984245205,
        -275.9285104469687,
        138.3577518672690,
        -30.66479806614716,
        2.506628277459239,
    ),
    (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972, -13.28068155288572, 1.0),
)
_TAIL = (
    (
        -0.007784894002430293,
        -0.3223964580411365,
        -2.400758277161838,
        -2.549732539343734,
        4.374664141464968,
        2.938163982698783,
    ),
    (0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0),
)


def _signed(bits: int) -> np.ndarray:
    return np.array(bits, np.uint64).view(np.int64)


def _shift(bits: Value, places: int) -> Value:
    return bits.cast(np.uint64).op("BitShift", places, direction="RIGHT").cast(np.int64)


def _mix(z: Value) -> Value:
    z = z + _signed(0x9E3779B97F4A7C15)
    z = z.op("BitwiseXor", _shift(z, 30)) * _signed(0xBF58476D1CE4E5B9)
    z = z.op("BitwiseXor", _shift(z, 27)) * _signed(0x94D049BB133111EB)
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
    return _shift(_shift(_mix(key.op("BitwiseXor", _signed(_FOLD_SALT))), 32) * count, 32)


def draws(key: Value, seed: int) -> tuple[Value, Value]:
    """The uniform number and the normal one."""
    stream = _mix(key.graph.constant(_signed(seed ^ _DRAW_SALT)))
    bits = _mix(_mix(key).op("BitwiseXor", stream))
    low, high = (
        (half.cast(float) + 0.5) / 2**32 for half in (bits.op("BitwiseAnd", 2**32 - 1), _shift(bits, 32))
    )
    return low, _normal_quantile(high)


def _normal_quantile(p: Value) -> Value:
    q = p - 0.5
    tail = _rational((p.op("Min", 1 - p).op("Log") * -2).op("Sqrt"), *_TAIL).op("Abs") * q.op("Sign")
    return q.op("Abs").compare("LessOrEqual", 0.47575).choose(q * _rational(q * q, *_CENTRE), tail)


def _rational(x: Value, top: Sequence[float], low: Sequence[float]) -> Value:
    def polynomial(factors: Sequence[float]) -> Value:
        return reduce(lambda total, factor: total * x + factor, factors[2:], x * factors[0] + factors[1])

    return polynomial(top) / polynomial(low)
