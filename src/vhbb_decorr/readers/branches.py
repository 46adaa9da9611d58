"""The branches of one chunk, each read once and only when a formula names it."""

import ast
import difflib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers import formulas
from vhbb_decorr.readers.formulas import CONSTRUCTORS, QUANTITIES, Formula, parse
from vhbb_decorr.readers.trees import Column, Tree

Given = Mapping[str, np.ndarray]
_ENOUGH_EVENTS = 20  # to tell that a branch's lists all have one length


class Branches:
    """Formulas on a range of entries.

    A formula is a branch name or an expression of them. `A[2]` is the third item of each event's list, NaN
    where there is none. `A[B]` has the items at the indices in B, or those for which the condition B holds.
    `sum`, `count`, `max` and their kin reduce lists, and `mass`, `pt` and `delta_r` take four-vectors.

    Args:
        tree: From `open_tree`.
        start: The first entry.
        stop: The entry after the last.
    """

    def __init__(self, tree: Tree, start: int, stop: int) -> None:
        self.tree, self.start, self.stop = tree, start, stop
        self._read: dict[str, Column] = {}

    def __len__(self) -> int:
        return self.stop - self.start

    def needs(self, formula: str) -> list[str]:
        """The names that a formula uses.

        Args:
            formula: A branch name or an expression.
        """
        return [formula] if formula in self.tree.names else parse(formula).branches(self.tree.names)

    def lacks(self, formula: str) -> list[str]:
        """The names that a formula uses, and that are no branch.

        Args:
            formula: A branch name or an expression.
        """
        return [name for name in self.needs(formula) if name not in self.tree.names]

    def missing(self, names: list[str], cure: str) -> InputError:
        """The error to raise for branches that the tree lacks.

        Args:
            names: Those branches.
            cure: A sentence that says what to do.
        """
        known = {name.lower(): name for name in self.tree.names}
        near = [known[name] for name in difflib.get_close_matches(names[0].lower(), known, 1, 0.85)]
        near += [
            name
            for name in formulas.components(names[0], self.tree.names, 1).values()
            if name.lower() in known
        ]
        return InputError(
            f"{self.tree.path}: the tree '{self.tree.name}' has no branch "
            f"{', '.join(repr(name) for name in dict.fromkeys(names))}. "
            + (f"Did you mean '{near[0]}'? " if near and len(names) == 1 else "")
            + " ".join([cure, *self.tree.notes])
        )

    def per_event(
        self, formula: str, rows: np.ndarray | None = None, given: Given | None = None
    ) -> np.ndarray:
        """One value for each event.

        Args:
            formula: A branch name or an expression.
            rows: The events to take, counted from `start`. By default all.
            given: Values of those events, for names that are no branch.

        Raises:
            InputError: If a branch is missing, or the formula gives lists.
        """

        def fetch(column: Column, name: str) -> np.ndarray:
            if column.offsets is not None and (np.diff(column.offsets) != 1).any():
                raise InputError(
                    f"{self.tree.path}: '{name}' holds a list for each event, where one value is needed. "
                    f"Pick an item, as in {name}[0], or reduce it with sum, count or max."
                )
            return column.values if rows is None else column.values[rows]

        given = given or {}
        size, inside = (len(self), given) if rows is None else (len(rows), {})
        return self._evaluate(formula, fetch, size, given, inside)

    def offsets(self, formula: str) -> np.ndarray:
        """Where each event's objects start, going by the first list in a formula.

        Args:
            formula: A branch name or an expression.

        Raises:
            InputError: If it has no list.
        """
        parsed = None if formula in self.tree.names else parse(formula)
        for name in parsed.terms if parsed else [formula]:
            if (
                offsets := (self._term(parsed, name, {}) if parsed else self._branch(name)).offsets
            ) is not None:
                return offsets
        raise InputError(
            f"{self.tree.path}: '{formula}' holds one value for each event, where a list is needed. "
            "Name another branch under 'input' in the config."
        )

    def per_object(
        self, formula: str, offsets: np.ndarray, objects: np.ndarray | None = None, given: Given | None = None
    ) -> np.ndarray:
        """One value for each object of a collection.

        Args:
            formula: A branch name or an expression.
            offsets: Where each event's objects start.
            objects: The objects to take, counted through all events. By default all.
            given: Values of those objects, for names that are no branch.

        Raises:
            InputError: If a branch is missing, or its lists have other lengths.
        """

        def fetch(column: Column, name: str) -> np.ndarray:
            values = self._spread(column, name, offsets)
            return values if objects is None else values[objects]

        return self._evaluate(
            formula, fetch, offsets[-1] if objects is None else len(objects), given or {}, {}
        )

    def _evaluate(
        self, text: str, fetch: Callable[[Column, str], np.ndarray], size: int, given: Given, inside: Given
    ) -> np.ndarray:
        """`inside` is what of `given` may stand in brackets and calls, which work on all events."""
        if text in self.tree.names:
            return fetch(self._branch(text), text)
        formula = parse(text)
        columns = {
            name: given[name]
            if name in given and name not in self.tree.names
            else fetch(self._text(name) or self._term(formula, name, inside), name)
            for name in formula.terms
        }
        return _numbers(formula, columns, size)

    def _column(self, formula: Formula, given: Given, size: int = 0) -> Column:
        """A value or a list for each event. With a `size`, they are vectors of so many components."""
        if name := formula.column_of(formula.node):
            return self._term(formula, name, given, size)
        if not size:
            terms = {name: self._text(name) or self._term(formula, name, given) for name in formula.terms}
            values, offsets = self._aligned(list(terms.items()))
            count = len(self) if offsets is None else offsets[-1]
            return Column(_numbers(formula, dict(zip(terms, values, strict=True)), count), offsets)
        if not (isinstance(formula.node, ast.BinOp) and isinstance(formula.node.op, ast.Add)):
            raise _no_vector(formula)
        (first, second), offsets = self._arguments(formula.parts(formula.node), given, size)
        return Column(formulas.added(first, second, size), offsets)

    def _term(self, formula: Formula, name: str, given: Given, size: int = 0) -> Column:
        node = formula.terms[name]
        parts = formula.parts(node)
        match node:
            case ast.Subscript():
                return self._items(parts[0], parts[1], given, size)
            case ast.Call(ast.Name(function)):
                with np.errstate(all="ignore"):  # callers count and report non-finite values
                    return self._call(formula, function, parts, given, size)
        if not size:
            return (
                Column(given[name]) if name in given and name not in self.tree.names else self._branch(name)
            )
        branches = formulas.components(name, self.tree.names, size)
        if lacking := [branch for branch in branches.values() if branch not in self.tree.names]:
            raise self.missing(lacking, f"Name the components of {name}, as in ptetaphim(pt, eta, phi, 0).")
        values, offsets = self._aligned([(branch, self._branch(branch)) for branch in branches.values()])
        return Column(formulas.as_vectors(dict(zip(branches, values, strict=True))), offsets)

    def _call(self, formula: Formula, function: str, parts: list[Formula], given: Given, size: int) -> Column:
        if function in CONSTRUCTORS:
            if not size:
                raise formula.fault(f"{function} gives a vector. Take its mass, pt or delta_r")
            values, offsets = self._arguments(parts, given, 0)
            named = dict(zip(CONSTRUCTORS[function], values, strict=True))
            return Column(formulas.as_vectors(named), offsets)
        if size and function != "sum":
            raise _no_vector(formula)
        if function in QUANTITIES:
            values, offsets = self._arguments(parts, given, QUANTITIES[function])
            return Column(formulas.quantity(function, values), offsets)
        lists = self._list(parts[0], given, size, f"Remove the {function} from the config.")
        if function == "count" and lists.values.dtype.kind in "iu":
            raise formula.fault(
                f"count cannot tell whether {parts[0].text} is a condition. Write len({parts[0].text}) for all "
                f"items, or count({parts[0].text} != 0)"
            )
        return Column(formulas.reduced(function, lists, size))

    def _items(self, source: Formula, index: Formula, given: Given, size: int) -> Column:
        lists = self._list(source, given, size, f"Remove the [{index.text}] from the config.")
        assert lists.offsets is not None
        where, lengths = self._column(index, given), np.diff(lists.offsets)
        if where.values.dtype == bool:
            passes = self._spread(where, index.text, lists.offsets)
            return Column(lists.values[passes], np.searchsorted(np.flatnonzero(passes), lists.offsets))
        if where.values.dtype.kind == "f" and (where.values > np.floor(where.values)).any():
            raise index.fault(f"an index of {source.text} must be a whole number or a condition")
        if not index.terms and len(self):
            place = where.values[0]
            is_fixed = len(self) >= _ENOUGH_EVENTS and 0 < lengths.min() == lengths.max()
            if is_fixed and place >= lengths[0] and source.text in self.tree.names:
                raise InputError(
                    f"{self.tree.path}: '{source.text}' has {lengths[0]} item(s), so no [{index.text}]."
                )
            if place < 0:  # in a branch, a negative index means that there is no such object
                where = Column(lengths + place)
        return formulas.picked(lists, where)

    def _list(self, formula: Formula, given: Given, size: int, cure: str) -> Column:
        if (lists := self._column(formula, given, size)).offsets is None:
            raise InputError(f"{self.tree.path}: '{formula.text}' is no list. {cure}")
        return lists

    def _arguments(
        self, parts: Sequence[Formula], given: Given, size: int
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        return self._aligned([(part.text, self._column(part, given, size)) for part in parts])

    def _aligned(self, columns: Sequence[tuple[str, Column]]) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Their values, for each object if any of them has lists, and the offsets of those lists."""
        offsets = next((column.offsets for _, column in columns if column.offsets is not None), None)
        if offsets is None:
            return [column.values for _, column in columns], None
        return [self._spread(column, name, offsets) for name, column in columns], offsets

    def _spread(self, column: Column, name: str, offsets: np.ndarray) -> np.ndarray:
        if column.offsets is None:
            return np.repeat(column.values, np.diff(offsets))
        if column.offsets is not offsets and not np.array_equal(column.offsets, offsets):
            raise InputError(
                f"{self.tree.path}: the lists in '{name}' differ in length from those of the other "
                "branches of these objects. Check the branch names in the config."
            )
        return column.values

    def _text(self, name: str) -> Column | None:
        """A formula may compare text, as in sample == 'ttbar'."""
        tree = self.tree
        if name in tree.names and name not in tree.faults and tree.kind(name) == "text":
            return Column(tree.text(name, self.start, self.stop))
        return None

    def _branch(self, name: str) -> Column:
        if name not in self._read:
            if name not in self.tree.names:
                raise self.missing([name], "Correct the config, or use files that have it.")
            self._read[name] = self.tree.read(name, self.start, self.stop)
        return self._read[name]


def _numbers(formula: Formula, columns: Given, count: int) -> np.ndarray:
    values = formula.evaluate(columns)
    if values.dtype.kind not in "biuf":
        raise InputError(f"The formula {formula.text} gives text, not numbers. Leave out the inner quotes.")
    return np.full(count, values) if values.ndim == 0 else values


def _no_vector(formula: Formula) -> Exception:
    return formula.fault(
        "a vector is needed here: a collection's name such as Jet, an item such as Jet[0], a sum of them, or "
        "ptetaphim(pt, eta, phi, mass)"
    )
