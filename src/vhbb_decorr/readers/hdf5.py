"""Tables in HDF5: a compound dataset, a group of columns, or a DataFrame that pandas stored.

pandas and PyTables unpickle parts of such a file, which can run code. So h5py reads all three kinds.
"""

import io
import pickle
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

Columns = list[tuple[str, Callable[[], np.ndarray] | None]]
"""Each column's name with a function that reads it; None if it is not one number or text for each row."""


def find_tables(group: Any) -> Iterator[tuple[str, Columns]]:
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
    loose: Columns = []
    for name, member in members.items():
        if isinstance(member, h5py.Group):
            yield from find_tables(member)
        elif not isinstance(member, h5py.Dataset) or not member.shape:
            continue
        elif member.dtype.names:
            fields = member.dtype.names
            yield member.name, [(field, partial(member.fields(field).__getitem__, ())) for field in fields]
        else:
            loose.append((name, partial(member.__getitem__, ())))
    if loose:
        yield group.name, loose


def _fixed_frame(group: Any) -> Iterator[tuple[str, Any]]:
    for index in range(group.attrs["nblocks"]):
        block = group[f"block{index}_values"]
        is_time = block.attrs.get("value_type", b"").startswith((b"datetime", b"timedelta"))
        names = group[f"block{index}_items"][()].tolist()
        for place, name in enumerate(names):
            read = partial(_block_column, block, place, len(names))
            yield name.decode() if isinstance(name, bytes) else str(name), None if is_time else read


def _block_column(block: Any, place: int, count: int) -> np.ndarray:
    if block.dtype == object:
        return np.array(_unpickled(block[0].tobytes()).state[-1], object)[place::count]
    return block[:, place] if block.attrs.get("transposed") else block[place]


def _table_frame(group: Any) -> Iterator[tuple[str, Any]]:
    table = group["table"]
    for field in _unpickled(group.attrs["values_cols"]):
        is_time = table.attrs[f"{field}_dtype"].startswith((b"datetime", b"timedelta"))
        for place, name in enumerate(_unpickled(table.attrs[f"{field}_kind"])):
            yield str(name), None if is_time else partial(_table_column, group, field, place)


def _table_column(group: Any, field: str, place: int) -> np.ndarray:
    table = group["table"]
    values = table[field].reshape(len(table), -1)[:, place]
    if table.attrs.get(f"{field}_meta") != b"category":
        return values
    categories = group[f"meta/{field}/meta/table"]["values"]
    return np.array([*categories.tolist(), None], object)[values]  # the code of a gap is -1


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
