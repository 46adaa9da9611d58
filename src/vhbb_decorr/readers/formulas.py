"""What a formula of branches adds to an expression: items of lists, reductions of lists, and four-vectors."""

import ast
import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import awkward as ak
import numpy as np
import vector

from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.readers.trees import Column

REDUCTIONS = ("sum", "count", "len", "max", "min", "argmax", "argmin", "any", "all")
QUANTITIES = {"pt": 2, "phi": 2, "delta_phi": 2, "eta": 3, "delta_r": 3, "mass": 4, "energy": 4}
"""Functions of vectors, each with the number of components that it needs."""
CONSTRUCTORS = {
    "ptetaphim": ("pt", "eta", "phi", "mass"),
    "ptetaphie": ("pt", "eta", "phi", "E"),
    "pxpypzm": ("px", "py", "pz", "mass"),
    "pxpypze": ("px", "py", "pz", "E"),
}
_ARGUMENTS = dict.fromkeys([*REDUCTIONS, *QUANTITIES], 1) | dict.fromkeys(CONSTRUCTORS, 4)
_ARGUMENTS |= {"delta_phi": 2, "delta_r": 2}
_COLON = re.compile(r"""('[^']*'|"[^"]*")|(?<=\w):\.?(?=[A-Za-z_])""")

# After a collection's name: as in flat ntuples, TLorentzVector, ROOT::Math's vectors and EDM4hep.
_ENDINGS = {
    "pt": "pt|fcoordinates.fpt",
    "phi": "phi|fcoordinates.fphi",
    "eta": "eta|fcoordinates.feta",
    "px": "px|fp.fx|fcoordinates.fx|momentum.x",
    "py": "py|fp.fy|fcoordinates.fy|momentum.y",
    "pz": "pz|fp.fz|fcoordinates.fz|momentum.z",
    "mass": "mass|m|fcoordinates.fm",
    "E": "e|energy|pe|fe|fcoordinates.fe|fcoordinates.ft",
}
_SYSTEMS = [(*space, last) for space in (("pt", "phi", "eta"), ("px", "py", "pz")) for last in ("mass", "E")]


class Formula(Expression):
    """An expression whose `terms` are branches, items of lists, or calls that take lists or vectors."""

    functions = (*Expression.functions, *_ARGUMENTS)

    def __init__(self, text: str) -> None:
        self.terms: dict[str, ast.expr] = {}
        # A colon in a name, as in ATLAS's RNTuples, is another spelling of a dot.
        super().__init__(_COLON.sub(lambda match: match[1] or ".", text))
        self.terms = dict(sorted(self.terms.items()))
        for node in self.terms.values():
            self.parts(node)

    def column_of(self, node: ast.expr) -> str | None:
        match node:
            case ast.Subscript(_, ast.Slice() | ast.Tuple()):
                raise self.fault("brackets take one index, as in Jet_pt[0], or a condition")
            case ast.Call(ast.Name(function), arguments, []) if function in _ARGUMENTS:
                if len(arguments) != _ARGUMENTS[function]:
                    cure = f". For two values, write {function}imum(a, b)" * (function in ("max", "min"))
                    raise self.fault(f"{function} takes {_ARGUMENTS[function]} argument(s){cure}")
                name = ast.unparse(node)
            case ast.Subscript():
                name = ast.unparse(node)
            case _:
                if (name := super().column_of(node)) is None:  # type: ignore[assignment]
                    return None
        self.terms.setdefault(name, node)
        return name

    def parts(self, node: ast.expr) -> list["Formula"]:
        """The formulas in a node: a list and its index, a call's arguments, or the two sides of a sum."""
        match node:
            case ast.Subscript(first, second) | ast.BinOp(first, _, second):
                children = [first, second]
            case ast.Call(_, children):
                pass
            case _:
                children = []
        return [parse(ast.get_source_segment(self.text, child) or "") for child in children]

    def branches(self, known: Collection[str], size: int = 0) -> list[str]:
        """The branches that it reads of a tree with the `known` ones. With a `size`, it is a vector."""
        found = []
        for name, node in self.terms.items():
            parts = self.parts(node)
            match node:
                case ast.Subscript():
                    found += parts[0].branches(known, size) + parts[1].branches(known)
                case ast.Call(ast.Name(function)):
                    inner = size if function == "sum" else QUANTITIES.get(function, 0)
                    found += [branch for part in parts for branch in part.branches(known, inner)]
                case _:
                    found += components(name, known, size).values() if size else [name]
        return found


