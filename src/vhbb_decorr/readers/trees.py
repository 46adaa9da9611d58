"""TTree, RNTuple and Parquet behind one face: named branches, read as flat buffers."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import uproot

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.faults import reading

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "ROOT::Experimental::RNTuple")
_NUMBERS = re.compile(r"([\w:]+<)?(bool|float|double|std::u?int\d+_t)>?")


class Column(NamedTuple):
    """A value for each event, or with `offsets` a list: values[offsets[i] : offsets[i + 1]]."""

    values: np.ndarray
    offsets: np.ndarray | None = None


class Tree:
    """A table of events in a file, from `open_tree`. `names` are its branches; `Branches` reads them."""

    is_ttree = False

    def __init__(
        self, path: str, name: str, entries: int, uuid: bytes, names: Iterable[str], file: Any = None
    ) -> None:
        self._directory = file
        self.path, self.name, self.entries, self.uuid = path, name, entries, uuid
        self.names = frozenset(names)

    def sibling(self, name: str) -> "Tree | None":
        """Another tree of the same file, or None if it has none of this name."""
        if self._directory is None or name not in tree_names(self._directory):
            return None
        with reading(f"the tree '{name}'"):
            return RootTree(self.path, name, self._directory)

    def read(self, name: str, start: int, stop: int) -> Column:
        """One branch, from entry `start` up to `stop`."""
        raise NotImplementedError

    def boundaries(self, names: Iterable[str]) -> list[int]:
        """The entries at which all of these branches start a compressed block."""
        raise NotImplementedError

    def _flatten(self, name: str, array: ak.Array) -> Column:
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


def tree_names(directory: Any) -> list[str]:
    with reading("the list of trees"):
        classes = directory.classnames(cycle=False)
    return [name for name, kind in classes.items() if kind in _TREE_CLASSES]


def _without_none(layout: Any) -> Any:
    """A missing number becomes NaN, and so is counted as non-finite."""
    if layout.is_option:
        present = layout.project()
        if present.length == layout.length:
            layout = present.to_packed()
        elif present.is_numpy or present.is_unknown:
            layout = ak.to_packed(ak.fill_none(ak.values_astype(layout, np.float64), np.nan)).layout
    return layout.to_NumpyArray(np.float32) if layout.is_unknown else layout


@contextmanager
def _fast_zlib() -> Iterator[None]:
    """Unpack with libdeflate, which is much faster than zlib and checks the same sums.

    uproot's public switch, ZLIB.library, reaches only its writing.
    """
    unpacker = getattr(uproot.compression, "_decompress_ZLIB", SimpleNamespace())
    unpacker.library = "deflate"
    try:
        yield
    finally:
        vars(unpacker).pop("library", None)


class RootTree(Tree):
    """A TTree or an RNTuple."""

    def __init__(self, path: str, name: str, directory: Any) -> None:
        self._tree = tree = directory[name]
        self.is_ttree = isinstance(tree, uproot.TTree)
        self._branches: dict[str, Any] = {}
        if self.is_ttree:
            for branch in tree.itervalues(recursive=True):
                self._branches.setdefault(branch.name, branch)
        else:
            self._add_fields(tree)
        super().__init__(path, name, tree.num_entries, tree.file.uuid.bytes, self._branches, directory)

    def _add_fields(self, parent: Any) -> None:
        for field in parent.fields:
            self._branches[field.path] = field
            # Listing a field's members makes uproot search all fields: ten seconds for a NanoAOD file.
            if not _NUMBERS.fullmatch(field.typename):
                self._add_fields(field)

    def read(self, name: str, start: int, stop: int) -> Column:
        with reading(f"the branch '{name}'"), _fast_zlib():
            array = self._branches[name].array(entry_start=start, entry_stop=stop, array_cache=None)
            if len(array) != stop - start:
                raise ValueError(f"it has {len(array)} entries where {stop - start} should be")
        return self._flatten(name, array)

    def boundaries(self, names: Iterable[str]) -> list[int]:
        if not self.is_ttree:
            return sorted(cluster.num_first_entry for cluster in self._tree.cluster_summaries)
        edges = [set(map(int, self._branches[name].entry_offsets)) for name in names]
        return sorted(set.intersection(*edges)) if edges else []


class ParquetTree(Tree):
    """A Parquet file. The field `pt` of a column `Jet` of records is the branch `Jet_pt`, or `Jet.pt`."""

    def __init__(self, path: str, stream: Any) -> None:
        self._file = pq.ParquetFile(stream)
        self._fields: dict[str, tuple[str, str | None]] = {}
        for column in self._file.schema_arrow:
            kind = getattr(column.type, "storage_type", column.type)
            kind = getattr(kind, "value_type", kind)
            kind = getattr(kind, "storage_type", kind)
            for member in kind if pa.types.is_struct(kind) else ():
                for joint in "_.":
                    self._fields[f"{column.name}{joint}{member.name}"] = (column.name, member.name)
            self._fields[column.name] = (column.name, None)
        metadata = self._file.metadata
        groups = [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)]
        self._edges = np.cumsum([0, *groups])
        # Parquet has no UUID. The footer's sizes and the first data tell files apart as well.
        stream.seek(0)
        digest = hashlib.sha256(stream.read(2**16))
        stream.seek(-8 - metadata.serialized_size, 2)
        digest.update(stream.read())
        super().__init__(path, "Events", metadata.num_rows, digest.digest()[:16], self._fields)

    def read(self, name: str, start: int, stop: int) -> Column:
        column, member = self._fields[name]
        groups = np.flatnonzero((self._edges[1:] > start) & (self._edges[:-1] < stop)).tolist()
        leaves = [column]
        if member is not None:
            paths = (leaf.path for leaf in self._file.schema)
            leaves = [path for path in paths if path.startswith(f"{column}.") and path.endswith(f".{member}")]
        with reading(f"the column '{name}'"):
            # In batches, so that a file of one huge row group never has to fit in memory.
            pieces, position = [], int(self._edges[groups[0]])
            for batch in self._file.iter_batches(row_groups=groups, columns=leaves, use_threads=False):
                if position + len(batch) > start:
                    pieces.append(batch.column(0)[max(start - position, 0) : stop - position])
                position += len(batch)
                if position >= stop:
                    break
            array = ak.from_arrow(pa.concat_arrays(pieces))
        return self._flatten(name, array if member is None else array[member])

    def boundaries(self, names: Iterable[str]) -> list[int]:
        return self._edges.tolist()
