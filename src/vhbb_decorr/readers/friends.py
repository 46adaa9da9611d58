"""Trees made of trees: friends side by side, and those that match a pattern one after the other."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import awkward as ak
import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.ordering import natural_order
from vhbb_decorr.readers.faults import Fault
from vhbb_decorr.readers.trees import Friend, Kind, Tree

__all__ = ["ChainedTree", "FileWithFriends", "Friend", "TreeWithFriends", "as_patterns", "matching"]

_NUMBERING = re.compile(r"(?i)(event|evt|run)_?(number|num|nr|id)?")


class FileWithFriends(str):
    """A path that `open_tree` opens with these friends. As it is a `str`, any processor passes it on."""

    friends: tuple[Friend, ...]

    def __new__(cls, path: str, friends: Iterable[Sequence[Any]] = ()) -> "FileWithFriends":
        made = super().__new__(cls, path)
        made.friends = tuple(Friend(*friend) for friend in friends)
        return made


class _ComposedTree(Tree):
    """It has the file of its first part."""

    def __init__(self, parts: Sequence[Tree], name: str, entries: int, *names: Any) -> None:
        super().__init__(parts[0].path, name, entries, parts[0].uuid, *names)
        self._parts = parts
        self._remarks: list[str] = []
        self.friends = tuple(dict.fromkeys(friend for part in parts for friend in part.friends))

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return list(dict.fromkeys([*self._remarks, *(note for part in self._parts for note in part.notes)]))

    def sibling(self, name: str) -> Tree | None:
        return self._parts[0].sibling(name)

    def stored_number(self, where: str) -> float | None:
        return self._parts[0].stored_number(where)

    def _kind_in(self, part: Tree, branch: str, name: str, first: int = 0) -> Kind:
        """A part finds a branch's fault when it is asked for its kind."""
        kind = part.kind(branch)
        if fault := part.faults.get(branch):
            self.faults.setdefault(name, Fault(fault.cause, None if fault.row is None else first + fault.row))
        return kind


class TreeWithFriends(_ComposedTree):
    """As in ROOT, a friend's branch is `ALIAS.NAME`, and `NAME` unless the tree or an earlier friend has that."""

    def __init__(self, tree: Tree, friends: Sequence[tuple[Friend, Tree]]) -> None:
        self._named = friends
        self._links: dict[str, tuple[_Link, str]] = {}
        branches, spellings = list(tree.branches), {name: tree.branch_name(name) for name in tree.names}
        remarks = []
        for friend, other in friends:
            link, alias = _Link(tree, other), friend.alias or other.name.rpartition("/")[2].partition(";")[0]
            hidden = [name for name in other.branches if name in spellings and name not in link.numbers]
            for name in [*other.branches, *sorted(other.names.difference(other.branches))]:
                qualified = f"{alias}.{name}"
                branch = qualified if name in spellings else name
                if branch not in spellings:
                    self._links[branch], spellings[branch] = (link, name), branch
                    spellings.setdefault(qualified, branch)
                    branches += [name] * (branch == name == other.branch_name(name))
            if hidden:
                remarks.append(
                    f"{tree.path}: the friend '{alias}' repeats {', '.join(hidden):.200}. As in ROOT, the first tree "
                    f"that has a branch gives it. For the friend's, write {alias}.{hidden[0]}."
                )
        super().__init__(
            [tree, *(other for _, other in friends)], tree.name, tree.entries, branches, spellings
        )
        self.is_ttree, self.directory, self.lines, self._remarks = (
            tree.is_ttree,
            tree.directory,
            tree.lines,
            remarks,
        )
        self.faults.update(tree.faults)
        self.friends += tuple(friend for friend, _ in friends)
        self.friend_branches = tree.friend_branches.union(self._links)

    def sibling(self, name: str) -> Tree | None:
        """Where a friend is named like the tree, its file may have a friend for the other tree too."""
        if (tree := super().sibling(name)) is None:
            return None
        found = [(friend, other.sibling(name)) for friend, other in self._named if other.name == self.name]
        friends = [(friend, other) for friend, other in found if other and other.entries == tree.entries]
        return TreeWithFriends(tree, friends) if friends else tree

    def title(self, name: str) -> str:
        part, branch = self._holder(self.branch_name(name))
        return part.title(branch)

    def boundaries(self, names: Iterable[str]) -> list[int]:
        return self._parts[0].boundaries(name for name in names if name in self._parts[0].names)

    def branch_kind(self, name: str) -> Kind:
        return self._kind_in(*self._holder(name), name)

    def branch_array(self, name: str, start: int, stop: int) -> ak.Array | np.ndarray:
        if name not in self._links:
            return self._parts[0].array(name, start, stop)
        link, branch = self._links[name]
        return link.array(branch, start, stop)

    def _holder(self, name: str) -> tuple[Tree, str]:
        return (
            (self._links[name][0].friend, self._links[name][1])
            if name in self._links
            else (self._parts[0], name)
        )


