"""Opening a file, whose format is told by its first bytes, and choosing the table that holds the events."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import uproot

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.readers.faults import BadFileError, reading
from vhbb_decorr.readers.formats import Tables, other_tables
from vhbb_decorr.readers.parquet import ParquetTree, parquet_folder
from vhbb_decorr.readers.root_trees import RootTree, tree_names
from vhbb_decorr.readers.trees import ONLY, Tree

_USUAL_TREES = ("Events", "Delphes", "CollectionTree", "EventData")
_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}


@contextmanager
def open_tree(path: Path | str, name: str | None = None, handle: Any = None) -> Iterator[Tree]:
    """The events of a file, local or remote. An unreadable file raises OSError.

    It may be ROOT, Parquet (also a folder of parts), CSV, HDF5, npz, npy, Feather, JSON or a spreadsheet.
    `name` chooses a tree, dataset or sheet; without it, it is the evident one. `handle` is the file, if
    uproot has it open already, or else the tree itself.
    """
    if isinstance(handle, Tree):
        yield handle
        return
    with open_tables(str(path), handle=handle) as tables:
        yield tables if isinstance(tables, Tree) else _event_tree(tables, str(path), name)


def list_trees(path: Path | str) -> list[str]:
    """The names of a file's trees, datasets or sheets."""
    with open_tables(str(path)) as tables:
        return [tables.name] if isinstance(tables, Tree) else list(tables)


@contextmanager
def open_tables(path: str, wanted: Collection[str] = (), handle: Any = None) -> Iterator[Tables]:
    """All that a file holds. The `wanted` names tell a header from a title, and rows from other arrays."""
    with ExitStack() as stack:
        with reading("the file"):
            tables = (
                _root_tables(path, handle)
                if isinstance(handle, uproot.ReadOnlyDirectory)
                else _open_file(path, wanted, stack)
            )
        yield tables


def _open_file(path: str, wanted: Collection[str], stack: ExitStack) -> Tables:
    remote = "://" in path
    if not remote and Path(path).is_dir():
        return parquet_folder(path)
    if not remote and Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path}: is a pipe or a device. Save the table to a file.")
    stream = stack.enter_context(_open_remote(path) if remote else Path(path).open("rb"))  # noqa: SIM115
    start, size = stream.read(64), stream.seek(0, 2)
    if start.startswith(b"PAR1"):
        return ParquetTree(path, stream)
    if start.startswith(b"root\0") or start == b"root":
        # fsspec would take a bracket in a local path for a pattern.
        source = {} if remote else {"handler": uproot.MultithreadedFileSource, "use_threads": False}
        _check_length(start, size)
        return _root_tables(path, stack.enter_context(uproot.open({path: None}, array_cache=None, **source)))
    if start.startswith(b"version https://git-lfs"):
        raise BadFileError("it is a Git LFS pointer, not the data ('git lfs pull' fetches that)")
    if not size:
        raise BadFileError("it has no bytes")
    # Or a server's error page, saved under the file's name, would pass for a table of words.
    if not wanted and {".root", ".parquet"} & set(Path(path).suffixes[-2:]) and ".csv" not in path[-8:]:
        raise BadFileError("it is neither a ROOT nor a Parquet file")
    return other_tables(path, stream, start, wanted, stack)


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
    large = int.from_bytes(header[4:8]) >= 1_000_000
    written = int.from_bytes(header[12:20] if large else header[12:16])
    if size < max(written, 64):
        raise BadFileError(
            f"it is truncated: {size:,} bytes are there" + f" of {written:,}" * (size < written)
        )


def _root_tables(path: str, directory: Any) -> Tables:
    names = tree_names(directory)
    if "Runs" in names and _BOOKKEEPING.issuperset(names):  # a skim left no event
        return RootTree(path, ONLY, directory, absent=True)
    return {name: partial(RootTree, path, name, directory) for name in names}


def _event_tree(tables: Mapping[str, Callable[..., Tree]], path: str, name: str | None) -> Tree:
    """The named tree, else the evident one."""
    if not tables:
        raise BadFileError("it holds no tree, as when the job that wrote it did not finish")
    if name is None:
        found = [tree for tree in _USUAL_TREES if tree in tables][:1]
        found = found or [tree for tree in tables if tree not in _BOOKKEEPING]
        if len(found) != 1:
            raise InputError(f"{path}: holds the trees {', '.join(tables)}. Name one in the fileset.")
        name = found[0]
    return named_tree(tables, path, name)


def named_tree(tables: Mapping[str, Callable[..., Tree]], path: str, name: str) -> Tree:
    name = name.strip("/") or "/"
    listed = name if name in tables else name.partition(";")[0]
    if listed not in tables:
        hint = suggest(name, tables)
        raise InputError(
            f"{path}: has no tree '{name}', only {', '.join(tables)}. "
            + (hint if hint.startswith("Did") else "Name one of these.")
        )
    with reading(f"the tree '{name}'"):
        opener: Any = tables[listed]
        # Tree;1 is an earlier cycle of a ROOT tree.
        return (
            opener()
            if listed == name or opener.func is not RootTree
            else RootTree(path, name, opener.args[2])
        )
