"""The baskets of an outlined branch, unpacked into flat buffers with one copy."""

import queue
import struct
from collections.abc import Iterator
from typing import Any

import awkward as ak
import numpy as np
import uproot

from vhbb_decorr.readers.tree_outline import BranchOutline

_KEY = struct.Struct(">i2xi4xh")  # bytes in the file, bytes unpacked, the key's length
_KEY_END = struct.Struct(">iix")  # entries, the end of the values
_TYPE_NAMES = {"bool": "bool", "float32": "float", "float64": "double"}


class PlainBranch:
    """What a `RootTree` asks of uproot's branch, for one of numbers or of counted lists."""

    branches = ()

    def __init__(self, outline: BranchOutline, source: Any) -> None:
        self._outline, self._source = outline, source
        self.title, self.entry_offsets = outline.title, outline.edges

    @property
    def typename(self) -> str:
        name = self._outline.dtype.name
        return _TYPE_NAMES.get(name, f"{name}_t") + "[]" * self._outline.is_list

    def array(self, entry_start: int, entry_stop: int, array_cache: None = None) -> ak.Array:
        dtype, is_list = self._outline.dtype, self._outline.is_list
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
            own = offsets[done : done + high - low + 1]
            before = int(own[0])
            np.add(starts[1 + low : 1 + high], np.int64(before - int(starts[1 + low])), out=own[:-1])
            own[-1] = before + end - begin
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
            content = packed[key:]
            if len(content) != unpacked:
                cursor = uproot.Cursor(chunk.start + key)
                content = uproot.compression.decompress(chunk, cursor, {}, size - key, unpacked).raw_data
            starts = content[last - key :].view(">i4")
            _require(len(starts) < 2 or starts[1] == key, "lists")
            yield int(edges[index]), count, content[: last - key], starts


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"a basket's {what} do not add up")
