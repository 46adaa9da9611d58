"""The parts that a user's own Runner writes: each entry of a file stays in the table once."""

import re
import warnings
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning
from vhbb_decorr.selection.coffea.events_tree import EventsTree
from vhbb_decorr.selection.coffea.prepared import real_path
from vhbb_decorr.selection.store.parts import table_folder

_RANGE = re.compile(r"\w+-(\d+)-(\d+)")
# For each of coffea's chunks and each folder, the entries of the pieces that were written.
_PIECES: weakref.WeakKeyDictionary[Any, dict[Path, list[np.ndarray]]] = weakref.WeakKeyDictionary()


def part_name(folder: Path, metadata: Mapping[str, Any], handle: Any, factory: Any) -> str:
    """The name for a chunk's part. Earlier parts with any of its entries go, whatever their chunk size was.

    Pieces of one chunk that share no event, such as its two halves, stand side by side.
    """
    source = _source(metadata["dataset"], metadata["filename"], metadata["treename"])
    start, stop = metadata["entrystart"], metadata["entrystop"]
    name = f"{source}-{start:010d}-{stop:010d}"
    pieces = [] if factory is None else _PIECES.setdefault(factory, {}).setdefault(folder, [])
    entries = handle.origins if isinstance(handle, EventsTree) else None
    entries = np.arange(start, stop) if entries is None else entries
    if pieces and not np.isin(entries, np.concatenate(pieces)).any():
        pieces.append(entries)
        return f"{name}-{len(pieces)}"
    pieces[:] = [entries]
    with writing(folder):
        for path in [*folder.glob(f"events/{source}-*"), *folder.glob(f"variations/*/{source}-*")]:
            if (found := _RANGE.match(path.name)) and int(found[1]) < stop and start < int(found[2]):
                path.unlink(missing_ok=True)
    return name


def warn_of_strangers(folder: Path, fileset: Mapping[str, Any]) -> None:
    """Of parts in the folder that processing this fileset will not replace."""
    sources = {_source(name, *file) for name, entry in fileset.items() for file in entry["files"].items()}
    found = table_folder(folder).glob("[!.]*.parquet")
    if others := [path for path in found if path.name.partition("-")[0] not in sources]:
        warnings.warn(
            f"{table_folder(folder)}: already holds {len(others)} part(s) of other files or datasets, which "
            "stay in the table. Empty the folder if they should not.",
            AnalysisWarning,
            stacklevel=3,
        )


def _source(dataset: str, path: str, tree: str) -> str:
    return digest(dataset, real_path(path), str(tree).strip("/").partition(";")[0])
