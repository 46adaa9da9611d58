"""The files of a dataset: lists, maps, globs and URLs; their stamps; and further attempts at remote ones."""

import glob
import hashlib
import os
import re
import time
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import fsspec

from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning, ClusterError, ConfigError, InputError
from vhbb_decorr.foundation.ordering import natural_order

_WITH_TREE = re.compile(r"(.+\.(?:root(?:\.\d+)?|h5|hdf5?|xlsx|npz)):([^:]+)", re.IGNORECASE)
_STAMP_BYTES = 4096
_REMOTE_TIMES = ("mtime", "ETag", "LastModified", "Last-Modified")
_FILE_KEYS = (
    "object_path",
    "steps",
    "num_entries",
    "num_selected_entries",
    "uuid",
    "format",
    "is_directory",
    "lfn",
    "pfn",
)
_FRIEND_KEYS = ("files", "tree", "alias")

FriendTree = tuple[str, str | None, str | None]
"""Its path, tree and alias."""
Result = TypeVar("Result")

PAUSES = (0.5, 1.5, 4.0)
"""Seconds before each further attempt: servers fail for moments, and a file must not be lost to that."""


@dataclass(frozen=True)
class File:
    """An absolute path or a URL. `stepped` is how many entries a preprocessed fileset's steps cover."""

    path: str
    tree: str | None = None
    stepped: int | None = None
    friends: tuple[FriendTree, ...] = ()


def is_remote(path: str) -> bool:
    """Whether `path` is a URL."""
    return "://" in path


def list_files(files: Any, tree: Any, folder: Path, where: str) -> tuple[File, ...]:
    """The files that a dataset's `files` names, with globs expanded."""
    if isinstance(files, str | Path):
        files = [files]
    elif isinstance(files, Set):
        files = sorted(files, key=natural_order)
    if not isinstance(files, Mapping | list | tuple) or not files:
        raise ConfigError(f"{where}: has no files. Give 'files' as a list, or as a map from file to tree.")
    found: dict[tuple[str, str | None], File] = {}
    entries: Any = files.items() if isinstance(files, Mapping) else ((name, None) for name in files)
    for name, detail in entries:
        if not isinstance(name, str | Path) or not str(name).strip() or "\0" in str(name):
            raise ConfigError(f"{where}: {name!r:.60} is not a file name.")
        name, stepped = str(name).strip(), None
        if isinstance(detail, Mapping):
            if unknown := [key for key in detail if key not in _FILE_KEYS]:
                warnings.warn(
                    f"{where}: a file's key '{unknown[0]}' is not used. Its tree is 'object_path', and all else "
                    "belongs into the dataset's metadata.",
                    AnalysisWarning,
                    stacklevel=2,
                )
            stepped, detail = _covered(detail.get("steps"), where), detail.get("object_path")
        if match := _WITH_TREE.fullmatch(name):
            name, detail = match[1], detail or match[2]
        named = detail or tree
        if not isinstance(named, str | None):
            raise ConfigError(f"{where}: the tree of {name} must be a name, not {named!r:.60}.")
        for path in _expand(name, folder, where):
            file = File(path, named and named.strip(), stepped)
            real = path if is_remote(path) else os.path.realpath(path)
            if (real, file.tree) in found:
                first = found[real, file.tree].path
                also = "" if first == path else f" (also as {first})"
                raise ConfigError(f"{where}: {path} is listed twice{also}. Remove one of the two.")
            found[real, file.tree] = file
    return tuple(found.values())


def add_friends(files: tuple[File, ...], friends: Any, folder: Path, where: str) -> tuple[File, ...]:
    """Each file with what a dataset's `friends` names for it."""
    for friend in friends if isinstance(friends, list | tuple) else [friends] if friends else []:
        if not (
            isinstance(friend, Mapping)
            and friend.keys() & {"files", "tree"}
            and friend.keys() <= {*_FRIEND_KEYS}
        ):
            raise ConfigError(
                f"{where}: a friend is a map with 'files', 'tree' or both, and perhaps 'alias', not {friend!r:.80}."
            )
        tree, alias = friend.get("tree"), friend.get("alias")
        if not isinstance(tree, str | None) or not isinstance(alias, str | None):
            raise ConfigError(f"{where}: a friend's tree and alias must be names, not {friend!r:.80}.")
        others = [File(file.path, tree) for file in files]
        if "files" in friend:
            others = _paired(files, list_files(friend["files"], tree, folder, f"{where}, friends"), where)
        files = tuple(
            replace(file, friends=(*file.friends, (other.path, other.tree, alias)))
            for file, other in zip(files, others, strict=True)
        )
    return files


def _paired(files: Sequence[File], friends: Sequence[File], where: str) -> list[File]:
    """By name if the friends have the files' names, and else in order."""
    if len(friends) != len(files):
        raise ConfigError(
            f"{where}: has {len(files)} files and {len(friends)} friends. Give one for each file."
        )
    by_name = {Path(friend.path).name: friend for friend in friends}
    names = [Path(file.path).name for file in files]
    return [by_name[name] for name in names] if sorted(by_name) == sorted(names) else list(friends)


