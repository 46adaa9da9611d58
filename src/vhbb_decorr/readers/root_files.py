"""A ROOT file: its trees with the friends that they store, and the numbers that stand beside them."""

import os
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import uproot

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.faults import BadFileError, reading
from vhbb_decorr.readers.friends import ChainedTree, TreeWithFriends, matching
from vhbb_decorr.readers.root_trees import OLD_ZIP, REWRITE, RootTree
from vhbb_decorr.readers.trees import Friend, Tree

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "ROOT::Experimental::RNTuple")
_COUNTERS = re.compile(r"TH1[CSILFD]|TParameter<.*>|TVectorT<.*>")
_BIN = re.compile(r"""(.+?)\s*\[\s*(['"]?)(.*?)\2\s*\]""")
_LISTED = 12  # bins in a message


class RootFile(dict[str, Any]):
    """A function that opens each tree, by its name. `stack` closes the file and those of its friends."""

    def __init__(self, path: str, stack: ExitStack, directory: Any = None) -> None:
        if directory is None:
            # fsspec would take a bracket in a local path for a pattern.
            source = (
                {} if "://" in path else {"handler": uproot.MultithreadedFileSource, "use_threads": False}
            )
            directory = stack.enter_context(uproot.open({path: None}, array_cache=None, **source))
        self.path, self.directory, self._stack = path, directory, stack
        self._others = {path: self}
        with reading("the list of trees"):
            self._classes = directory.classnames(cycle=False)
        super().__init__(
            {name: partial(self.tree, name) for name, kind in self._classes.items() if kind in _TREE_CLASSES}
        )
        if not self and "TChain" in self._classes.values():
            raise InputError(
                f"{path}: holds a TChain, which is only a list of other files. Name those files."
            )

    def tree(self, name: str, visited: tuple[Friend, ...] = ()) -> Tree:
        """With its stored friends, and theirs. As in ROOT, one that cannot be used is only a remark."""
        key = self.directory.key(name)
        if self.directory.file.fCompress // 100 == OLD_ZIP and key.is_compressed:
            raise InputError(
                f"{self.path}: uproot cannot unpack ROOT's old compression (300 to 309). {REWRITE}"
            )
        tree: Tree
        tree = stored = RootTree(self, name)
        visited += (Friend(self.path, name.partition(";")[0]),)
        for friend in stored.stored_friends:
            path, other = self._place_of(friend.path), (friend.tree or "").strip("/")
            try:
                if path is None:
                    raise BadFileError("it lies on another server, which only the fileset can name")
                if Friend(path, other) not in visited:
                    with reading("it"):
                        if path not in self._others:
                            self._others[path] = RootFile(path, self._stack)
                        if other not in self._others[path]:
                            raise BadFileError("the file has no such tree")
                        found = self._others[path].tree(other, visited)
                    tree = TreeWithFriends(tree, [(Friend(path, other, friend.alias), found)])
            except (BadFileError, InputError) as error:
                cause = str(error).removeprefix(f"{self.path}: ").rstrip(".")
                stored.notes.append(
                    f"{self.path}: its friend '{other}' in {path or friend.path} is left out: {cause}."
                )
        return tree

    def find(self, pattern: str) -> Tree | None:
        """The tree of this name, or those that match it as one."""
        if not (names := matching(pattern, self)):
            return None
        with reading(f"the tree '{pattern}'"):
            return (
                self.tree(pattern) if names == [pattern] else ChainedTree(pattern, [*map(self.tree, names)])
            )

    def number(self, where: str) -> float | None:
        """See `Tree.stored_number`."""
        match = None if where.strip("/") in self._classes else _BIN.fullmatch(where)
        pattern, choice = (match[1], match[3]) if match else (where, None)
        names = [name for name in matching(pattern.strip("/"), self._classes) if name not in self]
        if not (names := [name for name in names if not self._classes[name].startswith("TDirectory")]):
            return None
        total = sum(self._counter(name, choice, bool(match and match[2])) for name in names)
        if not np.isfinite(total):
            raise BadFileError(f"its {where} is not finite")
        return total

    def _counter(self, name: str, choice: str | None, is_label: bool) -> float:
        if not _COUNTERS.fullmatch(kind := self._classes[name]):
            raise InputError(f"{self.path}: '{name}' is a {kind}. Name a TH1, a TParameter or a TVector.")
        with reading(f"the {kind} '{name}'"):
            values, labels = _numbered(self.directory[name], kind)
        if choice is not None and choice.isdecimal() and not is_label:
            places = [int(choice)] if int(choice) in values else []
        else:
            places = [place for place in values if choice is None or labels.get(place) == choice]
        if len(places) != 1:
            shown = [
                f"[{place}] {labels.get(place, '')} = {values[place]:g}".replace("  ", " ")
                for place in sorted(values, key=lambda place: not values[place])[:_LISTED]
            ]
            problem = f"has {len(values)} values" if choice is None else f"has no single [{choice}]"
            raise InputError(
                f"{self.path}: '{name}' {problem}. Choose one by its number or label, as in "
                f"'{name}[{min(values, default=1)}]'. It holds {', '.join(shown)}."
            )
        return values[places[0]]

    def _place_of(self, stored: str) -> str | None:
        """Files are moved, and paths were relative to the job that wrote them. So look beside this file first."""
        if not stored:
            return self.path
        if "://" in self.path:
            folder = self.path.rpartition("/")[0]
            if "://" in stored:
                return stored if stored.split("/")[:3] == self.path.split("/")[:3] else None
            return f"{folder}/{PurePosixPath(stored).name if stored.startswith('/') else stored}"
        if "://" in (stored := re.sub(r"^file:(//)?", "", stored)):
            return None
        places = [os.path.normpath(Path(self.path).parent / name) for name in (stored, Path(stored).name)]
        # A file of this one's name in another folder is another file.
        places = places[:1] if places[1] == os.path.normpath(self.path) else places
        return next((place for place in places if Path(place).is_file()), places[0])


def _numbered(held: Any, kind: str) -> tuple[dict[int, float], dict[int, str]]:
    """The values and labels by ROOT's numbers, which for a histogram start at 1."""
    if kind.startswith("TParameter"):
        return {0: float(held.member("fVal"))}, {}
    if kind.startswith("TVector"):
        return dict(enumerate(map(float, held.member("fElements")), held.member("fRowLwb"))), {}
    if len(waiting := held.member("fBuffer")) and waiting[0] > 0:
        raise ValueError("its entries were never put into its bins")
    labels = held.member("fXaxis").member("fLabels") or ()
    return dict(enumerate(map(float, held.values()), 1)), {
        label.member("@fUniqueID"): str(label) for label in labels
    }
