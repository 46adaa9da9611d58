"""The intake of flat tables, for the table processor and for `decorrelate` alike.

It says what a branch is called as a column, which branches hold the weight and the event's numbers, and how
those become the numbers that decide a row's fold and random draw.
"""

import hashlib
import keyword
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, cast

import awkward as ak
import numpy as np

from vhbb_decorr.config.input_settings import InputSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.model.identity import event_keys
from vhbb_decorr.readers.branches import Branches
from vhbb_decorr.readers.trees import Tree
from vhbb_decorr.selection.candidates import EVENT_NAMES, RUN_NAMES, are_candidates, shared_by_neighbours

BOOKKEEPING = ("dataset", "process", "weight")
SCORING = ("score", "category", "fold")
LIKE_A_WEIGHT = re.compile(r".*weight.*|(.*_)?wgt(_.*)?|w|wt", re.IGNORECASE)
_RESERVED = {*BOOKKEEPING, *IDENTITY, *SCORING, "file", "entry"}
_USUAL = {
    "weight": ("weight", "Weight", "genWeight"),
    "event": ("event", "eventNumber", "EventNumber"),
    "run": ("run", "runNumber", "RunNumber"),
    "luminosity_block": ("luminosityBlock", "lumiBlock"),
}
NUMBER_NAMES = (*EVENT_NAMES, *RUN_NAMES, *_USUAL["luminosity_block"])
"""The branches that may number events."""
_SEARCHED_ROWS, _COMPARED_ROWS, _COMPARED_COLUMNS = 200_000, 2000, 40
_SPARE_BITS = np.uint64(2)  # room below the sign bit of other people's int64


def column_name(branch: str) -> str:
    """The name by which expressions know a branch: `m(ll) [GeV]` is `m_ll_GeV`."""
    name = unicodedata.normalize("NFKC", branch)  # as Python's parser does
    if not all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split(".")):
        name = re.sub(r"\W+", "_", name).strip("_")
        name = name if name.isidentifier() else f"x_{name}"
    return name + "_" * keyword.iskeyword(name)


def _spellings(tree: Tree) -> dict[str, str]:
    """Each branch under a name of its own that expressions accept."""
    names = {branch: column_name(branch) for branch in tree.names}
    counts = Counter(names.values())
    # pt(l+) and pt(l-) get endings that follow from each name alone, and so are the same in every file.
    return {
        name if name == branch or counts[name] == 1 else f"{name}_{zlib.crc32(branch.encode()):08x}": branch
        for branch, name in names.items()
    }


def _usual_roles(names: Collection[str]) -> dict[str, str]:
    """Of these branches, those whose names say that they hold the weight and the event's numbers."""
    found = {key: next(filter(names.__contains__, usual), None) for key, usual in _USUAL.items()}
    return {key: name for key, name in found.items() if name}


