"""Direct reading of a TTree that holds only numbers and counted lists of them, as NanoAOD does.

uproot builds a dozen objects for each branch, which for NanoAOD takes longer than selecting a chunk. This
reads only what locating the baskets needs, unpacks them with one copy, and leaves anything else to uproot.
"""

import queue
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import awkward as ak
import deflate
import numpy as np
import uproot

from vhbb_decorr.readers.trees import Friend

_TREE_VERSION, _BRANCH_VERSION, _LEAF_VERSION = 20, 13, 2  # since ROOT 6.12
_LEAVES = {f"TLeaf{letter}": code for letter, code in zip("OBSILGFD", "?bhiqqfd", strict=True)}
_COUNTED, _NEW_CLASS, _KNOWN_CLASS, _REFERENCED = 0x4000_0000, 0xFFFF_FFFF, 0x8000_0000, 0x10
_NO_TABLES = 1  # kGenerateOffsetMap, ROOT's only I/O feature
_OTHER_LAYOUT = ValueError, LookupError, struct.error
_LEAF_TITLE = re.compile(r"[^\[\]]*(?:\[([A-Za-z_][^\[\]]*)\])?")

_START, _WORD, _TAGGED, _OBJECT, _ARRAY = map(struct.Struct, (">IH", ">I", ">II", ">6xI", ">i4x"))
_TREE = struct.Struct(">q32xd16xI48x")  # entries, weight, cluster ranges
_FILLED = struct.Struct(">8xii8x")  # room for a table of lists, baskets written
_SIZES = struct.Struct(">4xI4xqq16x")  # room for baskets, entries, first entry
_EMPTY_ARRAY = struct.pack(">IHH17x", _COUNTED + 21, 3, 1)
_LEAF = struct.Struct(">i9x?I")  # fixed length, whether unsigned, the counting leaf
_KEY = struct.Struct(">i2xi4xh")  # bytes in the file, bytes unpacked, the key's length
_KEY_END = struct.Struct(">iix")  # entries, the end of the values
_TYPE_NAMES = {"bool": "bool", "float32": "float", "float64": "double"}
_BLOCK_HEAD = 9  # bytes before each compressed block, the last three of which give its unpacked size


class BranchOutline(NamedTuple):
    """Basket i has `sizes[i]` bytes at `places[i]`, and the entries from `edges[i]` up to `edges[i + 1]`."""

    title: str
    dtype: np.dtype
    counter: str | None
    """For lists, the leaf that has their lengths."""
    has_tables: bool
    """Whether the baskets say where each list starts. With kGenerateOffsetMap they do not."""
    sizes: np.ndarray
    edges: np.ndarray
    places: np.ndarray


class Outline:
    """From a TTree's unpacked record. A branch is looked at more closely only when it is asked for."""

    def __init__(self, record: bytes, key_length: int) -> None:
        self._record, self._key_length = record, key_length
        self._starts: dict[str, int] = {}
        stream = _Stream(record, key_length)
        self.entries, self.weight = stream.tree_head()
        for _ in range(stream.array()[0]):
            start = stream.at
            name, title, stream.at = stream.branch_head()
            self._starts.setdefault(name, start)
            _require(":" not in title or self.branch(name))  # or it may have several leaves
        self.names = list(self._starts)

    def branch(self, name: str) -> BranchOutline | None:
        """None for a branch that uproot must read."""
        with suppress(*_OTHER_LAYOUT):
            return _Stream(self._record, self._key_length, self._starts[name]).branch(self.entries)
        return None


def read_outline(record: bytes, key_length: int) -> Outline | None:
    """None if the tree holds objects, is of another version, or is damaged."""
    with suppress(*_OTHER_LAYOUT):
        return Outline(record, key_length)
    return None


def stored_friends(record: bytes, key_length: int) -> list[Friend]:
    """Those of a TTree of any version. uproot stops reading before their list."""
    return stream.friends() if (stream := _Stream.at_first(record, key_length, "TFriendElement")) else []


def index_names(record: bytes, key_length: int) -> tuple[str, ...]:
    """The major and minor formula of a TTree's index, if it has one."""
    return stream.index() if (stream := _Stream.at_first(record, key_length, "TTreeIndex")) else ()


def without_branches(record: bytes) -> bytes | None:
    """The record of the same TTree if it had no branch. None if its version is another."""
    stream = _Stream(record, 0)
    try:
        stream.tree_head()
    except _OTHER_LAYOUT:
        return None
    body = record[_WORD.size : stream.at] + 2 * _EMPTY_ARRAY + bytes(4)  # no branches, leaves or aliases
    return _WORD.pack(_COUNTED + len(body)) + body


def _require(condition: object, what: str = "parts") -> None:
    if not condition:
        raise ValueError(f"a basket's {what} do not add up")