def befriended(path: str, friends: Sequence[Sequence[Any]]) -> str:
    """The path under which `open_tree` gives a file together with these friends."""
    if not friends:
        return path
    from vhbb_decorr.readers.friends import FileWithFriends, Friend

    return FileWithFriends(path, tuple(Friend(*friend) for friend in friends))


def _covered(steps: Any, where: str) -> int | None:
    if not steps:
        return None
    try:
        pairs = steps if isinstance(steps[0], list | tuple) else [steps]
        return sum(int(stop) - int(start) for start, stop in pairs)
    except (TypeError, ValueError, KeyError):
        raise ConfigError(f"{where}: steps must be [start, stop] pairs, not {steps!r:.60}.") from None


def _expand(name: str, folder: Path, where: str) -> list[str]:
    if name.startswith("file://"):
        name = unquote(name.removeprefix("file://"))
    if is_remote(name):
        if "*" not in name.partition("?")[0]:
            return [name]
        matches = _expand_url(name, where)
    else:
        name = os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser fails on ~name of no user)
        # macOS and Linux spell accents differently, and Windows has its own separator.
        spellings = [name, *(unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))]
        literal = [spelling for spelling in spellings if os.path.lexists(folder / spelling)]
        if literal or not glob.has_magic(name):
            names = [(literal or spellings)[0]]
        else:  # root_dir, so that a bracket in the folder's name is no pattern
            names = sorted(glob.glob(name, root_dir=folder, recursive=True), key=natural_order)  # noqa: PTH207
        matches = [str((folder / match).absolute()) for match in names]
    if not matches:
        raise ConfigError(f"{where}: no file matches '{name}'. Relative paths start at {folder.absolute()}.")
    return matches


def _expand_url(url: str, where: str) -> list[str]:
    try:
        system, pattern = fsspec.url_to_fs(url)
        paths = sorted(patiently(True, partial(system.glob, pattern)), key=natural_order)
    except Exception as error:  # each protocol has its own
        raise ConfigError(f"{where}: cannot list {url} ({error}). Check it, or list the files.") from None
    # Most protocols answer without the server's part of the URL.
    server = url.removesuffix(pattern)
    return [path if is_remote(path) else server + path for path in paths]


def stamp(path: str) -> str | None:
    """A digest of a file's size, times and both ends, which hold its UUID or footer; None if unreadable."""
    try:
        if is_remote(path):
            system, inner = fsspec.url_to_fs(path)
            known = system.info(inner)
            size, times = known["size"], [known.get(key) for key in _REMOTE_TIMES]
            ends = system.cat_file(inner, 0, min(size, _STAMP_BYTES))
            ends += system.cat_file(inner, max(size - _STAMP_BYTES, 0), size)
        elif Path(path).is_dir():  # of Parquet parts
            return digest(
                [(str(part), stamp(str(part))) for part in sorted(Path(path).rglob("*")) if part.is_file()]
            )
        else:
            with Path(path).open("rb") as stream:
                status = os.fstat(stream.fileno())
                # `cp -p` and `rsync -t` can keep the first time, and nothing can keep the second.
                size, times = status.st_size, [status.st_mtime_ns, status.st_ctime_ns]
                ends = stream.read(_STAMP_BYTES)
                stream.seek(max(size - _STAMP_BYTES, 0))
                ends += stream.read()
    except Exception:  # the survey reports the cause
        return None
    return hashlib.sha256(f"{size} {times} ".encode() + ends).hexdigest()


def attempts(remote: bool) -> Iterator[None]:
    """One turn of a loop for each attempt, with the pauses between them."""
    yield
    for pause in PAUSES if remote else ():
        time.sleep(pause)
        yield


def patiently(remote: bool, read: Callable[[], Result]) -> Result:
    """What `read` returns, or its last OSError."""
    for _ in attempts(remote):
        try:
            return read()
        except OSError as error:
            last = error
    raise last


class _Missing(str):
    """The fault of a local file that is not there."""


def fault_of(path: str, error: BaseException) -> str:
    """On a worker: why a file cannot be read."""
    fault = " ".join(str(error).split())
    return fault if is_remote(path) or Path(path).exists() else _Missing(fault)


def check_fault(path: str, fault: str, skip: bool) -> None:
    """Raise unless the file may be skipped. One that only the worker cannot find is sound."""
    if isinstance(fault, _Missing) and Path(path).is_file():
        raise ClusterError(
            f"{path}: is here, but a worker does not find it. Put the files on a file system that the workers "
            "share, or give their URLs."
        )
    if not skip:
        raise InputError(f"{path}: {fault}. Restore the file, or leave it out with --skip-bad-files.")
