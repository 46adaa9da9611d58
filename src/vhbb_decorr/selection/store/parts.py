"""One chunk's output on disk.

A part is named for the work that made it, so doing that work again replaces it and never adds to
it. Its nominal table is written last and carries the chunk's counts: if that exists, all of it does.
"""

import base64
import json
import math
import zlib
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.foundation.atomic import atomic_file, writing
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.model.identity import event_keys
from vhbb_decorr.selection.store import differences

COUNTS = b"vhbb_decorr.counts"
ENTRIES = b"vhbb_decorr.entries"
ENTRY = "(entry)"
"""Carries each row's entry in its file as far as the writer, which keeps it out of the columns."""
Tables = Mapping[str | None, Mapping[str, Any]]
"""The columns of each variation, and under None the nominal ones."""


def table_folder(folder: Path, variation: str | None = None) -> Path:
    """Where the parts of the nominal table, or of a variation, are."""
    return folder / "events" if variation is None else folder / "variations" / variation


def part_path(folder: Path, part: str, variation: str | None = None) -> Path:
    return table_folder(folder, variation) / f"{part}.parquet"


def keys_of(table: Mapping[str, Any] | pa.Table) -> np.ndarray:
    return event_keys(*(np.asarray(table[name]) for name in IDENTITY))


def count(
    cutflow: Mapping[str, int],
    remarks: Mapping[str, int],
    columns: Mapping[str, np.ndarray],
    labels: Mapping[str, str],
    grouping: Grouping,
) -> dict[str, Any]:
    """A chunk's share of the cutflow and the yields, in a form that coffea can add."""
    weights = np.asarray(columns["weight"])
    yields = {grouping.name(level): Fraction() for level in grouping.style.levels}
    for group, member in grouping.split(columns, len(weights)).items():
        yields[grouping.name(group)] = _exact_sum(weights[member])
    return {
        "cutflow": {labels["dataset"]: {key: int(events) for key, events in cutflow.items()}},
        "yields": {labels["process"]: yields},
        "remarks": {labels["dataset"]: {key: int(events) for key, events in remarks.items() if events}},
    }


def _exact_sum(weights: np.ndarray) -> Fraction:
    """The sum to 100 bits, so that neither the chunking nor the order of adding shows in a yield."""
    values = weights.tolist()
    rounded = math.fsum(values)
    values.append(-rounded)
    return Fraction(rounded) + Fraction(math.fsum(values))


def as_table(labels: Mapping[str, str], columns: Mapping[str, Any], compact: bool) -> pa.Table:
    """The columns, after one for each label. If `compact`, a label's text is held only once."""
    zeros = pa.array(np.zeros(len(next(iter(columns.values()))), np.int32))
    text = {key: pa.DictionaryArray.from_arrays(zeros, pa.array([value])) for key, value in labels.items()}
    if not compact:
        text = {key: array.dictionary_decode() for key, array in text.items()}
    return pa.table({**text, **{key: pa.array(np.asarray(values)) for key, values in columns.items()}})


def has_entries(part: pq.ParquetFile) -> bool:
    return ENTRIES in (part.metadata.metadata or {})


def read_entries(part: pq.ParquetFile) -> np.ndarray | None:
    """Each row's entry in the file that it came from, if the processor gave them."""
    packed = (part.metadata.metadata or {}).get(ENTRIES)
    return (
        None if packed is None else np.cumsum(np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<i8"))
    )


def read_counts(folder: Path, part: str, variations: Iterable[str]) -> dict[str, Any] | None:
    """The counts of a finished part; None if it has to be made."""
    try:
        for variation in variations:
            pq.read_metadata(part_path(folder, part, variation))
        counts = json.loads(pq.read_metadata(part_path(folder, part)).metadata[COUNTS])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    for yields in counts["yields"].values():
        yields.update({key: Fraction(value) for key, value in yields.items()})
    return counts


class PartWriter(ExitStack):
    """The files appear when the block ends without an error, the nominal one last."""

    def __init__(self, folder: Path, part: str, labels: Mapping[str, str]) -> None:
        super().__init__()
        self._folder, self._part, self._labels = folder, part, labels
        self._writers: dict[str | None, pq.ParquetWriter] = {}
        self._entries: dict[str | None, list[np.ndarray]] = {}
        self._rows = 0

    def add(self, tables: Tables) -> None:
        for variation in sorted(tables, key=lambda name: name is not None):
            columns = dict(tables[variation])
            if (entries := columns.pop(ENTRY, None)) is not None:
                self._entries.setdefault(variation, []).append(np.asarray(entries, np.int64))
            if is_coded := bool(variation and variation.endswith(differences.SUFFIX)):
                columns = differences.encode(columns, tables[None], self._rows)
            table, path = (
                as_table(self._labels, columns, compact=True),
                part_path(self._folder, self._part, variation),
            )
            with writing(path):
                if variation not in self._writers:
                    self._writers[variation] = self._opened(path, table, is_coded)
                self._writers[variation].write_table(table)
        self._rows += len(tables[None]["weight"])

    def finish(self, counts: Mapping[str, Any]) -> None:
        for variation, entries in self._entries.items():
            steps = np.diff(np.concatenate(entries), prepend=0).astype("<i8")
            packed = base64.b64encode(zlib.compress(steps.tobytes(), 1))
            self._writers[variation].add_key_value_metadata({ENTRIES: packed})
        self._writers[None].add_key_value_metadata({COUNTS: json.dumps(counts, default=str)})

    def _opened(self, path: Path, table: pa.Table, is_coded: bool) -> pq.ParquetWriter:
        writer = pq.ParquetWriter(
            self.enter_context(self.enter_context(atomic_file(path)).open("wb")),
            table.schema,
            use_dictionary=[*self._labels, "run", "luminosityBlock"],
            write_statistics=False,
            store_schema=False,  # so that labels read back as plain text
            write_page_checksum=True,
            **_packing(table) if is_coded else {"compression": "none"},  # measured floats hardly compress
        )
        return self.enter_context(writer)


def write_part(
    folder: Path,
    part: str,
    labels: Mapping[str, str],
    columns: Mapping[str, Any],
    unvaried: Iterable[str] = (),
) -> None:
    """A nominal table that is at hand as a whole and has no counts; and its copy in the variations `unvaried`."""
    with PartWriter(folder, part, labels) as writer:
        writer.add(dict.fromkeys([None, *unvaried], columns))
        writer.finish({})


def _packing(table: pa.Table) -> dict[str, Any]:
    """Bytes of one significance are stored together, so that those which are zero compress."""
    coded = [name for name in table.column_names if name.startswith(differences.CODED) and "." not in name]
    counting = [name for name in (differences.ROW, IDENTITY[-1]) if pa.types.is_integer(table[name].type)]
    encodings = dict.fromkeys(coded, "BYTE_STREAM_SPLIT") | dict.fromkeys(counting, "DELTA_BINARY_PACKED")
    return {"compression": "zstd", "compression_level": 1, "column_encoding": encodings}
