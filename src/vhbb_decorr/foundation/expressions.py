"""Filter and weight expressions over named columns: parsed and interpreted, never executed."""

import ast
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest

MAX_LENGTH = 2000
MAX_DEPTH = 50
_EXACT_IN_DOUBLE = 2**53
_MOST_BITS = 1000  # of a whole number. Larger products and powers are taken in floating point.

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_BITS: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.Invert: np.invert,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_EXACT = "abs", "minimum", "maximum", "where"
_REAL = "sqrt exp log log10 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctan2 hypot".split()  # noqa: SIM905
_FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in (*_EXACT, *_REAL)}
_ROOT_SPELLINGS = {
    "&&": "& and | for && and ||",
    "||": "& and | for && and ||",
    "TMath::": "abs, sqrt and so on for TMath's functions",
    "!": "~(...) for !(...)",
    "?": "where(condition, a, b) for condition ? a : b",
    "^": "** for a power",
    "pow(": "** for a power",
    "fabs(": "abs for fabs",
}
_OPERATORS = {*_ARITHMETIC, *_BITS, ast.Mod}


class Expression:
    """Arithmetic, comparisons and logic on columns, in the syntax of cabinetry's filters.

    Values are those of plain Python, whatever the columns' types: whole numbers never wrap, and the others
    have double precision.

    >>> Expression("(pt > 150) & (n_tags == 2)").evaluate({"pt": [100, 200], "n_tags": [2, 2]}).tolist()
    [False, True]

    Args:
        text: The expression. `names` then holds the columns that it uses.

    Raises:
        ConfigError: If it cannot be parsed, or uses anything but the operators and functions that are allowed.
    """

    functions: ClassVar[tuple[str, ...]] = tuple(_FUNCTIONS)

    def __init__(self, text: str) -> None:
        self.text = " ".join(str(text).split())
        if len(self.text) > MAX_LENGTH:
            raise self.fault(f"it is longer than {MAX_LENGTH} characters")
        try:
            self.node = ast.parse(self.text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self.fault(f"it cannot be parsed ({getattr(error, 'msg', error)}){self._cure()}") from None
        level: list[ast.AST] = [self.node]
        for _ in range(MAX_DEPTH + 1):
            level = [
                part for node in level for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)
            ]
        if level:
            raise self.fault(f"it is nested more than {MAX_DEPTH} levels deep")
        self.names = frozenset(self._check(self.node))

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.text,)

    def evaluate(self, columns: Mapping[str, Any]) -> np.ndarray:
        """The value for each row.

        Args:
            columns: An array for each of `names`.

        Returns:
            An array, which has no dimension if the expression has no names. Arithmetic gives float64, unless
            only a 64-bit integer holds its result exactly.

        Raises:
            ConfigError: If a column is missing, or has a type that an operator cannot take.
        """
        for name in sorted(self.names):
            if name not in columns:
                raise self.fault(f"there is no column '{name}'. {suggest(name, map(str, columns))}")
        try:
            with np.errstate(all="ignore"):  # callers count and report non-finite values
                value = self._value(self.node, columns)
                is_exact = (
                    value.dtype.kind in "iu"
                    and _calculates(self.node)
                    and _largest(value) <= _EXACT_IN_DOUBLE
                )
                return _real(value) if is_exact or _is_wide(value) else value
        except (TypeError, OverflowError):
            raise self.fault("an operator meets a type that it cannot take") from None

    def column_of(self, node: ast.expr) -> str | None:
        """The column that a node of the syntax tree stands for, if any. A subclass may know more of them.

        Args:
            node: Any node. Dots are part of a name, as in Delphes's Event.Weight.
        """
        parts = []
        while isinstance(node, ast.Attribute):
            parts.append(node.attr)
            node = node.value
        return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None

    def fault(self, cause: str) -> ConfigError:
        """The error to raise, which quotes the expression.

        Args:
            cause: What is wrong, as the rest of a sentence.
        """
        shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
        return ConfigError(f"Expression '{shown}': {cause}{'' if cause[-1] in '.?' else '.'}")

    def _cure(self) -> str:
        text = self.text.replace("!=", "")
        cures = dict.fromkeys(cure for theirs, cure in _ROOT_SPELLINGS.items() if theirs in text)
        return f". Write {'; '.join(cures)}" if cures else ""

    def _check(self, node: ast.expr) -> set[str]:
        if (name := self.column_of(node)) is not None:
            return {name}
        match node:
            case ast.Constant(value=int() | float() | str()):
                children = []
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                children = [left, right]
            case ast.UnaryOp(_, operand):
                children = [operand]
            case ast.BoolOp(_, values):
                children = values
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                children = [left, *others]
                # Python binds & before >, so `a > 1 & b > 2` would silently mean `a > (1 & b) > 2`.
                if any(self._is_bare_bit_operation(child) for child in children):
                    raise self.fault("put each comparison in brackets, as in (a > 1) & (b > 2)")
            case ast.Call(ast.Name(function), arguments, []) if function in _FUNCTIONS:
                if len(arguments) != (count := getattr(_FUNCTIONS[function], "nin", 3)):
                    raise self.fault(f"{function} takes {count} argument(s)")
                children = arguments
            case _:
                cure = self._cure() or (
                    ". Use columns, numbers, arithmetic, comparisons, & | ~ and the functions "
                    + ", ".join(self.functions)
                )
                raise self.fault(f"'{ast.get_source_segment(self.text, node)!s:.60}' is not allowed{cure}")
        return set().union(*map(self._check, children))

    def _is_bare_bit_operation(self, node: ast.expr) -> bool:
        if not (isinstance(node, ast.BinOp) and type(node.op) in _BITS):
            return False
        source = self.text.encode()  # the parser counts bytes
        before, after = source[: node.col_offset].rstrip(), source[node.end_col_offset :].lstrip()
        return not (before.endswith(b"(") and after.startswith(b")"))

    def _value(self, node: ast.expr, columns: Mapping[str, Any]) -> np.ndarray:
        """Python's integers stay so only while numpy has no type for them."""
        value = np.asarray(self._result(node, columns))
        return _narrowed(value) if _is_wide(value) else value

    def _result(self, node: ast.expr, columns: Mapping[str, Any]) -> Any:
        def values(*nodes: ast.expr) -> list[np.ndarray]:
            return [self._value(child, columns) for child in nodes]

        if (name := self.column_of(node)) is not None:
            return np.asarray(columns[name])
        match node:
            case ast.Constant(value):
                return np.asarray(value)
            case ast.BinOp(left, op, right) if type(op) in _BITS:
                return self._bits(type(op), values(left, right))
            case ast.BinOp(left, op, right):
                return _arithmetic(type(op), values(left, right))
            case ast.UnaryOp(ast.Not(), operand):
                return ~values(operand)[0].astype(bool)
            case ast.UnaryOp(ast.Invert(), operand):
                return self._bits(ast.Invert, values(operand))
            case ast.UnaryOp(op, operand):
                return _arithmetic(type(op), values(operand))
            case ast.BoolOp(op, operands):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return functools.reduce(join, [value.astype(bool) for value in values(*operands)])
            case ast.Compare(left, ops, others):
                terms = values(left, *others)
                if len(set(map(_is_text, terms))) > 1:
                    raise self.fault("it compares text with a number")
                tests = (_COMPARISONS[type(op)](*_alike(terms[i : i + 2])) for i, op in enumerate(ops))
                return functools.reduce(np.logical_and, tests)
        assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        name, arguments = node.func.id, values(*node.args)
        if name in _REAL:
            return _FUNCTIONS[name](*map(_real, arguments))
        condition = [arguments.pop(0).astype(bool)] if name == "where" else []
        if len(set(map(_is_text, arguments))) > 1:
            raise self.fault(f"{name} is given both text and a number")
        has_real = any(argument.dtype.kind == "f" for argument in arguments)
        return _FUNCTIONS[name](*condition, *(map(_real, arguments) if has_real else _alike(arguments)))

    def _bits(self, op: type, operands: list[np.ndarray]) -> np.ndarray:
        kinds = {operand.dtype.kind for operand in operands}
        if op is ast.Invert and kinds != {"b"}:
            raise self.fault("~ needs a true-or-false value. For a number, write (x == 0)")
        if kinds & {"b", "f"} and kinds != {"b"}:
            # 2 & True is 0, so a count or a masked bit beside a comparison would fail in silence.
            if not all(np.isin(operand, (0, 1)).all() for operand in operands):
                raise self.fault(
                    "& and | need true-or-false values on both sides, or whole-number types for bits. For a "
                    "number, write (x != 0)"
                )
            operands = [operand.astype(bool) for operand in operands]
        return _BITS[op](*_alike(operands))