class TableEvents:
    """Rows of a flat table. `events["Jet_pt"]` is a branch as an awkward array, read when first asked for.

    Args:
        tree: The table, from `open_tree`.
        start: The first entry.
        stop: The entry after the last.
        nominal: With `stand_ins`, what `replaced` passes on.
        stand_ins: For each varied branch, the formula that replaces it.
    """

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
        self.spellings: dict[str, str] = _spellings(tree) if nominal is None else nominal.spellings
        """For each name of a column, its branch."""
        self._branch = self.spellings | {name: name for name in tree.names}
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

    @staticmethod
    def is_reserved(name: str) -> bool:
        """Whether the event table keeps a column for itself.

        Args:
            name: The column's.
        """
        return name in _RESERVED or name.startswith("weight_")

    @staticmethod
    def within_file(tree: Tree, copy: int, numbers: np.ndarray) -> np.ndarray:
        """Event numbers that differ from those of every other file.

        Args:
            tree: The file's table.
            copy: Which copy of that file it is, from 0.
            numbers: What tells its rows apart.
        """
        digest = hashlib.sha256(tree.uuid + f"{tree.name} {copy}".encode()).digest()
        return (np.uint64(int.from_bytes(digest[:8])) >> _SPARE_BITS) + numbers.astype(np.uint64)

    @property
    def entries(self) -> np.ndarray:
        """Each row's entry in its file."""
        return self.tree.file_entries(self.branches.start + np.arange(len(self)))

    @property
    def weight_like(self) -> list[str]:
        """The branches that are named like a weight."""
        return list(filter(LIKE_A_WEIGHT.fullmatch, self.tree.flat_numbers))

    def roles(self, inputs: InputSettings) -> dict[str, str]:
        """The formulas of the weight and of the event's numbers.

        Args:
            inputs: The config's `input`. Where it names none, a branch of the usual name serves.
        """
        named = {key: formula for key in _USUAL if (formula := getattr(inputs, key))}
        return _usual_roles(self.tree.flat_numbers) | named

    def numbers(self, roles: Mapping[str, str]) -> dict[str, np.ndarray]:
        """The columns run, luminosityBlock and event.

        Args:
            roles: Their formulas. Without one for the event, the row's content stands in.
        """

        def read(key: str) -> np.ndarray:
            return _whole(self.evaluate(roles[key])) if key in roles else np.zeros(len(self), np.uint64)

        return {
            "run": read("run").astype(np.uint32),
            "luminosityBlock": read("luminosity_block").astype(np.uint32),
            "event": read("event") if "event" in roles else self._by_content(),
        }

    def candidates(self, inputs: InputSettings) -> tuple[dict[str, str] | None, str | None]:
        """Look at the start of the whole table for events with several rows.

        Args:
            inputs: The config's `input`, whose `candidates` may settle it.

        Returns:
            The formulas of the events' numbers if there are such events, and else None. For a table
            without numbers, also a column in which neighbouring rows agree, as candidates would.
        """
        if inputs.candidates is False:
            return None, None
        tree, roles = self.tree, self.roles(inputs)
        roles.pop("weight", None)
        rows = TableEvents(tree, 0, min(tree.entries, _SEARCHED_ROWS))
        sound = [
            name for name in tree.flat_numbers if name not in tree.faults and name not in self.weight_like
        ]
        numbered = [name for name in EVENT_NAMES if name in sound]
        run = next(({"run": name} for name in RUN_NAMES if name in sound), {})
        for tried in [roles] if "event" in roles else [run | roles | {"event": name} for name in numbered]:
            keys = event_keys(*rows.numbers(tried).values())
            if inputs.candidates or are_candidates(keys, map(rows.evaluate, sound[:_COMPARED_COLUMNS])):
                return tried, None
        if inputs.candidates:
            raise ConfigError(
                f"input.candidates: {tree.path} has no event numbers. Name them as input.event."
            )
        if "event" in roles or numbered:
            return None, None
        head = TableEvents(tree, 0, min(tree.entries, _COMPARED_ROWS))
        return None, shared_by_neighbours({name: head.evaluate(name) for name in sound[:_COMPARED_COLUMNS]})

    def _by_content(self) -> np.ndarray:
        """The same in any order, file and format, and with any config: so a saved model knows its own events."""
        unused = {*self.tree.faults, *self.weight_like, *self.tree.friend_branches}
        names = sorted(set(self.tree.flat_numbers) - unused)
        if not names:
            return self.within_file(self.tree, 0, self.entries)
        state = np.zeros(len(self), np.uint64)
        for name in names:
            # Single precision is all that some formats keep. Adding zero makes -0 into 0.
            single = self.evaluate(name).astype(np.float32) + np.float32(0)
            bits = np.where(np.isnan(single), np.float32(np.inf), single).view(np.uint32)
            state = event_keys(0, state, bits)
        return state >> _SPARE_BITS

    def replaced(self, stand_ins: Mapping[str, str], where: str) -> "TableEvents":
        """The same rows with some branches varied.

        Args:
            stand_ins: For each of these branches, the formula that gives its values.
            where: How an error begins.
        """
        for name in stand_ins:
            if name not in self:
                raise self.branches.missing([name], f"{where} replaces it: correct that.")
        branches = {self._branch[name]: formula for name, formula in stand_ins.items()}
        return TableEvents(self.tree, self.branches.start, self.branches.stop, self, branches)

    def needs(self, formula: str) -> list[str]:
        """The names that a formula uses.

        Args:
            formula: A branch, or an expression of branches.
        """
        return [formula] if formula in self else self.branches.needs(formula)

    def evaluate(self, formula: str, given: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """One number, or one text, for each row.

        Args:
            formula: A branch, or an expression of branches.
            given: Values for names that are no branch.
        """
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


def _whole(values: np.ndarray) -> np.ndarray:
    """Whole numbers as they are, and anything else by its bits."""
    if values.dtype.kind == "U":
        digests = b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in values)
        return np.frombuffer(digests, "<u8") >> _SPARE_BITS
    if values.dtype.kind != "f":
        return values.astype(np.uint64)
    values = values.astype(np.float64)
    is_whole = (values == np.rint(values)) & (np.abs(values) < 2.0**63)
    whole = np.where(is_whole, values, 0).astype(np.int64).astype(np.uint64)
    return np.where(is_whole, whole, values.view(np.uint64))