parse: Callable[[str], Formula] = functools.lru_cache(maxsize=1024)(Formula)


def components(collection: str, known: Collection[str], size: int) -> dict[str, str]:
    """The branch of each of a collection's `size` components. One that is lacking gets its usual name."""
    endings = {
        name[len(collection) :].lstrip("._").lower(): name
        for name in sorted((name for name in known if name.startswith(collection)), reverse=True)
    }
    stored = {
        component: endings[ending]
        for component, spellings in _ENDINGS.items()
        for ending in reversed(spellings.split("|"))
        if ending in endings
    }
    system = max((system[:size] for system in _SYSTEMS), key=lambda system: len(stored.keys() & system))
    return {component: stored.get(component, f"{collection}_{component}") for component in system}


def as_vectors(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """A record of components for each object, which can be picked and repeated like a number."""
    return np.rec.fromarrays([part.astype(np.float64) for part in values.values()], names=list(values))  # type: ignore[call-overload]


def _momenta(records: np.ndarray) -> Any:
    return vector.array({name: records[name] for name in records.dtype.names or ()})


def _cartesian(momenta: Any, size: int) -> dict[str, np.ndarray]:
    return {name: getattr(momenta, name) for name in ("px", "py", "pz", "E")[:size]}


def added(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The sums of two arrays of vectors."""
    one, other = (_momenta(as_vectors(_cartesian(_momenta(records), size))) for records in (first, second))
    return as_vectors(_cartesian(one + other, size))


def quantity(function: str, vectors: Sequence[np.ndarray]) -> np.ndarray:
    """One of `QUANTITIES`."""
    first, *others = map(_momenta, vectors)
    if others:
        values = np.abs(first.deltaphi(*others)) if function == "delta_phi" else first.deltaR(*others)
    else:
        values = getattr(first, function)
    # vector turns some NaNs into 0, and an object that is not there must not get a value.
    gaps = [np.isnan(records[name]) for records in vectors for name in records.dtype.names or ()]
    return np.where(np.any(gaps, axis=0), np.nan, values)


def reduced(function: str, lists: Column, size: int) -> np.ndarray:
    """One of `REDUCTIONS`, for each event. With a `size`, the sum of vectors."""
    assert lists.offsets is not None
    values, counts = lists.values, np.diff(lists.offsets)
    if size:
        parts = _cartesian(_momenta(values), size)
        return as_vectors({name: reduced("sum", lists._replace(values=parts[name]), 0) for name in parts})
    if function == "len" or (function == "count" and values.dtype != bool):
        return counts
    if function in ("any", "all"):
        return ak.to_numpy(
            getattr(ak, function)(ak.unflatten((values != 0) & (values == values), counts), axis=1)
        )
    numbers = ak.unflatten(values.astype(np.int64 if function == "count" else np.float64), counts)
    if function in ("sum", "count"):
        return ak.to_numpy(ak.sum(numbers, axis=1))
    found = ak.to_numpy(ak.fill_none(getattr(ak, function)(numbers, axis=1), np.nan)).astype(np.float64)
    return np.where(ak.to_numpy(ak.any(np.isnan(numbers), axis=1)), np.nan, found)


def picked(lists: Column, index: Column) -> Column:
    """The items at these indices, which are one or a list for each event. NaN stands where there is none."""
    assert lists.offsets is not None
    values, starts, lengths = lists.values, lists.offsets[:-1], np.diff(lists.offsets)
    if index.offsets is not None:
        starts, lengths = (np.repeat(array, np.diff(index.offsets)) for array in (starts, lengths))
    found = (index.values >= 0) & (index.values < lengths)
    if found.all():
        return Column(values[starts + index.values.astype(np.int64)], index.offsets)
    items = np.full(len(found), np.nan, values.dtype if values.dtype.names else np.float64)
    items[found] = values[starts[found] + index.values[found].astype(np.int64)]
    return Column(items, index.offsets)
