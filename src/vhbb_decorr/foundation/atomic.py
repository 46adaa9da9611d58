"""Files and folders that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vhbb_decorr.foundation.errors import StorageError

_UNFINISHED = ".unfinished-"
_REPLACED = ".replaced-"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names `path`."""
    try:
        yield
    except OSError as error:
        cure = "Check the free space and the permissions, then run the command again."
        if isinstance(error, FileExistsError | NotADirectoryError):
            cure = "A file stands where a folder is needed, so choose another name."
        raise StorageError(
            f"{path}: cannot be written ({error.strerror or error}). Earlier results are intact. {cure}"
        ) from error


def _scratch(path: Path) -> Path:
    # The suffix stays, because writers choose their format by it. Parquet readers skip dot files.
    return path.with_name(f"{_UNFINISHED}{uuid.uuid4().hex}{path.suffix}")


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` if the block ends without an error."""
    scratch = _scratch(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())  # a network disk may report that it is full only now
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def atomic_directory(path: Path) -> Iterator[Path]:
    """Yield an empty scratch folder that replaces `path` if the block ends without an error."""
    scratch = _scratch(path)
    with writing(path):
        scratch.mkdir(parents=True)
        try:
            yield scratch
            replace_directory(scratch, path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def replace_directory(new: Path, path: Path) -> None:
    """Rename `new` to `path`. If that is interrupted, `recover` brings back what `path` held."""
    old = path.with_name(f"{_REPLACED}{path.name}")
    if path.exists():
        shutil.rmtree(old, ignore_errors=True)
        path.rename(old)
    new.rename(path)
    shutil.rmtree(old, ignore_errors=True)


def recover(folder: Path) -> None:
    """Clear up after a killed writer. Nobody else may be writing to `folder`."""
    for old in folder.glob(f"{_REPLACED}*"):
        path = old.with_name(old.name.removeprefix(_REPLACED))
        if path.exists():
            shutil.rmtree(old)
        else:
            old.rename(path)
    for scratch in folder.glob(f"{_UNFINISHED}*"):
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(FileNotFoundError):
            scratch.unlink()
