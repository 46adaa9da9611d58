"""scores/NAME.parquet, in the order of the event table. The sorting is done on disk."""

import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.foundation.errors import AnalysisWarning
from vhbb_decorr.foundation.events import DATA, IDENTITY
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import categorise
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.selection.store.event_store import ENTRY, PART
from vhbb_decorr.templates.event_stream import Events

AT_ONCE = 150_000
"""The rows that are sorted together."""
_KEY = ["dataset", *IDENTITY]
_COLUMNS = [*_KEY, "score", "category"]


def write_scores(
    stream: IO[bytes],
    run: Run,
    name: str,
    events: Events,
    group: str | None,
    categories: Categories,
    stamp: Mapping[str, str],
) -> None:
    """`events` have their scores. Those that have none, since no network is theirs, earn a warning."""
    files, unscored = run.store.parts.files(), Counter[tuple[Any, bool]]()

    def pieces() -> Iterator[pa.Table]:
        for table, others in events.each(partial(_rows, categories, group)):
            unscored.update(others)
            yield table

    def finished(table: pa.Table) -> pa.Table:
        kept = table.select(_COLUMNS).replace_schema_metadata(stamp)
        if files is None:
            return kept
        return kept.append_column("file", pa.array(files).take(table[PART])).append_column(
            "entry", table[ENTRY]
        )

    ordered = map(finished, _sorted(pieces(), _splitters(run), run.directory.root))
    first = next(ordered)
    with pq.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for table in ordered:
            writer.write_table(table)
    if unscored:
        simulated = sum(rows for (_, is_data), rows in unscored.items() if not is_data)
        # Collision events are not counted, since they may lie in the blinded window.
        kinds = [f"{simulated} simulated"] * bool(simulated) + ["some collision"] * (
            simulated < unscored.total()
        )
        values = sorted({value for value, _ in unscored})[:5]
        warnings.warn(
            f"{name}: {' and '.join(kinds)} events have {group} = {', '.join(map(str, values))}, for which it has "
            "no network. They get no score and are in no region.",
            AnalysisWarning,
            stacklevel=3,
        )


def _rows(
    categories: Categories, group: str | None, table: pd.DataFrame
) -> tuple[pa.Table, Counter[tuple[Any, bool]]]:
    rows = categorise(table, categories, group)[[*_COLUMNS, PART, ENTRY]]
    others = table[table["score"].isna()]
    unscored = Counter(zip(others[group].tolist(), others["process"] == DATA, strict=True) if group else ())
    return pa.Table.from_pandas(rows, preserve_index=False), unscored


def _splitters(run: Run) -> pd.DataFrame:
    """Rows of the sample, between any two of which there are about AT_ONCE events."""
    sample, sizes = run.events.sample[_KEY], Counter[str]()
    for dataset, rows in run.store.census(run.config.grouping).parts.values():
        sizes[dataset] += rows
    each = sample["dataset"].map(sizes) / sample.groupby("dataset")["dataset"].transform("size")
    return sample[np.diff(np.cumsum(each.to_numpy(float)) // AT_ONCE, prepend=0) > 0]


def _sorted(pieces: Iterable[pa.Table], splitters: pd.DataFrame, folder: Path) -> Iterator[pa.Table]:
    """Each piece is in order already. It is cut at the splitters, and the cuts of one range are then merged."""
    ranges: dict[int, list[tuple[int, int]]] = {}
    with tempfile.TemporaryFile(dir=folder) as spill:
        for piece in pieces:
            edges = np.searchsorted(*_comparable(piece.select(_KEY).to_pandas(), splitters))
            for index, (start, stop) in enumerate(zip([0, *edges], [*edges, len(piece)], strict=True)):
                if stop > start or not ranges:
                    place = spill.tell()
                    with pa.ipc.new_stream(spill, piece.schema) as writer:
                        writer.write_table(piece[start:stop])
                    ranges.setdefault(index, []).append((place, spill.tell() - place))
        for index in sorted(ranges):
            cuts = []
            for place, size in ranges[index]:
                spill.seek(place)
                cuts.append(pa.ipc.open_stream(spill.read(size)).read_all())
            yield pa.concat_tables(cuts).sort_by([(name, "ascending") for name in (*_KEY, PART)])


def _comparable(rows: pd.DataFrame, splitters: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Both as records, which numpy compares field by field."""
    ranks, _ = pd.factorize(pd.concat([rows["dataset"], splitters["dataset"]]), sort=True)
    one, other = (
        np.rec.fromarrays([rank, *(table[name].to_numpy() for name in IDENTITY)])
        for rank, table in zip(np.split(ranks, [len(rows)]), (rows, splitters), strict=True)
    )
    return one, other
