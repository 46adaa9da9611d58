"""Opening a file, whose format is told by its first bytes, and choosing the table that holds the events."""

import bz2
import csv
import difflib
import gzip
import io
import json
import lzma
import re
import textwrap
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import fsspec
import pandas as pd
import pyarrow as pa
import uproot

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.arrays import ArrayTree, frame_tree, hdf5_tables, numpy_columns
from vhbb_decorr.readers.delimited import as_utf8, read_delimited
from vhbb_decorr.readers.faults import BadFileError, reading
from vhbb_decorr.readers.friends import ChainedTree, TreeWithFriends, as_patterns, matching
from vhbb_decorr.readers.parquet import ParquetTree, feather_file, parquet_folder
from vhbb_decorr.readers.root_files import RootFile
from vhbb_decorr.readers.root_trees import RootTree
from vhbb_decorr.readers.trees import ONLY, Friend, Tree, content_identity

Contents = Tree | Mapping[str, Callable[[], Tree]]
"""The one table of a format that holds just one, or else a function that opens each table, by name."""

_UNPACK: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": lambda raw: pa.input_stream(pa.py_buffer(raw), compression="zstd").read(),
}
_JSON = re.compile(rb'[\x80-\xff\0\s]*(\[[\0\s]*)?\{[\0\s]*"')  # in any encoding
USUAL_TREES = ("Events", "Delphes", "CollectionTree", "EventData")
_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}


@contextmanager
def open_tree(path: Path | str, name: str | None = None, handle: Any = None) -> Iterator[Tree]:
    """The events of a file, local or remote.

    Args:
        path: ROOT, Parquet (also a folder of parts), CSV, HDF5, npz, npy, Feather, JSON or a spreadsheet.
        name: A tree, dataset or sheet, or a pattern such as `DF_*/tree` for several in turn. By default the
            evident one.
        handle: The file, if uproot has it open already, or else the tree itself.

    Raises:
        OSError: If the file is missing or damaged.
        InputError: If the file is sound, but has no such tree or cannot be used.
    """
    if isinstance(handle, Tree):
        yield handle
        return
    with ExitStack() as stack:
        tables = stack.enter_context(open_tables(str(path), handle=handle))
        tree = tables if isinstance(tables, Tree) else _event_tree(tables, str(path), name)
        friends = [(friend, _open_friend(friend, tree, stack)) for friend in getattr(path, "friends", ())]
        yield TreeWithFriends(tree, friends) if friends else tree


def _open_friend(friend: Friend, tree: Tree, stack: ExitStack) -> Tree:
    """Unless it is named, its tree is the one named like the events', or else the evident one."""
    try:
        tables = stack.enter_context(open_tables(friend.path))
        if isinstance(tables, Tree):
            return tables
        return _event_tree(
            tables, friend.path, friend.tree or (tree.name if matching(tree.name, tables) else None)
        )
    except BadFileError as error:
        raise BadFileError(f"its friend {friend.path} is of no use: {error}") from None


def list_trees(path: Path | str) -> list[str]:
    """The names of a file's trees, datasets or sheets."""
    with open_tables(str(path)) as tables:
        return [tables.name] if isinstance(tables, Tree) else list(tables)


@contextmanager
def open_tables(path: str, wanted: Collection[str] = (), handle: Any = None) -> Iterator[Contents]:
    """All that a file holds. The `wanted` names tell a header from a title, and rows from other arrays."""
    with ExitStack() as stack:
        with reading("the file"):
            tables = (
                _root_tables(RootFile(path, stack, handle))
                if isinstance(handle, uproot.ReadOnlyDirectory)
                else _open_file(path, wanted, stack)
            )
        yield tables


