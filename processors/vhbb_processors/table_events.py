"""The rows of one chunk of a table, as they are stored or with some branches varied."""

import keyword
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any, cast

import awkward as ak
import numpy as np

from vhbb_decorr import Branches, ConfigError, Tree


def column_name(branch: str) -> str:
    """The name by which expressions know a branch: `m(ll) [GeV]` is `m_ll_GeV`."""
    name = unicodedata.normalize("NFKC", branch)  # as Python's parser does
    if not all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split(".")):
        name = re.sub(r"\W+", "_", name).strip("_")
        name = name if name.isidentifier() else f"x_{name}"
    return name + "_" * keyword.iskeyword(name)


def spellings(tree: Tree) -> dict[str, str]:
    """Each branch under a name of its own that expressions accept."""
    names = {branch: column_name(branch) for branch in tree.names}
    counts = Counter(names.values())
    # pt(l+) and pt(l-) get endings that follow from each name alone, and so are the same in every file.
    return {
        name if name == branch or counts[name] == 1 else f"{name}_{zlib.crc32(branch.encode()):08x}": branch
        for branch, name in names.items()
    }


class TableEvents:
    """`events["Jet_pt"]` is a branch as an awkward array, read when it is first asked for."""

    def __init__(
        self,
        tree: Tree,
        start: int,
        stop: int,
        nominal: "TableEvents | None" = None,
        stand_ins: Mapping[str, str] | None = None,
    ) -> None:
        self.tree = tree
        self._nominal, self._stand_ins = nominal, stand_ins or {}
        self._branch: dict[str, str] = (
            spellings(tree) | {name: name for name in tree.names} if nominal is None else nominal._branch
        )
        self._read: dict[str, Any] = {}
        self.is_varied = False
        """Whether any branch that has a stand-in was read."""
        self.branches = Branches(cast(Tree, _View(self)), start, stop)

    def __len__(self) -> int:
        return len(self.branches)

    def __contains__(self, name: str) -> bool:
        return name in self._branch

    def __getitem__(self, name: str) -> ak.Array:
        if name not in self:
            raise self.branches.missing([name], "The processor reads it, so use files that have it.")
        if self._is_text(name):
            return ak.Array(self.evaluate(name))
        values, offsets = self._column(name)
        return ak.Array(values) if offsets is None else ak.unflatten(values, np.diff(offsets))

    def replaced(self, stand_ins: Mapping[str, str], where: str) -> "TableEvents":
        """The same rows, in which each of these branches has the values of a formula."""
        for name in stand_ins:
            if name not in self:
                raise self.branches.missing([name], f"{where} replaces it: correct that.")
        branches = {self._branch[name]: formula for name, formula in stand_ins.items()}
        return TableEvents(self.tree, self.branches.start, self.branches.stop, self, branches)

    def needs(self, formula: str) -> list[str]:
        return [formula] if formula in self else self.branches.needs(formula)

    def evaluate(self, formula: str, given: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """One number, or one text, for each row. `given` serves names that are no branch."""
        if self._is_text(formula):
            return np.array([text or "" for text in self._text(formula)], str)
        given = given or {}
        if formula in given and formula not in self:
            return given[formula]
        if twice := [name for name in self.needs(formula) if name in given and name in self]:
            raise ConfigError(
                f"'{twice[0]}' in '{formula}' could be the branch or the column that was derived under the "
                "same name. Give that column another name."
            )
        return self.branches.per_event(formula, None, given)

    def _is_text(self, name: str) -> bool:
        return name in self and name not in self.tree.faults and self.branches.tree.kind(name) == "text"

    def _text(self, name: str) -> np.ndarray:
        branch = self._branch[name]
        if self._nominal is None or branch not in self._stand_ins:
            return self.tree.text(branch, self.branches.start, self.branches.stop)
        self.is_varied = True
        return self._nominal.evaluate(self._stand_ins[branch])

    def _column(self, name: str) -> Any:
        branch = self._branch[name]
        if self._nominal is None:
            if branch not in self._read:
                self._read[branch] = self.tree.read(branch, self.branches.start, self.branches.stop)
            return self._read[branch]
        column, formula = self._nominal._column(branch), self._stand_ins.get(branch)
        if formula is None:
            return column
        self.is_varied = True
        if formula in self:  # its lists may have other lengths
            return self._nominal._column(formula)
        if column.offsets is None:
            return column._replace(values=self._nominal.evaluate(formula))
        return column._replace(values=self._nominal.branches.per_object(formula, column.offsets))


class _View:
    """The tree as `Branches` sees it."""

    def __init__(self, events: TableEvents) -> None:
        self._events = events
        self.names = frozenset(events._branch)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._events.tree, name)

    def read(self, name: str, start: int, stop: int) -> Any:
        return self._events._column(name)

    def kind(self, name: str) -> str | None:
        return self._events.tree.kind(self._events._branch[name])

    def text(self, name: str, start: int, stop: int) -> np.ndarray:
        return self._events._text(name)