def _is_wide(values: np.ndarray) -> bool:
    """Whether these are Python's own integers, as we hold those that double precision would round."""
    return values.dtype == object and values.size > 0 and isinstance(values.flat[0], int)


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "OUST" and not _is_wide(values)


def _is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu" or _is_wide(values)


def _largest(values: np.ndarray) -> int:
    return max(-int(values.min(initial=0)), int(values.max(initial=0)))


def _real(values: np.ndarray) -> np.ndarray:
    if _is_text(values):
        raise TypeError
    return values.astype(np.float64, copy=False)


def _alike(operands: list[np.ndarray]) -> list[np.ndarray]:
    """In types in which numpy compares and picks them as Python would. Truth values and text stay."""
    if all(operand.dtype == bool for operand in operands) or any(map(_is_text, operands)):
        return operands
    wholes = [operand for operand in operands if _is_whole(operand)]
    if any(whole.itemsize > 4 and _largest(whole) > _EXACT_IN_DOUBLE for whole in wholes):
        return [
            (operand + np.int8(0) if operand.dtype == bool else operand).astype(object)
            for operand in operands
        ]
    return [
        operand.astype(np.int64 if len(wholes) == len(operands) else np.float64, copy=False)
        for operand in operands
    ]


def _arithmetic(op: type, operands: list[np.ndarray]) -> np.ndarray:
    function = np.mod if op is ast.Mod else _ARITHMETIC[op]
    if op is ast.Div or not all(map(_is_whole, operands)):
        return function(*map(_real, operands))
    last = operands[-1]
    bits = [math.log2(max(_largest(operand), 1)) for operand in operands]
    if op is ast.Pow:
        needed = bits[0] * _largest(last) if bits[1] < 32 and not (last < 0).any() else math.inf
    elif op is ast.Mod:
        needed = max(bits) if (last != 0).all() else math.inf  # only floating point has a NaN
    else:
        needed = sum(bits) if op is ast.Mult else max(bits) + 1
    if needed > _MOST_BITS:
        return function(*map(_real, operands))
    fits = max(needed, *bits) < 62
    operands = [
        operand.astype(np.int64) if fits or operand.dtype == bool else operand for operand in operands
    ]
    return function(*(operand if fits else operand.astype(object) for operand in operands))


def _narrowed(wide: np.ndarray) -> np.ndarray:
    for kind in (np.int64, np.uint64):
        if np.iinfo(kind).min <= wide.min() and wide.max() <= np.iinfo(kind).max:
            return wide.astype(kind)
    return wide


def _calculates(node: ast.expr) -> bool:
    """Whether the value comes from arithmetic."""
    match node:
        case ast.BinOp(left, ast.Mod(), right):
            return _calculates(left) or _calculates(right)
        case ast.BinOp(_, op, _) | ast.UnaryOp(op, _):
            return type(op) in _ARITHMETIC
        case ast.Call(ast.Name(name), arguments) if name in _EXACT:
            return any(map(_calculates, arguments[-2:]))
    return False
