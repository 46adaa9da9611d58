"""Turning the parts that workers wrote into the event table, and back."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.foundation.errors import StorageError
from vhbb_decorr.selection.store import differences
from vhbb_decorr.selection.store.event_store import MANIFEST
from vhbb_decorr.selection.store.parts import part_path, table_folder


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
