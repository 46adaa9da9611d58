"""Filter and weight expressions over named columns: parsed and interpreted, never executed."""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest

MAX_LENGTH = 2000
MAX_DEPTH = 50

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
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
_OPERATORS = {*_ARITHMETIC, *_LOGIC, *_BITS, *_COMPARISONS, ast.Mod}


class Expression:
    """Arithmetic, comparisons and logic on columns, in the syntax of cabinetry's filters.

    >>> Expression("(pt > 150) & (n_tags == 2)").evaluate({"pt": [100, 200], "n_tags": [2, 2]}).tolist()
    [False, True]
    """

    def __init__(self, text: str) -> None:
        self.text = " ".join(str(text).split())
        if len(self.text) > MAX_LENGTH:
            raise self._fault(f"it is longer than {MAX_LENGTH} characters")
        try:
            self._tree = ast.parse(self.text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._fault(f"it cannot be parsed ({getattr(error, 'msg', error)}){self._cure()}") from None
        self.names = frozenset(self._check(self._tree, 0))

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def evaluate(self, columns: Mapping[str, Any]) -> np.ndarray:
        """The value for each row; an expression without names gives a 0-d array."""
        for name in sorted(self.names):
            if name not in columns:
                raise self._fault(f"there is no column '{name}'. {suggest(name, map(str, columns))}")
        try:
            with np.errstate(all="ignore"):  # callers count and report non-finite values
                return np.asarray(self._value(self._tree, columns))
        except (TypeError, OverflowError):
            raise self._fault("an operator meets a type that it cannot take") from None

    def _fault(self, cause: str) -> ConfigError:
        shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
        return ConfigError(f"Expression '{shown}': {cause}{'' if cause[-1] in '.?' else '.'}")

    def _cure(self) -> str:
        text = self.text.replace("!=", "")
        cures = dict.fromkeys(cure for theirs, cure in _ROOT_SPELLINGS.items() if theirs in text)
        return f". Write {'; '.join(cures)}" if cures else ""

    def _check(self, node: ast.expr, depth: int) -> set[str]:
        if depth > MAX_DEPTH:
            raise self._fault(f"it is nested more than {MAX_DEPTH} levels deep")
        if (name := _dotted(node)) is not None:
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
                    raise self._fault("put each comparison in brackets, as in (a > 1) & (b > 2)")
            case ast.Call(ast.Name(function), arguments, []) if function in _FUNCTIONS:
                if len(arguments) != (count := getattr(_FUNCTIONS[function], "nin", 3)):
                    raise self._fault(f"{function} takes {count} argument(s)")
                children = arguments
            case _:
                cure = self._cure() or (
                    f". Use columns, numbers, arithmetic, comparisons, & | ~ and the functions {', '.join(_FUNCTIONS)}"
                )
                raise self._fault(f"'{ast.get_source_segment(self.text, node)!s:.60}' is not allowed{cure}")
        return set().union(*(self._check(child, depth + 1) for child in children))

    def _is_bare_bit_operation(self, node: ast.expr) -> bool:
        if not (isinstance(node, ast.BinOp) and type(node.op) in _BITS):
            return False
        source = self.text.encode()  # the parser counts bytes
        before, after = source[: node.col_offset].rstrip(), source[node.end_col_offset :].lstrip()
        return not (before.endswith(b"(") and after.startswith(b")"))

    def _value(self, node: ast.expr, columns: Mapping[str, Any]) -> Any:
        def values(*nodes: ast.expr) -> list[Any]:
            return [self._value(child, columns) for child in nodes]

        if (name := _dotted(node)) is not None:
            return np.asarray(columns[name])
        match node:
            case ast.Constant(value):
                return value
            case ast.BinOp(left, op, right):
                return self._operate(type(op), values(left, right))
            case ast.UnaryOp(op, operand):
                return self._operate(type(op), values(operand))
            case ast.BoolOp(op, operands):
                return functools.reduce(_LOGIC[type(op)], values(*operands))
            case ast.Compare(left, ops, others):
                terms = values(left, *others)
                if len({np.asarray(term).dtype.kind in "OU" for term in terms}) > 1:
                    raise self._fault("it compares text with a number")
                tests = (_COMPARISONS[type(op)](*terms[i : i + 2]) for i, op in enumerate(ops))
                return functools.reduce(np.logical_and, tests)
        assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        arguments = values(*node.args)
        return _FUNCTIONS[node.func.id](*(arguments if node.func.id in _EXACT else map(_real, arguments)))

    def _operate(self, op: type, operands: list[Any]) -> Any:
        if op in _ARITHMETIC:
            return _ARITHMETIC[op](*map(_real, operands))
        kinds = {np.asarray(operand).dtype.kind for operand in operands}
        if op is ast.Invert and kinds != {"b"}:
            raise self._fault("~ needs a true-or-false value. For a number, write (x == 0)")
        if op in _BITS and kinds & {"b", "f"} and kinds != {"b"}:
            # 2 & True is 0, so a count or a masked bit beside a comparison would fail in silence.
            if not all(np.isin(operand, (0, 1)).all() for operand in operands):
                raise self._fault(
                    "& and | need true-or-false values on both sides, or whole-number types for bits. For a "
                    "number, write (x != 0)"
                )
            operands = [np.asarray(operand, bool) for operand in operands]
        return (np.mod if op is ast.Mod else (_LOGIC | _BITS)[op])(*operands)


def _real(operand: Any) -> Any:
    """In float64 unsigned integers do not wrap around, True + True is 2, and exp of a byte does not overflow."""
    return np.multiply(operand, 1, dtype=np.float64)


def _dotted(node: ast.expr) -> str | None:
    """The column that `node` names. Dots are part of a name, as in Delphes's Event.Weight."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None
