"""The branches of one chunk, each read once and only when a formula names it."""

import difflib
import functools
import re
from collections.abc import Callable, Mapping

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.readers.trees import Column, Tree

_NAME = r"[A-Za-z_][\w.]*"
_COLON = re.compile(r"""('[^']*'|"[^"]*")|(?<=\w):\.?(?=[A-Za-z_])""")
_INDEXED = re.compile(rf"({_NAME})\s*\[\s*(\d+|{_NAME})\s*\]")


@functools.lru_cache(maxsize=1024)
def _parse(formula: str) -> tuple[Expression, dict[str, tuple[str, str | None]]]:
    """The expression, and the (branch, index) behind each name. Expressions know nothing of brackets."""
    indexed: dict[str, tuple[str, str | None]] = {}

    def rename(match: re.Match[str]) -> str:
        name = f"{match[1]}._at_{match[2]}"
        indexed[name] = (match[1], match[2])
        return name

    # A colon in a name, as in ATLAS's RNTuples, is another spelling of a dot.
    expression = Expression(_INDEXED.sub(rename, _COLON.sub(lambda match: match[1] or ".", formula)))
    return expression, {name: indexed.get(name, (name, None)) for name in sorted(expression.names)}


class Branches:
    """Formulas on a range of entries.

    A formula is a branch name or an expression of them. `A[2]` is the third item of each event's list,
    and `A[B]` the items at the indices in B, NaN where there is none.
    """

    def __init__(self, tree: Tree, start: int, stop: int) -> None:
        self.tree, self.start, self.stop = tree, start, stop
        self._read: dict[str, Column] = {}

    def __len__(self) -> int:
        return self.stop - self.start

    def needs(self, formula: str) -> list[str]:
        """The names that a formula uses."""
        if formula in self.tree.names:
            return [formula]
        pairs = _parse(formula)[1].values()
        return [name for pair in pairs for name in pair if name is not None and not name.isdigit()]

    def lacks(self, formula: str) -> list[str]:
        return [name for name in self.needs(formula) if name not in self.tree.names]

    def missing(self, names: list[str], cure: str) -> InputError:
        known = {name.lower(): name for name in self.tree.names}
        near = [known[name] for name in difflib.get_close_matches(names[0].lower(), known, 1, 0.85)]
        return InputError(
            f"{self.tree.path}: the tree '{self.tree.name}' has no branch "
            f"{', '.join(repr(name) for name in names)}. "
            + (f"Did you mean '{near[0]}'? " if near and len(names) == 1 else "")
            + cure
        )

    def per_event(
        self, formula: str, rows: np.ndarray | None = None, given: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """One value for each event, or for each of `rows`. `given` serves names that are no branch."""

        def fetch(column: Column, name: str) -> np.ndarray:
            if column.offsets is not None and (np.diff(column.offsets) != 1).any():
                raise InputError(
                    f"{self.tree.path}: '{name}' holds a list for each event, where one value is needed. "
                    f"Pick an item, as in {name}[0]."
                )
            return column.values if rows is None else column.values[rows]

        return self._evaluate(formula, fetch, given or {}, len(self) if rows is None else len(rows))

    def offsets(self, formula: str) -> np.ndarray:
        """Where each event's objects start, going by the first list in the formula."""
        pairs = [(formula, None)] if formula in self.tree.names else _parse(formula)[1].values()
        for pair in pairs:
            if (offsets := self._term(*pair).offsets) is not None:
                return offsets
        raise InputError(
            f"{self.tree.path}: '{formula}' holds one value for each event, where a list is needed. "
            "Name another branch under 'input' in the config."
        )

    def per_object(
        self,
        formula: str,
        offsets: np.ndarray,
        objects: np.ndarray | None = None,
        given: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """One value for each object of the collection with these offsets, or for each of `objects`."""

        def fetch(column: Column, name: str) -> np.ndarray:
            values = column.values
            if column.offsets is None:
                values = np.repeat(values, np.diff(offsets))
            elif column.offsets is not offsets and not np.array_equal(column.offsets, offsets):
                raise InputError(
                    f"{self.tree.path}: the lists in '{name}' differ in length from those of the other "
                    "branches of these objects. Check the branch names in the config."
                )
            return values if objects is None else values[objects]

        return self._evaluate(formula, fetch, given or {}, offsets[-1] if objects is None else len(objects))

    def _evaluate(
        self,
        formula: str,
        fetch: Callable[[Column, str], np.ndarray],
        given: Mapping[str, np.ndarray],
        size: int,
    ) -> np.ndarray:
        if formula in self.tree.names:
            return fetch(self._term(formula, None), formula)
        expression, terms = _parse(formula)
        columns = {
            name: given[name]
            if name in given and name not in self.tree.names
            else fetch(self._text(*pair) or self._term(*pair), name)
            for name, pair in terms.items()
        }
        values = expression.evaluate(columns)
        if values.dtype.kind not in "biuf":
            raise InputError(f"The formula {formula} gives text, not numbers. Leave out the inner quotes.")
        return np.full(size, values) if values.ndim == 0 else values

    def _text(self, name: str, index: str | None) -> Column | None:
        """A formula may compare text, as in sample == 'ttbar'."""
        tree = self.tree
        if index is None and name in tree.names and name not in tree.faults and tree.kind(name) == "text":
            return Column(tree.text(name, self.start, self.stop))
        return None

    def _term(self, name: str, index: str | None) -> Column:
        if name not in self._read:
            if name not in self.tree.names:
                raise self.missing([name], "Correct the config, or use files that have it.")
            self._read[name] = self.tree.read(name, self.start, self.stop)
        values, offsets = column = self._read[name]
        if index is None:
            return column
        if offsets is None:
            raise InputError(f"{self.tree.path}: '{name}' is no list. Remove the [{index}] from the config.")
        starts, lengths = offsets[:-1], np.diff(offsets)
        if index.isdigit():
            where, shape = np.full(len(self), min(int(index), 2**62)), None
            if (
                not (lengths > where).any()
                and lengths.any()
                and lengths.min() == lengths.max()
                and len(self) >= 20
            ):
                raise InputError(f"{self.tree.path}: '{name}' has {lengths[0]} item(s), so no [{index}].")
        else:
            where, shape = self._term(index, None)
            where = np.nan_to_num(where, nan=-1).astype(np.int64)
            if shape is not None:
                starts, lengths = (np.repeat(array, np.diff(shape)) for array in (starts, lengths))
        found = (where >= 0) & (where < lengths)
        if found.all():
            return Column(values[starts + where], shape)
        picked = np.full(len(where), np.nan)
        picked[found] = values[(starts + where)[found]]
        return Column(picked, shape)
