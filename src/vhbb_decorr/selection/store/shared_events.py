"""Which datasets hold the same events: a sample of each is looked for in all others, by its measured values.

Event numbers say nothing here, since samples often each count from one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from vhbb_decorr.selection.store.distinct import measured_values

_COLUMNS, _PARTS, _ROWS = 6, 8, 4000
_BEYOND_CHANCE = 10

Datasets = Mapping[str, Sequence[Path]]
Mapper = Callable[[Callable[[Sequence[Path]], Any], Datasets], dict[str, Any]]
"""Applies a function to the parts of each dataset."""


def sharing_events(datasets: Datasets, mapper: Mapper) -> Iterator[tuple[str, str, float]]:
    """Pairs of datasets, with the share of the first's events that the second holds too."""
    if len(datasets) < 2 or not (columns := _telling_columns(datasets)):
        return
    samples = mapper(partial(_sample, columns), datasets)
    every = np.concatenate(list(samples.values()))
    wanted = np.unique(_hashes(every))
    found = mapper(partial(_count, columns, np.unique(every[:, 0]), wanted), datasets)
    counts = {name: pd.Series(*pair[::-1], dtype=float) for name, pair in found.items()}
    sampled = {name: np.unique(_hashes(rows)) for name, rows in samples.items() if len(rows)}
    is_single = {name: counts[name].loc[hashes].to_numpy() == 1 for name, hashes in sampled.items()}

    def share(one: str, other: str) -> float:
        """Coarse values agree by chance, as often as they do among the other's own events."""
        held = np.isin(sampled[one][is_single[one]], counts[other].index)
        chance = (np.count_nonzero(~is_single[other]) + 1) / len(sampled[other])
        return float(held.mean()) if held.sum() > 2 and held.mean() > _BEYOND_CHANCE * chance else 0.0

    for pair in combinations(sorted(sampled), 2):
        if (most := max((share(*order), order) for order in (pair, pair[::-1])))[0]:
            yield *most[1], most[0]


def _telling_columns(datasets: Datasets) -> list[str]:
    """Those with the most different values."""
    variety = pd.Series(dtype=float)
    for paths in datasets.values():
        for path in paths:
            with pq.ParquetFile(path) as part:
                if (head := next(part.iter_batches(500, use_threads=False), None)) is not None:
                    variety = variety.add(measured_values(head.to_pandas()).nunique() - 1, fill_value=0)
                    break
    return variety[variety > 0].sort_index().nlargest(_COLUMNS).index.tolist()


def _read(path: Path, columns: Sequence[str]) -> np.ndarray:
    """Their bits in single precision, which is all that some formats keep."""
    with pq.ParquetFile(path) as part:
        table = part.read(columns, use_threads=False)
    with np.errstate(over="ignore"):
        return np.column_stack([table[name].to_numpy().astype(np.float32) for name in columns]).view(
            np.uint32
        )


def _hashes(rows: np.ndarray) -> np.ndarray:
    return pd.util.hash_pandas_object(pd.DataFrame(rows), index=False).to_numpy()


def _sample(columns: Sequence[str], paths: Sequence[Path]) -> np.ndarray:
    filled = [path for path in paths if pq.read_metadata(path).num_rows] or paths
    chosen = filled[:: -(-len(filled) // _PARTS)]
    tables = (_read(path, columns) for path in chosen)
    return np.concatenate([rows[:: max(len(rows) * len(chosen) // _ROWS, 1)].copy() for rows in tables])


def _count(
    columns: Sequence[str], firsts: np.ndarray, wanted: np.ndarray, paths: Sequence[Path]
) -> tuple[np.ndarray, np.ndarray]:
    """The `wanted` hashes that these parts hold, and how often. The first column alone rules out most rows."""
    counts, known = np.zeros(len(wanted), np.int64), pd.Index(firsts)
    for path in paths:
        if (hits := known.get_indexer(_read(path, columns[:1])[:, 0]) >= 0).any():
            hashes = _hashes(_read(path, columns)[hits])
            places = np.searchsorted(wanted, hashes) % len(wanted)
            np.add.at(counts, places[wanted[places] == hashes], 1)
    return wanted[counts > 0], counts[counts > 0]