def _open_file(path: str, wanted: Collection[str], stack: ExitStack) -> Contents:
    remote = "://" in path
    if not remote and Path(path).is_dir():
        return parquet_folder(path)
    if not remote and Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path}: is a pipe or a device. Save the table to a file.")
    stream = stack.enter_context(_open_remote(path) if remote else Path(path).open("rb"))  # noqa: SIM115
    start, size = stream.read(64), stream.seek(0, 2)
    if start.startswith(b"PAR1"):
        return ParquetTree(path, stream)
    # The version follows. Older releases of uproot.update made it negative, which ROOT does not mind.
    if start.startswith((b"root\0", b"root\xff")) or start == b"root":
        _check_length(start, size)
        return _root_tables(RootFile(path, stack))
    if start.startswith(b"version https://git-lfs"):
        raise BadFileError("it is a Git LFS pointer, not the data ('git lfs pull' fetches that)")
    if not size:
        raise BadFileError("it has no bytes")
    # Or a server's error page, saved under the file's name, would pass for a table of words.
    if not wanted and {".root", ".parquet"} & set(Path(path).suffixes[-2:]) and ".csv" not in path[-8:]:
        raise BadFileError("it is neither a ROOT nor a Parquet file")
    return _other_tables(path, stream, start, wanted, stack)


def _open_remote(url: str) -> Any:
    try:
        system, path = fsspec.url_to_fs(url)
    except (ImportError, ValueError) as error:
        cure = "Install the 'xrootd' extra, or: pip install fsspec-xrootd xrootd"
        cure = cure if url.startswith("root://") else "Check the URL, or install fsspec's package for it"
        raise InputError(f"{url}: its protocol cannot be used here ({error}). {cure}.") from None
    try:
        return system.open(path, "rb", block_size=2**16)
    except FileNotFoundError as error:  # its own message is only the URL
        raise BadFileError(f"the server does not deliver it ({error.__cause__ or 'not found'})") from None


def _check_length(header: bytes, size: int) -> None:
    large = int.from_bytes(header[4:8], signed=True) >= 1_000_000
    written = int.from_bytes(header[12:20] if large else header[12:16])
    if size < max(written, 64):
        raise BadFileError(
            f"it is truncated: {size:,} bytes are there" + f" of {written:,}" * (size < written)
        )


def _root_tables(file: RootFile) -> Contents:
    is_emptied = "Runs" in file and _BOOKKEEPING.issuperset(file)  # a skim left no event
    return RootTree(file, ONLY, absent=True) if is_emptied else file


def _event_tree(tables: Mapping[str, Callable[..., Tree]], path: str, name: str | None) -> Tree:
    """The named tree, else the evident one."""
    if not tables:
        raise BadFileError("it holds no tree, as when the job that wrote it did not finish")
    if name is None:
        found = [tree for tree in USUAL_TREES if tree in tables][:1]
        found = found or [tree for tree in tables if tree not in _BOOKKEEPING]
        if len(found) != 1:
            raise InputError(f"{path}: holds the trees {_listed(tables)}. Name one in the fileset.")
        name = found[0]
    return named_tree(tables, path, name)


def named_tree(tables: Mapping[str, Callable[..., Tree]], path: str, name: str) -> Tree:
    """The table of this name, or those that match it as one."""
    name = name.strip("/") or "/"
    with reading(f"the tree '{name}'"):
        if name in tables:
            return tables[name]()
        if isinstance(tables, RootFile) and name.partition(";")[0] in tables:  # Tree;1 is an earlier cycle
            return tables.tree(name)
        if found := matching(name, tables):
            return ChainedTree(name, [tables[key]() for key in found])
    known = {key.lower(): key for key in as_patterns(tables)}
    near = [key for key in known if key.endswith(f"/{name.lower()}")] or difflib.get_close_matches(
        name.lower(), known, 1
    )
    raise InputError(
        f"{path}: has no tree '{name}', only {_listed(tables)}. "
        + (
            f"Did you mean '{known[near[0]]}'?"
            if len(near) == 1
            else "Name one of these, or several by a pattern."
        )
    )


def _listed(names: Collection[str]) -> str:
    return textwrap.shorten(", ".join(as_patterns(names)), 600)


def _other_tables(
    path: str, stream: Any, start: bytes, wanted: Collection[str], stack: ExitStack
) -> Contents:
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
        found = hdf5_tables(stack.enter_context(_open_hdf5(path, stream)))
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


def _sheets(path: str, stream: Any, uuid: bytes, wanted: Collection[str]) -> Contents:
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