class _Stream:
    """A place in ROOT's serialisation, in which each object begins with its length and version."""

    def __init__(self, record: bytes, key_length: int, at: int = 0) -> None:
        self._record, self.at = record, at
        self._tag_shift = key_length + 2

    @classmethod
    def at_first(cls, record: bytes, key_length: int, name: str) -> "_Stream | None":
        """At the first object of a class that stands after the branches."""
        found = record.rfind(_WORD.pack(_NEW_CLASS) + name.encode() + b"\0")
        return cls(record, key_length, found - _WORD.size) if found > 0 else None

    def friends(self) -> list[Friend]:
        found = []
        for _ in range(_WORD.unpack_from(self._record, self.at - _WORD.size)[0]):  # the list's length
            self._class()
            end = self._begin()
            alias, path = self._named()
            found.append(Friend(path, self._text(), alias))
            self.at = end
            self._text()  # the list's option for this item
        return found

    def index(self) -> tuple[str, str]:
        self._class()
        self._begin()
        self._skip()
        return self._text(), self._text()

    def tree_head(self) -> tuple[int, float]:
        """Go as far as the branches, and give the number of entries and the tree's weight."""
        self._begin(_TREE_VERSION)
        for _ in range(4):  # the name, and the styles of line, fill and marker
            self._skip()
        entries, weight, ranges = self._take(_TREE)
        self.at += 2 * (1 + 8 * ranges)
        self._skip()
        return entries, weight

    def array(self) -> tuple[int, int]:
        """Go to a TObjArray's first item, and give the number of items and the array's end."""
        end = self._begin(3)
        self._object()
        self._text()
        return self._take(_ARRAY)[0], end

    def branch_head(self) -> tuple[str, str, int]:
        """Go into a branch, and give its name, its title and its end."""
        _require(self._class() == "TBranch")
        end = self._begin(_BRANCH_VERSION)
        return *self._named(), end

    def branch(self, entries: int) -> BranchOutline:
        _, title, end = self.branch_head()
        self._skip()
        table, written = self._take(_FILLED)
        self._skip()
        _require((features := self._record[self.at - 1]) <= _NO_TABLES)
        room, filled, first = self._take(_SIZES)
        parts, self.at = self.array()
        _require(not parts and not first and filled == entries and 0 <= written < room)
        dtype, counter = self._leaf()
        _require(table or not counter)
        self._skip()
        sizes, edges, places = (self._numbers(kind, room) for kind in (">i4", ">i8", ">i8"))
        # Baskets may also lie in another file, or unwritten in this record.
        _require(not self._text() and self.at == end and edges[0] == 0 and edges[written] == entries)
        _require(places[:written].all())
        return BranchOutline(
            title, dtype, counter, not features, sizes[:written], edges[: written + 1], places[:written]
        )

    def _leaf(self) -> tuple[np.dtype, str | None]:
        count, end = self.array()
        _require(count == 1)
        code = _LEAVES[self._class()]
        self._begin(1)
        self._begin(_LEAF_VERSION)
        shape = _LEAF_TITLE.fullmatch(self._named()[1])
        length, unsigned, counter = self._take(_LEAF)
        _require(length == 1 and counter < _COUNTED and shape and bool(shape[1]) == bool(counter))
        self.at = end
        return np.dtype(code.upper() if unsigned and code in "bhiq" else code), shape and shape[1]

    def _take(self, layout: struct.Struct) -> tuple[Any, ...]:
        values = layout.unpack_from(self._record, self.at)
        self.at += layout.size
        return values

    def _begin(self, wanted: int | None = None) -> int:
        """Go into an object, and give its end."""
        length, version = _START.unpack_from(self._record, self.at)
        _require(length & _COUNTED and wanted in (None, version))
        self.at += _START.size
        return self.at - 2 + length - _COUNTED

    def _skip(self) -> None:
        self.at = self._begin()

    def _object(self) -> None:
        if self._take(_OBJECT)[0] & _REFERENCED:
            self.at += 2

    def _named(self) -> tuple[str, str]:
        end = self._begin(1)
        self._object()
        texts = self._text(), self._text()
        _require(self.at == end)
        return texts

    def _text(self) -> str:
        length = self._record[self.at]
        self.at += 1
        if length == 255:
            (length,) = self._take(_WORD)
        self.at += length
        return self._record[self.at - length : self.at].decode(errors="surrogateescape")

    def _class(self) -> str:
        """Of the object that follows. A class is spelt out once, and later named by that place."""
        length, tag = self._take(_TAGGED)
        _require(length & _COUNTED and tag & _KNOWN_CLASS)
        start = self.at if tag == _NEW_CLASS else tag - _KNOWN_CLASS - self._tag_shift + _WORD.size
        end = self._record.index(0, start)
        self.at = end + 1 if tag == _NEW_CLASS else self.at
        return self._record[start:end].decode()

    def _numbers(self, kind: str, count: int) -> np.ndarray:
        values = np.frombuffer(self._record, kind, count, self.at + 1)
        self.at += 1 + values.nbytes
        return values


