"""Whether a result is up to date: each is stored together with a stamp that says what it was made from.

A stamp's `basis` stands for the events, model and categories. A result with another one is wrong, and is moved
aside. Its other keys stand for the settings and the code too, and decide whether a stage has to be repeated.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from vhbb_decorr.foundation.atomic import atomic_directory
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.pipeline.directory.rundir import STAMP, read_record, write_record


def read_stamp(result: Path) -> dict[str, Any]:
    """That of a folder, a Parquet file or a JSON record; empty if there is none."""
    if result.is_dir():
        return read_record(result / STAMP)
    if result.suffix != ".parquet":
        return read_record(result)
    with suppress(OSError, ValueError), result.open("rb") as stream:
        return {key.decode(): text.decode() for key, text in (pq.read_schema(stream).metadata or {}).items()}
    return {}


def is_up_to_date(result: Path, is_intact: Callable[[], bool] = lambda: True, **made_from: Any) -> bool:
    """Whether the result's stamp has these values, and none of its files was lost or damaged since."""
    stamp = read_stamp(result)
    return bool(stamp) and all(stamp.get(key) == value for key, value in made_from.items()) and is_intact()


def amend(folder: Path, **fields: Any) -> None:
    """For a result that another request has proved to give too."""
    stamp = read_stamp(folder)
    if (amended := stamp | plain(fields)) != stamp:
        write_record(folder / STAMP, **amended)


@contextmanager
def stamped(folder: Path, **stamp: Any) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield an empty folder and its stamp, which the block may add to. The two then replace `folder` at once."""
    with atomic_directory(folder) as scratch:
        yield scratch, stamp
        write_record(scratch / STAMP, **stamp)
