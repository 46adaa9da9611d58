"""Every format behind one face: named branches, read as flat buffers."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import awkward as ak
import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.cells import as_cells, parse_columns
from vhbb_decorr.readers.faults import Fault, place, repeated

Kind = Literal["number", "text"] | None
"""What a branch holds in each entry. None is anything else, such as a list."""

ONLY = "Events"
"""The name of the table in a format that holds just one."""


class Column(NamedTuple):
    """A value for each event, or with `offsets` a list: values[offsets[i] : offsets[i + 1]]."""

    values: np.ndarray
    offsets: np.ndarray | None = None


class Friend(NamedTuple):
    """A tree with further branches for the same events. Its `alias` is by default its name."""

    path: str
    tree: str | None = None
    alias: str | None = None


class Tree:
    """A table of events in a file, from `open_tree`. `Branches` reads formulas of its branches.

    Args:
        path: The file.
        name: The tree, dataset or sheet.
        entries: The number of events.
        uuid: What tells files apart. It is ROOT's, or else it follows from the content.
        names: The branches in the file's order. They become `branches`, and `names` adds their other spellings.
        aliases: The branch for each other spelling.
    """

    is_ttree = False
    directory: Any = None
    """uproot's open file, if it is one of ROOT."""
    notes: Sequence[str] = ()
    """What a user should hear of the reading. A branch adds its own when it is first looked at."""
    lines: np.ndarray | None = None
    """Each entry's line, in a text file."""
    friends: tuple[Friend, ...] = ()
    friend_branches: frozenset[str] = frozenset()
    index: tuple[str, ...] = ()
    """The branches by which its entries are found when it is a friend."""

    def __init__(
        self,
        path: str,
        name: str,
        entries: int,
        uuid: bytes,
        names: Iterable[str],
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self.path, self.name, self.entries, self.uuid = path, name, entries, uuid
        listed = list(names)
        self.branches = tuple(dict.fromkeys(listed))
        self.faults: dict[str, Fault] = repeated(listed)
        self._spellings = {**(aliases or {}), **dict(zip(listed, listed, strict=True))}
        self.names = frozenset(self._spellings)
        self.names_read: set[str] = set()

    @cached_property
    def flat_numbers(self) -> tuple[str, ...]:
        """The branches with one number in each entry, known from their types."""
        return tuple(name for name in self.branches if self.kind(name) == "number")

    @cached_property
    def texts(self) -> tuple[str, ...]:
        """The branches with one text in each entry."""
        return tuple(name for name in self.branches if self.kind(name) == "text")

    def kind(self, name: str) -> Kind:
        """Either "number" or "text" if the branch holds one of these in each entry, and else None.

        Args:
            name: One of `names`.
        """
        return self.branch_kind(self.branch_name(name))

    def branch_name(self, name: str) -> str:
        """The one of `branches` that a name stands for.

        Args:
            name: One of `names`.
        """
        return self._spellings[name]

    def array(self, name: str, start: int, stop: int) -> ak.Array | np.ndarray:
        """A branch of any type, as the format's library gives it.

        Args:
            name: One of `names`.
            start: The first entry.
            stop: The entry after the last.
        """
        self.names_read.add(self.branch_name(name))
        return self.branch_array(self.branch_name(name), start, stop)

    def read(self, name: str, start: int, stop: int) -> Column:
        """A branch of numbers or of lists of numbers. A gap is NaN.

        Args:
            name: One of `names`.
            start: The first entry.
            stop: The entry after the last.
        """
        kind, fault = self.kind(name), self.faults.get(name)
        if not fault and kind == "text":  # any format can hold numbers as text
            parsed, faults = parse_columns(
                {name: as_cells(self.text(name, start, stop))}, point_is_usual=True
            )
            if not faults and parsed[name].dtype != object:
                return Column(parsed[name])
        if fault:
            where = "" if fault.row is None else f", {self.place(fault.row)}"
            raise InputError(f"{self.path}, column '{name}'{where}: {fault.cause}")
        return self.as_column(name, self.array(name, start, stop))

    def text(self, name: str, start: int, stop: int) -> np.ndarray:
        """A branch of text, as an array of `str`. A gap is None.

        Args:
            name: One of `texts`.
            start: The first entry.
            stop: The entry after the last.
        """
        array = self.array(name, start, stop)
        if isinstance(array, np.ndarray):
            return array
        return ak.to_arrow(array, extensionarray=False).to_numpy(zero_copy_only=False)

    def place(self, entry: int) -> str:
        """Where a user finds this entry in the file.

        Args:
            entry: Counted from 0.
        """
        return place(entry, self.lines)

    def title(self, name: str) -> str:
        """The description that the file gives of a branch.

        Args:
            name: One of `names`.
        """
        return ""

    def file_entries(self, entries: np.ndarray) -> np.ndarray:
        """The entries of the file that these entries of the tree are.

        Args:
            entries: Counted from 0.
        """
        return entries

    def sibling(self, name: str) -> "Tree | None":
        """Another tree of the same ROOT file, or None if it has none of this name.

        Args:
            name: Its name, or a pattern.
        """
        return None

    def stored_number(self, where: str) -> float | None:
        """A number that a ROOT file keeps beside its trees, or None if it has no such object.

        Args:
            where: A TParameter, a histogram or a TVector. Of several values, `NAME[3]` takes the one with
                ROOT's number 3, and `NAME[label]` the bin with that label. Those that match a pattern are added.

        Raises:
            InputError: If it is not clear which value is meant. The message lists them.
        """
        return None

    def boundaries(self, names: Iterable[str]) -> list[int]:
        """The entries at which all of these branches start a compressed block.

        Args:
            names: Some of `names`.
        """
        return []

    def branch_kind(self, name: str) -> Kind:
        """What a format implements for `kind`.

        Args:
            name: One of `branches`.
        """
        return None

    def branch_array(self, name: str, start: int, stop: int) -> ak.Array | np.ndarray:
        """What a format implements for `array`.

        Args:
            name: One of `branches`.
            start: The first entry.
            stop: The entry after the last.
        """
        raise NotImplementedError

    def as_column(self, name: str, array: ak.Array | np.ndarray) -> Column:
        """The flat buffers of numbers or of lists of numbers.

        Args:
            name: The branch, for the error if it holds anything else.
            array: As `array` gives it.
        """
        if isinstance(array, np.ndarray):
            array = ak.from_iter(array[:1].tolist()) if array.dtype == object else ak.Array(array)
        layout, offsets = array.layout, None
        if array.ndim == 2:
            if layout.is_option:  # a missing list is an empty one
                layout = ak.to_packed(ak.fill_none(array, [], axis=0)).layout
            layout = layout.to_ListOffsetArray64(True)
            offsets = np.asarray(layout.offsets.data)
            layout = layout.content[: offsets[-1]]
        layout = _without_none(layout)
        if not layout.is_numpy or layout.data.ndim != 1 or layout.dtype.kind not in "biuf":
            raise InputError(
                f"{self.path}: the branch '{name}' holds {array.type.content!s:.60}, and must hold numbers "
                "or lists of numbers. Name another under 'input' in the config."
            )
        values = np.asarray(layout.data)
        return Column(values.astype(np.float32) if values.dtype == np.float16 else values, offsets)


def _without_none(layout: Any) -> Any:
    """A missing number becomes NaN, and so is counted as non-finite."""
    if layout.is_option:
        present = layout.project()
        if present.length == layout.length:
            layout = present.to_packed()
        elif present.is_numpy or present.is_unknown:
            layout = ak.to_packed(ak.fill_none(ak.values_astype(layout, np.float64), np.nan)).layout
    return layout.to_NumpyArray(np.float32) if layout.is_unknown else layout


def dotted_spellings(names: Iterable[str]) -> dict[str, str]:
    """ATLAS's RNTuples have a colon where its TTrees have a dot. Formulas read a colon as a dot too."""
    return {re.sub(r":\.?", ".", name): name for name in names if ":" in name}


def content_identity(read: Callable[[int, int], bytes], size: int, pieces: int) -> bytes:
    """In place of a UUID: a digest of so many pieces, spread over a file that `read(start, stop)` reads."""
    digest, length = hashlib.sha256(str(size).encode()), 2**14
    for start in np.unique(np.linspace(0, max(size - length, 0), pieces).astype(int)).tolist():
        digest.update(read(start, min(start + length, size)))
    return digest.digest()[:16]
