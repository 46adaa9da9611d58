"""The event table on disk: Parquet parts, and a manifest that says how many there must be."""

import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import read_stored, write_json
from vhbb_decorr.foundation.errors import InputError, StorageError
from vhbb_decorr.foundation.events import IDENTITY, EventTable
from vhbb_decorr.selection.store import differences
from vhbb_decorr.selection.store.parts import has_entries, part_path, read_entries, table_folder

MANIFEST = "selection.json"
_HIDDEN = "_entries.json"
"""Among the events, which are not blinded: the lengths of data files, which could give the window away."""
FORMAT_VERSION = 2
"""Version 2 has variations that are stored as differences. A table without any is written as version 1."""
PART, ENTRY = "(part)", "(entry)"
"""Where a row came from: its part's place among the nominal ones, and its entry in the file or else -1."""


def check_events(folder: Path | str) -> None:
    """Raise StorageError unless every part of the table is there and whole. No rows are read."""
    found = Parts.of(folder, usable=False)
    for table in found.tables:
        for path in found.paths(table):
            with _opened(path):
                pass


def is_whole(folder: Path | str) -> bool:
    try:
        check_events(folder)
    except StorageError:
        return False
    return True


def read_events(folder: Path | str) -> EventTable:
    """All selected events at once."""
    found = Parts.of(folder)
    return EventTable(found.read(), {name: found.read(name) for name in found.variations})


def first_events(folder: Path | str, rows: int = 2000) -> pd.DataFrame:
    """Up to so many events of each dataset, to try settings on."""
    return Parts.of(folder, usable=False).first(None, rows)


@dataclass(frozen=True)
class Parts:
    """An event table on disk, or some of its chunks."""

    folder: Path
    tables: Mapping[str | None, tuple[str | None, Mapping[str, int]]]
    """For each variation, and None for the nominal table: its folder, and its parts with their places."""
    origins: Sequence[Mapping[str, Any]] | None = None
    """The input files, if they were kept."""

    @classmethod
    def of(cls, folder: Path | str, usable: bool = True) -> "Parts":
        """If `usable`, the weights must be normalised."""
        folder = Path(folder)
        if not (folder / MANIFEST).exists():
            raise StorageError(f"{folder}: holds no finished selection. Run 'vhbb-decorr select' first.")
        manifest, tables = read_stored(folder / MANIFEST, FORMAT_VERSION), {}
        places: dict[tuple[str, ...], dict[str, int]] = {}  # most variations have the same parts
        for stored, expected in {None: manifest["parts"], **manifest["variations"]}.items():
            where = table_folder(folder, stored)
            names = tuple(path.stem for path in sorted(where.glob("[!.]*.parquet")))
            if len(names) != expected:
                raise StorageError(
                    f"{where}: holds {len(names)} parts, not {expected}. Select the events again."
                )
            placed = places.setdefault(names, {name: place for place, name in enumerate(names)})
            tables[stored and stored.removesuffix(differences.SUFFIX)] = (stored, placed)
        if usable and (datasets := manifest["unnormalised"]):
            raise InputError(
                f"{folder}: no cross section is known for {', '.join(datasets)}, so the weights mean nothing. Give "
                "process and xsec in the fileset's metadata, or under input.datasets in the config."
            )
        origins: Any = manifest.get("origins")
        if any("entries" not in origin for origin in origins or ()):
            lengths = iter(read_stored(table_folder(folder) / _HIDDEN, 1)["entries"])
            origins = [
                origin if "entries" in origin else origin | {"entries": next(lengths)} for origin in origins
            ]
        return cls(folder, tables, origins)

    @property
    def variations(self) -> tuple[str, ...]:
        return tuple(name for name in self.tables if name is not None)

    def names(self, table: str | None = None) -> Mapping[str, int]:
        return self.tables[table][1]

    def paths(self, table: str | None = None) -> Iterator[Path]:
        return (part_path(self.folder, name, self.tables[table][0]) for name in self.names(table))

    def only(self, chunks: Sequence[str]) -> "Parts":
        tables = {
            table: (stored, {name: places[name] for name in chunks if name in places})
            for table, (stored, places) in self.tables.items()
        }
        return Parts(self.folder, tables)

    def each(
        self,
        table: str | None = None,
        columns: Collection[str] | None = None,
        located: bool = False,
        most: int | None = None,
    ) -> Iterator[pa.Table]:
        """Part by part, or the first `most` rows of each. If `located`, with the columns PART and ENTRY."""
        for path, place in zip(self.paths(table), self.names(table).values(), strict=True):
            with _opened(path) as part:
                kept = columns and {
                    *columns,
                    differences.ROW,
                    *(differences.CODED + name for name in columns),
                }
                wanted = kept and [name for name in part.schema_arrow.names if name in kept]
                rows = _head(part, wanted, most)
                entries = read_entries(part) if located else None
            if differences.ROW in rows.column_names:
                with _opened(part_path(self.folder, path.stem)) as part:
                    coded = [name[1:] for name in rows.column_names if name.startswith(differences.CODED)]
                    reach = most and int(rows[differences.ROW].to_numpy().max(initial=0)) + 1
                    nominal = _head(part, coded, reach)
                rows = differences.decode(rows, nominal)
            if located:
                rows = rows.append_column(PART, pa.array(np.full(len(rows), place, np.int32)))
                rows = rows.append_column(
                    ENTRY, pa.array(np.full(len(rows), -1) if entries is None else entries[:most])
                )
            yield rows

    def read(self, table: str | None = None, located: bool = False) -> pd.DataFrame:
        """One table, ordered by dataset, run, luminosity block and event number."""
        return joined(self.each(table, located=located)).to_pandas(use_threads=False)

    def first(self, table: str | None, rows: int) -> pd.DataFrame:
        """Up to so many rows of each dataset."""
        found: dict[str, pa.Table] = {}
        for name, path in zip(self.names(table), self.paths(table), strict=True):
            with _opened(path) as part:
                head = next(part.iter_batches(1, columns=["dataset"], use_threads=False), None)
            if (dataset := head["dataset"][0].as_py() if head else "") not in found:
                found[dataset] = next(self.only([name]).each(table, most=rows))
        return pa.concat_tables(found.values()).to_pandas()

    def files(self) -> list[str] | None:
        """The input file of each nominal part. None if the table does not say where its events came from."""
        if self.origins is None:
            return None
        for path in self.paths():
            with _opened(path) as part:
                if not has_entries(part):
                    return None
        names = {origin["source"]: origin["file"] for origin in self.origins}
        return [names[name.partition("-")[0]] for name in self.names()]


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as part:
            yield part
    except (OSError, ValueError) as error:
        raise StorageError(f"{path}: is damaged ({error}). Delete it and select the events again.") from None


