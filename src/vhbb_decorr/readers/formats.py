"""The formats beside ROOT and Parquet."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from typing import Any

import pandas as pd
import pyarrow as pa

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.arrays import ArrayTree, frame_tree, numpy_columns
from vhbb_decorr.readers.delimited import as_utf8, read_delimited
from vhbb_decorr.readers.hdf5 import find_tables
from vhbb_decorr.readers.parquet import feather_file
from vhbb_decorr.readers.trees import ONLY, Tree, content_identity

Tables = Tree | Mapping[str, Callable[[], Tree]]
"""The one table of a format that holds just one, or else a function that opens each table, by name."""

_UNPACK: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": lambda raw: pa.input_stream(pa.py_buffer(raw), compression="zstd").read(),
}
_JSON = re.compile(rb'[\x80-\xff\0\s]*(\[[\0\s]*)?\{[\0\s]*"')  # in any encoding


def other_tables(path: str, stream: Any, start: bytes, wanted: Collection[str], stack: ExitStack) -> Tables:
    """What the file holds that begins with `start`. `stack` keeps open what has to stay so."""

    def read(first: int, last: int) -> bytes:
        stream.seek(first)
        return stream.read(last - first)

    size = stream.seek(0, 2)
    uuid = content_identity(read, size, 256)
    # MATLAB, for one, puts a block of its own before the HDF5.
    is_hdf5 = any(read(first, first + 4) == b"\x89HDF" for first in (0, 512))
    members = (
        zipfile.ZipFile(stream).namelist()
        if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(stream)
        else []
    )
    stream.seek(0)
    if is_hdf5:
        found = find_tables(stack.enter_context(_open_hdf5(path, stream)))
        named = {name.strip("/") or "/": columns for name, columns in found}
        return {
            name: partial(ArrayTree, path, name, uuid, columns, wanted) for name, columns in named.items()
        }
    if start.startswith(b"\x93NUMPY") or (members and all(name.endswith(".npy") for name in members)):
        return ArrayTree(path, ONLY, uuid, list(numpy_columns(stream)), wanted)
    if start.startswith(b"ARROW1"):
        return feather_file(path, stream, uuid)
    if start.startswith(b"\xd0\xcf\x11\xe0") or {"[Content_Types].xml", "mimetype"} & set(members):
        return _sheets(path, stream, uuid, wanted)
    if members:
        archive = zipfile.ZipFile(stream)
        files = [name for name in members if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
        return {name: partial(_member, path, archive, name, uuid, wanted) for name in files}
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: is a damaged spreadsheet or zip archive. Save the table as CSV.")
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(f"{path}: is a pickle, and opening one can run code. Save the table as Parquet.")
    unpack = next((function for mark, function in _UNPACK.items() if start.startswith(mark)), bytes)
    raw = unpack(read(0, size))
    return _text(path, ONLY, raw, uuid, wanted) if wanted else _last_text(path, ONLY, raw, uuid, ())


def _open_hdf5(path: str, stream: Any) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path}: reading HDF5 needs `pip install 'vhbb-decorr[hdf5]'`.") from None
    with suppress(ImportError):  # only a file that is compressed with Blosc, bzip2 and the like needs it
        import hdf5plugin  # noqa: F401
    return h5py.File(stream if "://" in path else path, "r")


def _text(path: str, name: str, raw: bytes, uuid: bytes, wanted: Collection[str]) -> Tree:
    if not _JSON.match(raw):
        return ArrayTree.of_rows(read_delimited(raw, path, wanted), name, uuid)
    raw = as_utf8(raw, path, [])
    try:
        content = json.loads(raw)
    except json.JSONDecodeError:
        content = [json.loads(line) for line in raw.splitlines() if line.strip()]
    if isinstance(content, dict) and {"columns", "data"} <= content.keys():
        return frame_tree(pd.DataFrame(content["data"], columns=content["columns"]), path, uuid)
    if isinstance(content, dict) and {"schema", "data"} == content.keys():
        content = content["data"]
    return frame_tree(pd.DataFrame(content), path, uuid)


_last_text = lru_cache(maxsize=1)(_text)  # a worker opens a file for each chunk, and text is parsed whole


def _member(path: str, archive: zipfile.ZipFile, name: str, uuid: bytes, wanted: Collection[str]) -> Tree:
    return _text(path, name, archive.read(name), uuid, wanted)


def _sheets(path: str, stream: Any, uuid: bytes, wanted: Collection[str]) -> Tables:
    """Each sheet is read as the CSV that it would be saved as, with its titles, remarks and totals."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(stream)

    def read(name: str) -> Tree:
        text = io.StringIO()
        csv.writer(text).writerows(
            [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
            for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        )
        return ArrayTree.of_rows(read_delimited(text.getvalue().encode(), path, wanted), name, uuid)

    return {name: partial(read, name) for name in book.sheet_names if book.get_sheet_by_name(name).height}
