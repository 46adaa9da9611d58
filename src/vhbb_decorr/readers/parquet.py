"""Parquet: one file, read in pieces, or a folder of parts."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.foundation.ordering import natural_order
from vhbb_decorr.readers.faults import BadFileError, reading
from vhbb_decorr.readers.trees import ONLY, Kind, Tree, dotted_spellings


class ArrowTree(Tree):
    """The field `pt` of a column `Jet` of records is the branch `Jet.pt`, or `Jet_pt`."""

    def __init__(self, path: str, schema: pa.Schema, entries: int, uuid: bytes, column: Any) -> None:
        """`column(route, start, stop)` reads the column that a route of fields starts with."""
        found = [part for field in schema for part in _routes((field.name,), field.type, True)]
        self._routes = {".".join(route): (route, kind) for route, kind in found}
        self._column = column
        aliases = {"_".join(route): name for name, (route, _) in self._routes.items()}
        aliases |= dotted_spellings(self._routes)
        super().__init__(path, ONLY, entries, uuid, [".".join(route) for route, _ in found], aliases)

    def branch_kind(self, name: str) -> Kind:
        return self._routes[name][1]

    def branch_array(self, name: str, start: int, stop: int) -> ak.Array:
        route = self._routes[name][0]
        with reading(f"the column '{name}'"):
            cells = self._column(route, start, stop)
            if pa.types.is_dictionary(cells.type):
                cells = cells.cast(cells.type.value_type)
            array = ak.from_arrow(cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells)
        return array[route[1:]] if route[1:] else array


def _routes(route: tuple[str, ...], held: Any, is_flat: bool) -> Iterator[tuple[tuple[str, ...], Kind]]:
    held = getattr(held, "storage_type", held)
    if inner := getattr(held, "value_type", None):
        yield from _routes(route, inner, is_flat and pa.types.is_dictionary(held))
        return
    is_number = re.match(r"u?int\d|(half)?float|double|bool|decimal|null", str(held))
    is_text = re.match(r"(large_)?string", str(held))
    yield route, None if not is_flat else "number" if is_number else "text" if is_text else None
    for member in held if pa.types.is_struct(held) else ():
        yield from _routes((*route, member.name), member.type, is_flat)


class ParquetTree(ArrowTree):
    """One file."""

    def __init__(self, path: str, stream: Any) -> None:
        self._file = pq.ParquetFile(stream)
        metadata = self._file.metadata
        groups = [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)]
        self._edges = np.cumsum([0, *groups])
        # Parquet has no UUID. The footer's sizes and the first data tell files apart as well.
        stream.seek(0)
        digest = hashlib.sha256(stream.read(2**16))
        stream.seek(-8 - metadata.serialized_size, 2)
        digest.update(stream.read())
        super().__init__(path, self._file.schema_arrow, metadata.num_rows, digest.digest()[:16], self._part)

    def _part(self, route: tuple[str, ...], start: int, stop: int) -> pa.Array:
        groups = np.flatnonzero((self._edges[1:] > start) & (self._edges[:-1] < stop)).tolist()
        if not groups:
            return pa.array([], self._file.schema_arrow.field(route[0]).type)
        leaves = [route[0]]
        if route[1:]:
            paths = (leaf.path for leaf in self._file.schema)
            leaves = [
                path for path in paths if path.startswith(f"{route[0]}.") and f".{route[-1]}." in f"{path}."
            ]
        # In batches, so that a file of one huge row group never has to fit in memory.
        pieces, position = [], int(self._edges[groups[0]])
        for batch in self._file.iter_batches(row_groups=groups, columns=leaves, use_threads=False):
            if position + len(batch) > start:
                pieces.append(batch.column(0)[max(start - position, 0) : stop - position])
            position += len(batch)
            if position >= stop:
                break
        return pa.concat_arrays(pieces)

    def boundaries(self, names: Iterable[str]) -> list[int]:
        return self._edges.tolist()


def parquet_folder(path: str) -> Tree:
    """The parts one after the other. Folders named like `year=2018` give columns."""
    import pyarrow.dataset as ds

    files = sorted(ds.dataset(path, schema=pa.schema([])).files, key=natural_order)
    if not files:
        raise BadFileError("it is a folder without Parquet files")
    parts = partial(ds.dataset, files, partitioning="hive", partition_base_dir=path)
    first, digest = parts(), hashlib.sha256()
    for file in files:
        with Path(file).open("rb") as stream:
            digest.update(ParquetTree(file, stream).uuid)
    # A column may hold whole numbers in the first part and fractions in a later one.
    schemas = [first.schema, *(part.physical_schema for part in first.get_fragments())]
    dataset = parts(schema=pa.unify_schemas(schemas, promote_options="permissive"))
    whole = cache(lambda name: dataset.to_table([name])[0].combine_chunks())
    return ArrowTree(
        path,
        dataset.schema,
        dataset.count_rows(),
        digest.digest()[:16],
        lambda route, a, b: whole(route[0])[a:b],
    )


def feather_file(path: str, stream: Any, uuid: bytes) -> Tree:
    table = pa.ipc.open_file(stream).read_all()
    return ArrowTree(
        path, table.schema, len(table), uuid, lambda route, a, b: table[route[0]][a:b].combine_chunks()
    )