def _head(part: pq.ParquetFile, columns: Any, most: int | None) -> pa.Table:
    if most is None or most >= part.metadata.num_rows:
        return part.read(columns, use_threads=False)
    return pa.table(next(part.iter_batches(most, columns=columns, use_threads=False)))


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    """Tables of one dataset each, as one in the order of `Parts.read`."""
    by_dataset: dict[str, list[pa.Table]] = {}
    for table in tables:
        by_dataset.setdefault(table["dataset"][0].as_py() if len(table) else "", []).append(table)
    ordered = [_in_order(pa.concat_tables(by_dataset.pop(name))) for name in sorted(by_dataset)]
    return pa.concat_tables(ordered)


def _in_order(table: pa.Table) -> pa.Table:
    order = np.lexsort([table[name].to_numpy() for name in reversed(IDENTITY)])
    return table if (order[1:] > order[:-1]).all() else table.take(order)


def publish(
    pending: Path,
    folder: Path,
    parts: Mapping[str | None, list[str]],
    unnormalised: list[str],
    origins: list[dict[str, Any]],
    observed: Collection[str],
) -> None:
    """Make the table of just these parts, listed for each variation and under None for the nominal.

    `observed` are the datasets whose events the manifest must not count.
    """
    with writing(folder):
        for variation, names in parts.items():
            target = table_folder(folder, variation)
            target.parent.mkdir(exist_ok=True)
            # Moved first and weeded after, so that no late worker can slip a part in between.
            table_folder(pending, variation).rename(target)
            wanted = {part_path(folder, name, variation) for name in names}
            present = set(target.iterdir())
            for stray in present - wanted:
                stray.unlink(missing_ok=True)
            if lost := wanted - present:
                raise StorageError(
                    f"{min(lost)}: a worker wrote it, but it is not here. All machines must share its folder."
                )
    origins = [dict(origin) for origin in origins]
    if hidden := [origin.pop("entries") for origin in origins if origin["dataset"] in observed]:
        write_json(table_folder(folder) / _HIDDEN, {"format_version": 1, "entries": hidden})
    manifest = {
        "format_version": 2 if any(name and name.endswith(differences.SUFFIX) for name in parts) else 1,
        "parts": len(parts[None]),
        "variations": {name: len(names) for name, names in parts.items() if name},
        "unnormalised": unnormalised,
        "origins": origins,
    }
    write_json(folder / MANIFEST, manifest)
    shutil.rmtree(pending, ignore_errors=True)


def reopen(folder: Path, pending: Path) -> None:
    """Undo `publish`, finished or not. Its parts then count only where the same would be made again."""
    with writing(folder):
        (folder / MANIFEST).unlink(missing_ok=True)
        for path in [*folder.glob("events/*.parquet"), *folder.glob("variations/*/*.parquet")]:
            back = pending / path.relative_to(folder)
            back.parent.mkdir(parents=True, exist_ok=True)
            path.replace(back)
        for name in ("events", "variations"):
            shutil.rmtree(folder / name, ignore_errors=True)
