"""Tables in HDF5: a compound dataset, a group of columns, or a DataFrame that pandas stored.

pandas and PyTables unpickle parts of such a file, which can run code. So h5py reads all three kinds.
"""

import io
import pickle
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from vhbb_decorr.readers.arrays import Stored, stored


def find_tables(group: Any) -> Iterator[tuple[str, list[Stored]]]:
    """Each table in an h5py group and below it, by its path in the file."""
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
            yield from find_tables(member)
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
