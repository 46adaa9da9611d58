"""Opening a file: its kind, whether it is whole, and which tree holds the events."""

import difflib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import fsspec
import uproot

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.faults import BadFileError, reading
from vhbb_decorr.readers.trees import ParquetTree, RootTree, Tree, tree_names

_USUAL_TREES = ("Events", "Delphes", "CollectionTree")
_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}


@contextmanager
def open_tree(path: Path | str, name: str | None = None, handle: Any = None) -> Iterator[Tree]:
    """The events of a ROOT or Parquet file, local or remote. An unreadable file raises OSError.

    Without `name` it is the file's evident tree. `handle` is the file, if uproot has it open already.
    """
    with ExitStack() as stack:
        if not isinstance(handle, uproot.ReadOnlyDirectory):
            handle = stack.enter_context(_open_file(str(path)))
        yield _event_tree(handle, str(path), name)


@contextmanager
def _open_file(path: str) -> Iterator[Any]:
    """Yield uproot's directory of a ROOT file, or the tree of a Parquet file."""
    remote = "://" in path
    with ExitStack() as stack:
        with reading("the file"):
            stream = stack.enter_context(_open_remote(path) if remote else Path(path).open("rb"))  # noqa: SIM115
            start, size = stream.read(64), stream.seek(0, 2)
            if start.startswith(b"PAR1"):
                opened = ParquetTree(path, stream)
            elif start.startswith(b"root"):
                # fsspec would take a bracket in a local path for a pattern.
                source = {} if remote else {"handler": uproot.MultithreadedFileSource, "use_threads": False}
                _check_length(start, size)
                opened = stack.enter_context(uproot.open({path: None}, array_cache=None, **source))
            elif start.startswith(b"version https://git-lfs"):
                raise BadFileError("it is a Git LFS pointer, not the data ('git lfs pull' fetches that)")
            else:
                raise BadFileError("it is neither a ROOT nor a Parquet file" if size else "it has no bytes")
        yield opened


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


def _event_tree(opened: Any, path: str, name: str | None) -> Tree:
    """The named tree, else the evident one. It is empty if a skim left only the bookkeeping."""
    if isinstance(opened, Tree):
        return opened
    trees = tree_names(opened)
    if not trees:
        raise BadFileError("it holds no tree, as when the job that wrote it did not finish")
    candidates = [tree for tree in trees if tree not in _BOOKKEEPING]
    if not candidates and "Runs" in trees:
        return Tree(path, name or "Events", 0, opened.file.uuid.bytes, (), opened)
    if name is None:
        found = [tree for tree in _USUAL_TREES if tree in trees][:1] or candidates
        if len(found) != 1:
            raise InputError(f"{path}: holds the trees {', '.join(trees)}. Name one in the fileset.")
        name = found[0]
    name = name.strip("/")
    if name.partition(";")[0] not in trees:
        near = difflib.get_close_matches(name, trees, n=1)
        raise InputError(
            f"{path}: has no tree '{name}', only {', '.join(trees)}. "
            + (f"Did you mean '{near[0]}'?" if near else "Name the right one in the fileset.")
        )
    with reading(f"the tree '{name}'"):
        return RootTree(path, name, opened)
