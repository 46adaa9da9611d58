"""Tables that come as numpy arrays: from HDF5, npz, npy, text, spreadsheets and DataFrames."""

import io
import pickle
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.faults import reading
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.readers.trees import ONLY, Kind, Tree

_WIDEST = 1000  # of a matrix whose columns are taken for a table's


class Stored(NamedTuple):
    """A column, and a function that reads a slice of its rows."""

    name: str
    length: int
    read: Callable[[slice], np.ndarray]


class ArrayTree(Tree):
    """The rows are as many as the `wanted` columns have, or else as most columns have."""

    def __init__(
        self, path: str, name: str, uuid: bytes, columns: Sequence[Stored], wanted: Collection[str] = ()
    ) -> None:
        self._columns = {column.name: column for column in columns}
        self._whole = cache(lambda name: _plain(self._columns[name].read(slice(None))))
        lengths = Counter(column.length for column in [c for c in columns if c.name in wanted] or columns)
        entries = max(lengths, key=lambda length: (lengths[length], length), default=0)
        super().__init__(path, name, entries, uuid, [column.name for column in columns])

    @classmethod
    def of_rows(cls, rows: Rows, name: str, uuid: bytes) -> "ArrayTree":
        tree = cls(rows.source, name, uuid, [stored(*column) for column in rows.columns.items()])
        tree._whole = rows.columns.__getitem__  # type: ignore[assignment]
        tree.faults, tree.lines, tree.notes = dict(rows.faults), rows.lines, rows.notes
        return tree

    def branch_kind(self, name: str) -> Kind:
        if self._columns[name].length != self.entries:
            return None
        values = self.branch_array(name, 0, min(self.entries, 1))
        if values.ndim != 1:
            return None
        return "number" if values.dtype.kind in "biuf" else "text" if values.dtype == object else None

    def branch_array(self, name: str, start: int, stop: int) -> np.ndarray:
        column = self._columns[name]
        if column.length != self.entries:
            raise InputError(
                f"{self.path}: its columns differ in length ('{name}' has {column.length}, and others have "
                f"{self.entries}), so they are not one table."
            )
        with reading(f"the column '{name}'"):
            values = column.read(slice(start, stop))
            # What Python objects are is known only from all of them.
            return self._whole(name)[start:stop] if values.dtype == object else _plain(values)


def _plain(values: np.ndarray) -> np.ndarray:
    """Numbers in this machine's byte order, or text as `str`. Anything else gets another type than these."""
    values = np.asarray(values[:, 0] if values.shape[1:] == (1,) else values)
    if values.dtype.kind in "biuf":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind not in "SUO" or values.ndim != 1:
        return values
    cells = values.tolist()
    if pd.api.types.infer_dtype(values) == "string":
        return np.where(pd.isna(values), None, values.astype(object))  # type: ignore[call-overload]
    if not all(map(pd.api.types.is_scalar, cells)):
        return np.empty((len(cells), 0))
    with suppress(pa.ArrowException, OverflowError):
        if pa.types.is_primitive((array := pa.array(cells, from_pandas=True)).type):
            is_time = pa.types.is_temporal(array.type)
            return (
                array.cast(pa.float64(), safe=False) if array.null_count and not is_time else array
            ).to_numpy(False)
    texts = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells]
    return np.where(pd.isna(values), None, np.array(texts, object))  # type: ignore[call-overload]


def stored(name: str, values: Any) -> Stored:
    return Stored(name, len(values), values.__getitem__)


def frame_tree(frame: pd.DataFrame, source: str, uuid: bytes = b"") -> Tree:
    def read(series: pd.Series, rows: slice) -> np.ndarray:
        if isinstance(series.dtype, np.dtype) or not series.hasnans:
            return series.iloc[rows].to_numpy()
        return series.iloc[rows].astype(object).to_numpy(na_value=None)

    columns = [Stored(str(name), len(frame), partial(read, series)) for name, series in frame.items()]
    return ArrayTree(source, ONLY, uuid, columns)


