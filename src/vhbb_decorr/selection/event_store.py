"""The event table on disk: Parquet parts, and a manifest that says how many there must be."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import read_stored, write_json
from vhbb_decorr.foundation.errors import InputError, StorageError
from vhbb_decorr.foundation.events import EventTable
from vhbb_decorr.selection.parts import part_path, read_entries, table_folder

MANIFEST = "selection.json"
FORMAT_VERSION = 1
_ORDER = ("event", "luminosityBlock", "run")


def publish(
    pending: Path,
    folder: Path,
    parts: Mapping[str | None, list[str]],
    unnormalised: list[str],
    origins: list[dict[str, Any]],
) -> None:
    """Make the table of just these parts, listed for each variation and under None for the nominal."""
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
    manifest = {
        "format_version": FORMAT_VERSION,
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


def check_events(folder: Path | str) -> None:
    """Raise StorageError unless every part of the table is there and whole. No rows are read."""
    for paths in _parts(Path(folder))[1].values():
        for path in paths:
            with _opened(path):
                pass


def read_events(folder: Path | str) -> EventTable:
    """The selected events, ordered by dataset, run, luminosity block and event number."""
    manifest, parts = _parts(Path(folder))
    if names := manifest["unnormalised"]:
        raise InputError(
            f"{folder}: no cross section is known for {', '.join(names)}, so the weights mean nothing. Give "
            "process and xsec in the fileset's metadata, or under input.datasets in the config."
        )
    return EventTable(_read(parts[None]), {name: _read(paths) for name, paths in parts.items() if name})


def first_events(folder: Path | str, rows: int = 2000) -> pd.DataFrame:
    """Up to so many events of each dataset, to try settings on."""
    found: dict[str, pa.Table] = {}
    for path in _parts(Path(folder))[1][None]:
        with _opened(path) as part:
            head = next(part.iter_batches(rows, use_threads=False), None)
            table = pa.Table.from_batches([head] if head else [], part.schema_arrow)
        found.setdefault(table["dataset"][0].as_py() if len(table) else "", table)
    return pa.concat_tables(found.values()).to_pandas()


def read_origins(folder: Path | str) -> tuple[list[dict[str, Any]], pd.DataFrame] | None:
    """The input files, and the `file` and `entry` of each row of `read_events`. None if they were not kept."""
    manifest, parts = _parts(Path(folder))
    if "origins" not in manifest:
        return None
    names = {origin["source"]: origin["file"] for origin in manifest["origins"]}
    tables = []
    for path in parts[None]:
        with _opened(path) as part:
            if (entries := read_entries(part)) is None:
                return None
            table = part.read(["dataset", *_ORDER], use_threads=False)
        name = pa.repeat(names[path.name.partition("-")[0]], len(table))
        tables.append(table.append_column("file", name).append_column("entry", pa.array(entries)))
    return manifest["origins"], _joined(tables)[["file", "entry"]]


def _parts(folder: Path) -> tuple[dict[str, Any], dict[str | None, list[Path]]]:
    if not (folder / MANIFEST).exists():
        raise StorageError(f"{folder}: holds no finished selection. Run 'vhbb-decorr select' first.")
    manifest = read_stored(folder / MANIFEST, FORMAT_VERSION)
    parts = {}
    for variation, expected in {None: manifest["parts"], **manifest["variations"]}.items():
        where = table_folder(folder, variation)
        parts[variation] = sorted(where.glob("[!.]*.parquet"))
        if (found := len(parts[variation])) != expected:
            raise StorageError(f"{where}: holds {found} parts, not {expected}. Select the events again.")
    return manifest, parts


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as part:
            yield part
    except (OSError, ValueError) as error:
        raise StorageError(f"{path}: is damaged ({error}). Delete it and select the events again.") from None


def _read(paths: list[Path]) -> pd.DataFrame:
    return _joined(map(_whole, paths))


def _whole(path: Path) -> pa.Table:
    with _opened(path) as part:
        return part.read(use_threads=False)


def _joined(tables: Iterable[pa.Table]) -> pd.DataFrame:
    by_dataset: dict[str, list[pa.Table]] = {}
    for table in tables:
        by_dataset.setdefault(table["dataset"][0].as_py() if len(table) else "", []).append(table)
    ordered = [_in_order(pa.concat_tables(by_dataset.pop(name))) for name in sorted(by_dataset)]
    return pa.concat_tables(ordered).to_pandas()


def _in_order(table: pa.Table) -> pa.Table:
    return table.take(np.lexsort([table[name].to_numpy() for name in _ORDER]))
