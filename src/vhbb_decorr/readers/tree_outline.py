"""The branches of a TTree that holds only numbers and counted lists of them, as NanoAOD does.

uproot builds a dozen objects for each branch, which for NanoAOD takes longer than selecting a chunk. This
reads what locating the baskets needs, and leaves any other tree to uproot.
"""

import re
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_TREE_VERSION, _BRANCH_VERSION, _LEAF_VERSION = 20, 13, 2  # since ROOT 6.12
_LEAVES = {f"TLeaf{letter}": code for letter, code in zip("OBSILGFD", "?bhiqqfd", strict=True)}
_COUNTED, _NEW_CLASS, _KNOWN_CLASS, _REFERENCED = 0x4000_0000, 0xFFFF_FFFF, 0x8000_0000, 0x10
_LEAF_TITLE = re.compile(r"[^\[\]]*(\[[A-Za-z_][^\[\]]*\])?")

_START, _WORD, _OBJECT, _ARRAY = map(struct.Struct, (">IH", ">I", ">6xI", ">i4x"))
_TREE = struct.Struct(">q56xI48x")  # entries, cluster ranges
_FILLED = struct.Struct(">8xii8x")  # room for a table of lists, baskets written
_SIZES = struct.Struct(">4xI4xqq16x")  # room for baskets, entries, first entry
_EMPTY_ARRAY = struct.pack(">IHH17x", _COUNTED + 21, 3, 1)
_LEAF = struct.Struct(">i9x?I")  # fixed length, whether unsigned, the counting leaf


class BranchOutline(NamedTuple):
    """Basket i has `sizes[i]` bytes at `places[i]`, and the entries from `edges[i]` up to `edges[i + 1]`."""

    name: str
    title: str
    dtype: np.dtype
    is_list: bool
    sizes: np.ndarray
    edges: np.ndarray
    places: np.ndarray


@dataclass(frozen=True)
class Outline:
    entries: int
    branches: list[BranchOutline]


class _OtherLayoutError(ValueError):
    pass


def read_outline(record: bytes, key_length: int) -> Outline | None:
    """From a TTree's unpacked record. None if it is of any other kind, or damaged."""
    stream = _Stream(record, key_length)
    try:
        entries = stream.tree_head()
        return Outline(entries, [stream.branch(entries) for _ in range(stream.array()[0])])
    except (ValueError, LookupError, struct.error):
        return None


def without_branches(record: bytes) -> bytes | None:
    """The record of the same TTree if it had no branch. None if its version is another."""
    stream = _Stream(record, 0)
    try:
        stream.tree_head()
    except (ValueError, struct.error):
        return None
    body = stream.passed[_WORD.size :] + 2 * _EMPTY_ARRAY + bytes(4)  # no branches, leaves or aliases
    return _WORD.pack(_COUNTED + len(body)) + body


def _require(condition: object) -> None:
    if not condition:
        raise _OtherLayoutError


class _Stream:
    """A place in ROOT's serialisation, in which each object begins with its length and version."""

    def __init__(self, record: bytes, key_length: int) -> None:
        self._record, self._at = record, 0
        self._tag_shift = key_length + 2
        self._classes: dict[int, str] = {}

    @property
    def passed(self) -> bytes:
        return self._record[: self._at]

    def tree_head(self) -> int:
        """Go as far as the branches, and give the number of entries."""
        self._begin(_TREE_VERSION)
        for _ in range(4):  # the name, and the styles of line, fill and marker
            self._skip()
        entries, ranges = self._take(_TREE)
        self._at += 2 * (1 + 8 * ranges)
        self._skip()
        return entries

    def array(self) -> tuple[int, int]:
        """Go to a TObjArray's first item, and give the number of items and the array's end."""
        end = self._begin(3)
        self._object()
        self._text()
        return self._take(_ARRAY)[0], end

    def branch(self, entries: int) -> BranchOutline:
        _require(self._class() == "TBranch")
        end = self._begin(_BRANCH_VERSION)
        name, title = self._named()
        self._skip()
        table, written = self._take(_FILLED)
        self._skip()
        _require(not self._record[self._at - 1])  # no I/O feature, which would change the baskets
        room, own_entries, first = self._take(_SIZES)
        parts, self._at = self.array()
        _require(not parts and not first and own_entries == entries and 0 <= written < room)
        dtype, is_list = self._leaf()
        _require(table or not is_list)
        self._skip()
        sizes, edges, places = (self._numbers(kind, room) for kind in (">i4", ">i8", ">i8"))
        # Baskets may also lie in another file, or unwritten in this record.
        _require(not self._text() and self._at == end and edges[0] == 0 and edges[written] == entries)
        return BranchOutline(
            name, title, dtype, is_list, sizes[:written], edges[: written + 1], places[:written]
        )

    def _leaf(self) -> tuple[np.dtype, bool]:
        count, end = self.array()
        _require(count == 1)
        code = _LEAVES[self._class()]
        self._begin(1)
        self._begin(_LEAF_VERSION)
        shape = _LEAF_TITLE.fullmatch(self._named()[1])
        length, unsigned, counter = self._take(_LEAF)
        _require(length == 1 and counter < _COUNTED and shape and bool(shape[1]) == bool(counter))
        self._at = end
        return np.dtype(code.upper() if unsigned and code in "bhiq" else code), bool(counter)

    def _take(self, layout: struct.Struct) -> tuple[int, ...]:
        values = layout.unpack_from(self._record, self._at)
        self._at += layout.size
        return values

    def _begin(self, wanted: int | None = None) -> int:
        """Go into an object, and give its end."""
        length, version = _START.unpack_from(self._record, self._at)
        _require(length & _COUNTED and wanted in (None, version))
        self._at += _START.size
        return self._at - 2 + length - _COUNTED

    def _skip(self) -> None:
        self._at = self._begin()

    def _object(self) -> None:
        if self._take(_OBJECT)[0] & _REFERENCED:
            self._at += 2

    def _named(self) -> tuple[str, str]:
        end = self._begin(1)
        self._object()
        texts = self._text(), self._text()
        _require(self._at == end)
        return texts

    def _text(self) -> str:
        length = self._record[self._at]
        self._at += 1
        if length == 255:
            (length,) = self._take(_WORD)
        self._at += length
        return self._record[self._at - length : self._at].decode(errors="surrogateescape")

    def _class(self) -> str:
        """Of the object that follows. A class is spelt out once, and later named by that place."""
        _require(self._take(_WORD)[0] & _COUNTED)
        place = self._at + self._tag_shift
        if (tag := self._take(_WORD)[0]) != _NEW_CLASS:
            return self._classes[tag - _KNOWN_CLASS]
        end = self._record.index(0, self._at)
        self._classes[place], self._at = self._record[self._at : end].decode(), end + 1
        return self._classes[place]

    def _numbers(self, kind: str, count: int) -> np.ndarray:
        values = np.frombuffer(self._record, kind, count, self._at + 1)
        self._at += 1 + values.nbytes
        return values
