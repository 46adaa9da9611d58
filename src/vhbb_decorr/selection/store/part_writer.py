"""Writing one chunk's parts, a slice of its events at a time."""

import base64
import json
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.foundation.atomic import atomic_file, writing
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.selection.store import differences
from vhbb_decorr.selection.store.parts import COUNTS, ENTRIES, ENTRY, as_table, part_path

Tables = Mapping[str | None, Mapping[str, Any]]
"""The columns of each variation, and under None the nominal ones."""


class PartWriter(ExitStack):
    """The files appear when the block ends without an error, the nominal one last."""

    def __init__(self, folder: Path, part: str, labels: Mapping[str, str]) -> None:
        super().__init__()
        self._folder, self._part, self._labels = folder, part, labels
        self._writers: dict[str | None, pq.ParquetWriter] = {}
        self._entries: list[np.ndarray] = []
        self._rows = 0

    def add(self, tables: Tables) -> None:
        for variation in sorted(tables, key=lambda name: name is not None):
            columns = dict(tables[variation])
            if (entries := columns.pop(ENTRY, None)) is not None:
                self._entries.append(np.asarray(entries, np.int64))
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
        stored: dict[bytes, Any] = {COUNTS: json.dumps(counts, default=str)}
        if self._entries:
            steps = np.diff(np.concatenate(self._entries), prepend=0).astype("<i8")
            stored[ENTRIES] = base64.b64encode(zlib.compress(steps.tobytes(), 1))
        self._writers[None].add_key_value_metadata(stored)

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


def write_part(folder: Path, part: str, labels: Mapping[str, str], columns: Mapping[str, Any]) -> None:
    """A nominal table that is at hand as a whole, and has no counts."""
    with PartWriter(folder, part, labels) as writer:
        writer.add({None: columns})
        writer.finish({})


def _packing(table: pa.Table) -> dict[str, Any]:
    """Bytes of one significance are stored together, so that those which are zero compress."""
    coded = [name for name in table.column_names if name.startswith(differences.CODED) and "." not in name]
    counting = [name for name in (differences.ROW, IDENTITY[-1]) if pa.types.is_integer(table[name].type)]
    encodings = dict.fromkeys(coded, "BYTE_STREAM_SPLIT") | dict.fromkeys(counting, "DELTA_BINARY_PACKED")
    return {"compression": "zstd", "compression_level": 1, "column_encoding": encodings}
