"""Whether any two selected events share their numbers, found in memory that does not grow with them."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.selection.store.parts import keys_of


def numbers_repeat(paths: Sequence[Path], rows: int, scratch: Path, at_once: int = 1_000_000) -> bool:
    """Look through Parquet parts of about `rows` rows in all, `at_once` at a time."""
    buckets = math.ceil(rows / at_once)
    if buckets <= 1:
        return any(_repeats(keys) for keys in _sorted_keys(paths, math.inf))
    # Keys are hashes, so equal slices of their range hold about equally many.
    edges = np.array([2**64 // buckets * index for index in range(1, buckets)], np.uint64)
    with writing(scratch), tempfile.TemporaryDirectory(dir=scratch) as folder:
        for keys in _sorted_keys(paths, at_once):
            if _repeats(keys):
                return True
            for index, piece in enumerate(np.split(keys, np.searchsorted(keys, edges))):
                with Path(folder, str(index)).open("ab") as stream:
                    stream.write(piece.tobytes())
        return any(_repeats(np.sort(np.fromfile(path, np.uint64))) for path in Path(folder).iterdir())


def _sorted_keys(paths: Sequence[Path], at_once: float) -> Iterator[np.ndarray]:
    held: list[np.ndarray] = []
    size = 0
    for index, path in enumerate(paths, 1):
        with pq.ParquetFile(path) as part:
            table = part.read(IDENTITY, use_threads=False)
        held.append(keys_of(table))
        size += table.num_rows
        if size >= at_once or index == len(paths):
            keys, held, size = np.concatenate(held), [], 0
            keys.sort()
            yield keys


def _repeats(keys: np.ndarray) -> bool:
    return bool((keys[1:] == keys[:-1]).any())