def numpy_columns(stream: Any) -> Iterator[Stored]:
    """Of an npz or npy file. A matrix `X` gives X_0, X_1 and so on; a nameless one x0, x1, as in the estimator."""
    loaded = np.load(stream, allow_pickle=False)
    for name in [""] if isinstance(loaded, np.ndarray) else loaded.files:
        try:
            array = loaded[name] if name else loaded
        except ValueError:  # Python objects are pickled, and unpickling can run code
            yield Stored(name, -1, np.empty(0).__getitem__)
            continue
        if array.ndim and array.dtype.names:
            prefix = f"{name}." if name and len(loaded.files) > 1 else ""
            yield from (stored(prefix + field, array[field]) for field in array.dtype.names)
        elif array.ndim == 2 and 1 < array.shape[1] <= _WIDEST:
            yield from (stored(f"{name}_{i}" if name else f"x{i}", part) for i, part in enumerate(array.T))
        elif array.ndim:
            yield stored(name or "x0", array)


def hdf5_tables(group: Any) -> Iterator[tuple[str, list[Stored]]]:
    """Each table in an h5py group and below it, by its path in the file.

    That is a compound dataset, a group of columns, or a DataFrame that pandas stored. pandas and PyTables
    unpickle parts of such a file, which can run code, so h5py reads all three.
    """
    import h5py

    kind = group.attrs.get("pandas_type")
    if kind in (b"frame", b"frame_table"):
        yield group.name, list(_fixed_frame(group) if kind == b"frame" else _table_frame(group))
        return
    # Links may lead to other files, or in circles.
    members = {
        name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)
    }
    loose = []
    for name, member in members.items():
        if isinstance(member, h5py.Group):
            yield from hdf5_tables(member)
        elif not isinstance(member, h5py.Dataset) or not member.shape:
            continue
        elif member.dtype.names:
            fields = member.dtype.names
            yield member.name, [stored(field, member.fields(field)) for field in fields]
        else:
            loose.append(stored(name, member))
    if loose:
        yield group.name, loose


def _fixed_frame(group: Any) -> Iterator[Stored]:
    length = len(group["axis1" if "axis1" in group else "axis1_label0"])
    for index in range(group.attrs["nblocks"]):
        block = group[f"block{index}_values"]
        is_time = block.attrs.get("value_type", b"").startswith((b"datetime", b"timedelta"))
        names = group[f"block{index}_items"][()].tolist()
        for place, name in enumerate(names):
            read = _times if is_time else partial(_block_column, block, place, len(names))
            yield Stored(name.decode() if isinstance(name, bytes) else str(name), length, read)


def _block_column(block: Any, place: int, count: int, rows: slice) -> np.ndarray:
    if block.dtype == object:
        return np.array(_unpickled(block[0].tobytes()).state[-1], object)[place::count][rows]
    return block[rows, place] if block.attrs.get("transposed") else block[place, rows]


def _table_frame(group: Any) -> Iterator[Stored]:
    table = group["table"]
    for field in _unpickled(group.attrs["values_cols"]):
        is_time = table.attrs[f"{field}_dtype"].startswith((b"datetime", b"timedelta"))
        for place, name in enumerate(_unpickled(table.attrs[f"{field}_kind"])):
            yield Stored(
                str(name), len(table), _times if is_time else partial(_table_column, group, field, place)
            )


def _table_column(group: Any, field: str, place: int, rows: slice) -> np.ndarray:
    table = group["table"]
    values = table.fields(field)[rows]
    values = values[:, place] if values.ndim > 1 else values
    if table.attrs.get(f"{field}_meta") != b"category":
        return values
    categories = group[f"meta/{field}/meta/table"]["values"]
    return np.array([*categories.tolist(), None], object)[values]  # the code of a gap is -1


def _times(rows: slice) -> np.ndarray:
    """pandas stores times as whole numbers, which are no use as such."""
    return np.empty(0, "datetime64[ns]")


class _Inert:
    """Stands in for every class and function that a pickle names, and only keeps the state that it is given."""

    def __init__(self, *arguments: Any) -> None:
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return type("_Inert", (_Inert,), {})  # a new class each time, since a pickle can alter it


def _unpickled(raw: bytes) -> Any:
    return _Unpickler(io.BytesIO(raw)).load()
