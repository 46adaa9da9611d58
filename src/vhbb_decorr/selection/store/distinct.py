"""Events that are there twice: found by their numbers or their columns, and in collision data kept once."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from vhbb_decorr.config.input_settings import InputSettings
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.store.parts import keys_of

STEP = "distinct"
"""The key in the cutflow."""
_PLACE = ["(part)", "(row)"]


def key_columns(inputs: InputSettings, events: pd.DataFrame, unnumbered: Sequence[str]) -> list[str]:
    """`input.distinct` as columns of `events`. The datasets in `unnumbered` have no event numbers."""
    renamed = {inputs.run: "run", inputs.luminosity_block: "luminosityBlock", inputs.event: "event"}
    renamed["luminosity_block"] = "luminosityBlock"
    columns = [name if name in events else renamed.get(name, name) for name in inputs.distinct]
    for name in columns:
        if name not in events or name in ("dataset", "process"):
            known = events.columns.drop(["dataset", "process"])
            raise ConfigError(
                f"input.distinct: the events have no column '{name}'. {suggest(name, known):.600}"
            )
    if "event" in columns and unnumbered:
        raise ConfigError(
            f"input.distinct: the dataset '{unnumbered[0]}' has no event numbers. Name their branch under "
            "input.event, or list measured columns that tell events apart, such as masses and momenta."
        )
    return list(dict.fromkeys(columns))


def repeated_rows(paths: Sequence[Path], columns: Sequence[str]) -> tuple[dict[Path, np.ndarray], int]:
    """The rows of each part whose `columns` an earlier row has; and how many look like other events."""
    rows = _candidates(paths, lambda path: _comparable(_read(path, columns)))
    if rows.empty:
        return {}, 0
    key = _comparable(rows[list(columns)])
    again = key.duplicated().to_numpy()
    group = key.groupby(list(columns), dropna=False, sort=False).ngroup().to_numpy()
    measured = measured_values(rows.drop(columns=[*columns, *_PLACE])).to_numpy()
    first = measured[np.unique(group, return_index=True)[1][group]]
    # Streams may differ in a trigger's weight, or in rounding, but not in most of what was measured.
    differing = (~np.isclose(measured, first, rtol=1e-3)).sum(axis=1)
    others = differing > ((measured != 0) | (first != 0)).sum(axis=1) / 2
    by_part = rows[again].groupby("(part)")["(row)"]
    return {paths[part]: found.to_numpy() for part, found in by_part}, int(others.sum())


def count_repeated(paths: Sequence[Path]) -> int:
    """How many rows agree with an earlier one in all that was measured."""

    def telling(frame: pd.DataFrame) -> pd.DataFrame:
        measured = measured_values(frame)
        return measured[(measured != 0).sum(axis=1) >= 2]  # one rounded number repeats by chance

    rows = _candidates(paths, lambda path: telling(_read(path)))
    return 0 if rows.empty else int(telling(rows).duplicated().sum())


def _candidates(paths: Sequence[Path], key: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """The whole rows whose key has the hash of another's. Of all others, only the hash is ever held."""
    hashes = [pd.util.hash_pandas_object(f, index=False) if len(f := key(path)) else None for path in paths]
    every = np.sort(np.concatenate([np.empty(0, np.uint64), *(h for h in hashes if h is not None)]))
    shared = np.unique(every[1:][every[1:] == every[:-1]])
    frames = []
    for part, hashed in enumerate(hashes if len(shared) else ()):
        if hashed is not None:
            found = shared[np.searchsorted(shared, hashed.to_numpy()) % len(shared)] == hashed.to_numpy()
            if len(rows := hashed.index[found]):
                frames.append(_read(paths[part]).loc[rows].assign(**{"(part)": part, "(row)": rows}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _read(path: Path, columns: Sequence[str] | None = None) -> pd.DataFrame:
    with pq.ParquetFile(path) as part:
        return part.read(columns, use_threads=False).to_pandas()


def _comparable(frame: pd.DataFrame) -> pd.DataFrame:
    """Equal values get equal bits: -0.0 is 0.0, and all NaNs are one."""
    floats = frame.select_dtypes("floating").astype(float)
    return frame.assign(**dict((floats + 0.0).where(floats.notna()).items()))


def measured_values(frame: pd.DataFrame) -> pd.DataFrame:
    """The fractional values, and zeros for the rest: flags and counters may differ between streams."""
    floats = frame.select_dtypes("floating").astype(float)
    floats = floats[[name for name in floats if name != "weight" and not name.startswith("weight_")]]
    return floats.where(np.isfinite(floats) & (floats != floats.round()), 0.0)


def with_step(cutflow: Mapping[str, Mapping[str, int]], removed: Mapping[str, int]) -> dict[str, Any]:
    """The cutflow with a last step, in which each dataset loses so many events."""
    return {
        name: {**steps, STEP: min(steps.values()) - removed.get(name, 0)} for name, steps in cutflow.items()
    }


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
