"""Opening a table, whose format is told by its first bytes and not by its name."""

import bz2
import gzip
import lzma
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from vhbb_decorr.foundation.errors import ConfigError, InputError, VhbbError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.readers.cells import parse_columns
from vhbb_decorr.readers.delimited import read_delimited
from vhbb_decorr.readers.hdf5 import Columns, find_tables
from vhbb_decorr.readers.rows import Rows, repeated, require

_UNPACK: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_REFUSED = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "is a spreadsheet or a zip archive. Save the table as CSV.",
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the real file with 'git lfs pull'.",
}


def read_table(
    table: Path | str | pd.DataFrame, wanted: Collection[str], everything: bool = True, key: str | None = None
) -> Rows:
    """A table that has the `wanted` columns. Unless `everything` is asked for, the others may be left unread.

    `key` names a tree, dataset or group, in a file that holds several.
    """
    if isinstance(table, pd.DataFrame):
        return _collect("The table", _frame_columns(table), wanted, everything)
    path = Path(table).expanduser()
    try:
        rows = _read_file(path, wanted, everything, key)
    except (VhbbError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0] or repr(error)
        raise InputError(
            f"{path}: cannot be read ({cause}). Check the path, and that the file is whole."
        ) from error
    require(rows.source, wanted, [*rows.columns, *rows.unread])
    return rows


def _read_file(path: Path, wanted: Collection[str], everything: bool, key: str | None) -> Rows:
    source = str(path)
    start = b"PAR1" if path.is_dir() else _start(path)
    for marks, cause in _REFUSED.items():
        if start.startswith(marks):
            raise InputError(f"{path}: {cause}")
    if start.startswith(b"root\0"):
        import uproot

        with path.open("rb") as stream, uproot.open(stream) as file:  # uproot reads a colon as a tree's name
            return _collect(source, _choose(source, _trees(file), wanted, key), wanted, everything)
    if start.startswith(b"\x89HDF"):
        try:
            import h5py
        except ImportError:
            raise InputError(f"{path}: reading HDF5 needs `pip install 'vhbb-decorr[hdf5]'`.") from None
        with h5py.File(path, "r") as file:
            return _collect(source, _choose(source, dict(find_tables(file)), wanted, key), wanted, everything)
    if key is not None:
        raise ConfigError(f"{path}: holds one table. Leave out --key, which is for ROOT and HDF5 files.")
    if start.startswith(b"PAR1"):
        return _collect(source, _parquet_columns(path), wanted, everything)
    unpack = next((function for mark, function in _UNPACK.items() if start.startswith(mark)), bytes)
    return read_delimited(unpack(path.read_bytes()), source, wanted)


def _start(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a pipe or a device. Save the table to a file.")
    with path.open("rb") as stream:
        return stream.read(32)


def _frame_columns(frame: pd.DataFrame) -> Columns:
    return [(str(name), partial(_series_values, series)) for name, series in frame.items()]


def _series_values(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, np.dtype) or not series.hasnans:
        return series.to_numpy()
    return series.astype(object).to_numpy(na_value=None)


def _parquet_columns(path: Path) -> Columns:
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(path, partitioning="hive")

    def read(name: str) -> np.ndarray:
        return _series_values(dataset.to_table([name])[0].to_pandas())

    return [
        (field.name, None if pa.types.is_nested(field.type) else partial(read, field.name))
        for field in dataset.schema
    ]


def _trees(file: Any) -> dict[str, Columns]:
    found: dict[str, Columns] = {}
    for name in file.keys(filter_classname=["TTree", "TNtuple", "TNtupleD", "*RNTuple"], cycle=False):
        # uproot takes quadratic time to walk an RNTuple's inner fields.
        branches = file[name].itervalues(recursive="RNTuple" not in file.classname_of(name))
        found[name] = [(branch.name, partial(_branch_values, branch)) for branch in branches]
    return found


def _branch_values(branch: Any) -> np.ndarray:
    """Collections are left unread, as they can be many times larger than a file's plain numbers."""
    if "[" in branch.typename or "<" in branch.typename or len(branch):
        return np.empty((0, 0))
    values = branch.array()
    return np.asarray(values) if values.ndim == 1 and not values.fields else np.empty((0, 0))


def _choose(source: str, tables: Mapping[str, Columns], wanted: Collection[str], key: str | None) -> Columns:
    tables = {name.strip("/") or "/": columns for name, columns in tables.items()}
    if not tables:
        raise InputError(f"{source}: holds no tree and no table with named columns.")
    if key is not None:
        if (key.strip("/") or "/") not in tables:
            raise InputError(f"{source}: has no table '{key}'. {suggest(key, tables)}")
        return tables[key.strip("/") or "/"]
    found = {name: len(set(wanted) & dict(columns).keys()) for name, columns in tables.items()}
    if len(whole := [name for name in tables if found[name] == len(set(wanted))]) > 1:
        raise InputError(f"{source}: holds several such tables ({', '.join(whole)}). Choose one with --key.")
    return tables[max(found, key=found.__getitem__)]


def _collect(source: str, available: Columns, wanted: Collection[str], everything: bool) -> Rows:
    require(source, wanted, dict(available))
    available = [(name, read) for name, read in available if everything or name in wanted]
    plain = {name: _plain(np.asarray(read())) if read else None for name, read in available}
    usable = {name: values for name, values in plain.items() if values is not None}
    lengths = {name: len(usable[name]) for name in wanted if name in usable}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"'{name}' has {length}" for name, length in lengths.items())
        raise InputError(f"{source}: its columns differ in length ({sizes}), so they are not one table.")
    length = max(lengths.values(), default=None)
    if length == 0:
        raise InputError(f"{source}: has no rows.")
    usable = {name: values for name, values in usable.items() if len(values) == length}
    texts = {name: values for name, values in usable.items() if isinstance(values, pa.ChunkedArray)}
    parsed, faults = parse_columns(texts, point_is_usual=True)
    faults |= repeated([name for name, _ in available])
    return Rows(source, length or 0, usable | parsed, faults, [name for name in plain if name not in usable])


def _plain(values: np.ndarray) -> np.ndarray | pa.ChunkedArray | None:
    """Numbers, or text that may yet be numbers, or None."""
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1 or values.dtype.kind not in "biufSUO":
        return None
    if values.dtype.kind in "biuf":
        kind = np.int8 if values.dtype.kind == "b" else values.dtype.newbyteorder("=")
        return values.astype(kind, copy=False)
    cells = values.tolist()
    if not all(map(pd.api.types.is_scalar, cells)):
        return None
    texts = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells]
    return pa.chunked_array([pa.array(texts, pa.string())])