class _Link:
    """Which entry of a friend belongs to each of the tree's: the one with its index, or else the same."""

    def __init__(self, tree: Tree, friend: Tree) -> None:
        self.tree, self.friend = tree, friend
        self._about = f"{tree.path}: the friend '{friend.name}' in {friend.path}"
        self._index = [name for name in friend.index if name != "0"]
        shared = tree.names & friend.names
        self.numbers = [name for name in sorted(shared) if _NUMBERING.fullmatch(name) or name in self._index]
        self._checked: tuple[int, int] | None = None
        if not friend.names.issuperset(self._index):
            raise InputError(
                f"{self._about} is indexed by the formula {', '.join(self._index)}. Index it by branches."
            )
        if not shared.issuperset(self._index):
            self._index = []
        if not self._index and friend.entries != tree.entries:
            raise InputError(
                f"{self._about} has {friend.entries:,} entries, and the tree '{tree.name}' has {tree.entries:,}. "
                "A friend needs one for each, in the same order, or an index (TTree::BuildIndex)."
            )

    def array(self, name: str, start: int, stop: int) -> ak.Array | np.ndarray:
        if not self._index or start == stop:
            self._require_same_events(start, stop)
            return self.friend.array(name, *((0, 0) if self._index else (start, stop)))
        entries = self._keys.get_indexer(self._keys_of(self.tree, start, stop))
        if (entries < 0).any():
            raise InputError(
                f"{self._about} has no entry with the {' and '.join(self._index)} of entry "
                f"{start + entries.argmin()}. Make the friend for all events."
            )
        return self.friend.array(name, int(entries.min()), int(entries.max()) + 1)[entries - entries.min()]

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        if not (keys := self._keys_of(self.friend, 0, self.friend.entries)).is_unique:
            raise InputError(
                f"{self._about} has several entries with one {' and '.join(self._index)}. Remove them."
            )
        return keys

    def _keys_of(self, tree: Tree, start: int, stop: int) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [tree.read(name, start, stop).values.astype(np.int64) for name in self._index]
        )

    def _require_same_events(self, start: int, stop: int) -> None:
        for name in self.numbers if start < stop and self._checked != (start, stop) else ():
            if self.tree.kind(name) == self.friend.kind(name) == "number":
                ours, theirs = (tree.read(name, start, stop).values for tree in (self.tree, self.friend))
                # Either may hold the number in a type that rounds it.
                if (
                    differ := (ours.astype(theirs.dtype) != theirs) & (theirs.astype(ours.dtype) != ours)
                ).any():
                    raise InputError(
                        f"{self._about} has another '{name}' than the tree in entry {start + differ.argmax()}, so "
                        "it holds other events, or another order. Make it again in one thread, or give it an index "
                        "(TTree::BuildIndex)."
                    )
        self._checked = start, stop


class ChainedTree(_ComposedTree):
    """Trees of one file, one after the other, with the branches that all of them have."""

    def __init__(self, pattern: str, trees: Sequence[Tree]) -> None:
        parts = [tree for tree in trees if tree.entries] or trees[:1]
        shared = frozenset.intersection(*(part.names for part in parts))
        self._edges = np.cumsum([0, *(part.entries for part in parts)]).tolist()
        branches = [name for name in parts[0].branches if name in shared]
        super().__init__(
            parts, pattern, self._edges[-1], branches, {n: parts[0].branch_name(n) for n in shared}
        )
        self.friend_branches = parts[0].friend_branches
        if lost := sorted({name for part in parts for name in part.branches} - shared):
            self._remarks.append(
                f"{self.path}: only some of the trees {pattern} have {', '.join(lost):.200}."
            )

    def title(self, name: str) -> str:
        return self._parts[0].title(name)

    def boundaries(self, names: Iterable[str]) -> list[int]:
        return self._edges

    def branch_kind(self, name: str) -> Kind:
        kinds = {
            self._kind_in(part, name, name, first)
            for part, first in zip(self._parts, self._edges, strict=False)
        }
        return kinds.pop() if len(kinds) == 1 else None

    def branch_array(self, name: str, start: int, stop: int) -> ak.Array | np.ndarray:
        pieces = [
            part.array(name, max(start - first, 0), min(stop - first, part.entries))
            for part, first in zip(self._parts, self._edges, strict=False)
            if max(start, first) < min(stop, first + part.entries)
        ] or [self._parts[0].array(name, 0, 0)]
        return np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else ak.concatenate(pieces)


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The name itself, or else those that match it, in natural order. A star stays within one folder."""
    if pattern in (names := list(names)):
        return [pattern]
    steps = pattern.split("/")
    found = [name for name in names if name.count("/") == len(steps) - 1]
    return sorted(
        (name for name in found if all(map(fnmatchcase, name.split("/"), steps))), key=natural_order
    )


def as_patterns(names: Iterable[str]) -> list[str]:
    """These names, with one pattern for a tree that stands in several numbered folders, as in ALICE's DF_1/tree."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"\d+(?=/)", "*", name), []).append(name)
    return [key if len(group) > 1 or key.startswith("DF_*/") else group[0] for key, group in groups.items()]