class PlainBranch:
    """What a `RootTree` asks of uproot's branch, for one of numbers or of counted lists."""

    branches = ()

    def __init__(
        self, outline: BranchOutline, source: Any, lengths: Callable[[int, int], np.ndarray]
    ) -> None:
        self._outline, self._source, self._lengths = outline, source, lengths
        self.title, self.entry_offsets = outline.title, outline.edges

    @property
    def typename(self) -> str:
        name = self._outline.dtype.name
        return _TYPE_NAMES.get(name, f"{name}_t") + "[]" * bool(self._outline.counter)

    def array(self, entry_start: int, entry_stop: int, array_cache: None = None) -> ak.Array:
        dtype, is_list = self._outline.dtype, bool(self._outline.counter)
        stored, shift = dtype.newbyteorder(">"), dtype.itemsize.bit_length() - 1
        entry_stop = min(entry_stop, int(self.entry_offsets[-1]))
        offsets = np.zeros(max(entry_stop - entry_start, 0) * is_list + 1, np.int64)
        pieces, done = [np.empty(0, stored)], 0
        for first, count, values, starts in self._baskets(entry_start, entry_stop):
            low, high = max(entry_start - first, 0), min(entry_stop - first, count)
            if not is_list:
                _require(len(values) == count << shift, "values")
                pieces.append(values.view(stored)[low:high])
                continue
            # The table has its length, and then each entry's first byte, counted from the start of the key.
            _require(len(starts) > count, "lists")
            begin = int(starts[1 + low] - starts[1])
            end = len(values) if high == count else int(starts[1 + high] - starts[1])
            _require(0 <= begin <= end <= len(values), "lists")
            piece = offsets[done : done + high - low + 1]
            before = int(piece[0])
            np.add(starts[1 + low : 1 + high], np.int64(before - int(starts[1 + low])), out=piece[:-1])
            piece[-1] = before + end - begin
            pieces.append(values[begin:end].view(stored))
            done += high - low
        content = ak.contents.NumpyArray(np.concatenate(pieces, dtype=dtype))
        if not is_list:
            return ak.Array(content)
        # Compiled selections trust these, and not every compression has a checksum.
        _require(not (offsets[1:] < offsets[:-1]).any(), "lists")
        _require(not np.bitwise_or.reduce(offsets) % dtype.itemsize, "lists")
        offsets >>= shift
        return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), content))

    def _baskets(self, start: int, stop: int) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Of each basket in the range: its first entry, their number, its values' bytes, and its table."""
        outline = self._outline
        edges = outline.edges.astype(np.int64)
        _require((edges[1:] >= edges[:-1]).all(), "entries")
        wanted = np.flatnonzero(np.maximum(edges[:-1], start) < np.minimum(edges[1:], stop))
        places, sizes = outline.places[wanted].tolist(), outline.sizes[wanted].tolist()
        ranges = [(place, place + size) for place, size in zip(places, sizes, strict=True)]
        # All in one request, which a server answers in one round trip.
        chunks = self._source.chunks(ranges, queue.Queue()) if ranges else []
        by_place = {chunk.start: chunk for chunk in chunks}  # they need not come in the order asked for
        for index, place in zip(wanted.tolist(), places, strict=True):
            chunk = by_place[place]
            packed = chunk.raw_data
            size, unpacked, key = _KEY.unpack_from(packed)
            count, last = _KEY_END.unpack_from(packed, key - _KEY_END.size)
            _require(size == len(packed) and 0 <= last - key <= unpacked, "bytes")
            _require(count == edges[index + 1] - edges[index], "entries")
            content = _unpacked(chunk, key, unpacked)
            starts = content[last - key :].view(">i4")
            _require(len(starts) < 2 or starts[1] == key, "lists")
            if outline.counter and not outline.has_tables:
                lengths = self._lengths(*edges[index : index + 2].tolist())
                starts = np.cumsum([0, 0, *lengths.tolist()]) * outline.dtype.itemsize
                _require(starts[-1] == last - key, "lists")
            yield int(edges[index]), count, content[: last - key], starts


def _unpacked(chunk: Any, key_length: int, size: int) -> np.ndarray:
    packed = chunk.raw_data[key_length:]
    if len(packed) == size:
        return packed
    head = packed[:_BLOCK_HEAD].tobytes()
    if head.startswith(b"ZL") and int.from_bytes(head[-3:], "little") == size:
        # libdeflate is much faster than uproot's zlib, and checks the same sum.
        content = np.frombuffer(deflate.zlib_decompress(packed[_BLOCK_HEAD:], size), np.uint8)
        _require(len(content) == size, "bytes")
        return content
    cursor = uproot.Cursor(chunk.start + key_length)
    return uproot.compression.decompress(chunk, cursor, {}, len(packed), size).raw_data
