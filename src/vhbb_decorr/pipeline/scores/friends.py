"""Scores as ROOT friend trees, entry for entry beside the files that the events came from."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import uproot

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning, StorageError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import categorise, held_out_scores
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.selection.store.event_store import ENTRY

TREE = "scores"
_BASKET = 1_000_000


def write_friends(run: Run, name: str, out: Path) -> None:
    """Write `out/NAME/DATASET/FILE` for every input file, one at a time.

    Its tree `scores` goes with the nominal tree, and `scores_TREE` with each varied one.
    """
    parts = run.store.parts
    if parts.origins is None or parts.files() is None:
        raise StorageError(
            f"{run.directory.root}: its event table does not say which entry each event came from. Run 'select' "
            "again; a processor of your own must give SelectedChunk its `entries`."
        )
    files = parts.origins
    folders = _folders({origin["dataset"] for origin in files})
    paths = [out / name / folders[origin["dataset"]] / origin["file"] for origin in files]
    for path in paths:
        _require_replaceable(path)
    model, categories = Model.load(run.directory.model(name)), Categories.load(run.directory.model(name))
    by_source: dict[str, dict[str | None, list[str]]] = {}
    for table in parts.tables:
        for part in parts.names(table):
            by_source.setdefault(part.partition("-")[0], {}).setdefault(table, []).append(part)

    def scored(source: str, table: str | None) -> Iterator[pd.DataFrame]:
        for part in by_source.get(source, {}).get(table, ()):
            rows = parts.only([part]).read(table, located=True)
            yield categorise(held_out_scores(model, rows), categories, model.group)

    with progress(f"Writing friend trees of {name}", len(files)) as advance:
        for origin, path in zip(files, paths, strict=True):
            source = origin["source"]
            # The files of a dataset that is a variation are in that table alone.
            trees = {TREE: (origin["entries"], scored(source, next(iter(by_source.get(source, [None])))))}
            for variation, varied in origin.get("varied", {}).items():
                if variation in parts.tables:
                    tree = f"{TREE}_{varied['tree'].strip('/').replace('/', '_')}"
                    trees[tree] = varied["entries"], scored(source, variation)
            _write(path, trees)
            advance(1)
    if any(item.type == "tree" for item in run.config.systematics) and "varied" not in files[0]:
        warnings.warn(
            f"{name}: the varied trees get no friends, since an earlier release selected the events. Repeat "
            "'select' for those.",
            AnalysisWarning,
            stacklevel=3,
        )
    if (share := model.held_out_fraction) < 1:
        warnings.warn(
            f"{name}: the simulated events that it trained on have no score in the friend trees. Multiply the "
            f"weights of the other simulated events by {1 / share:g}.",
            AnalysisWarning,
            stacklevel=3,
        )


def _folders(datasets: set[str]) -> dict[str, str]:
    """A folder for each dataset, whose name may be a path, as in CMS's catalogue."""
    plain = {name: re.sub(r"[/\\\0-\x1f]+", "_", name).strip("_.")[:200] or "_" for name in datasets}
    counts = Counter(folder.casefold() for folder in plain.values())
    return {
        name: folder if counts[folder.casefold()] == 1 else f"{folder}_{digest(name)[:6]}"
        for name, folder in plain.items()
    }


def _require_replaceable(path: Path) -> None:
    """A friend has its input's name, so a careless OUT could point at the input itself."""
    if not path.exists():
        return
    try:
        with path.open("rb") as stream, uproot.open(stream) as file:
            trees = file.keys(cycle=False)
            if TREE in trees and all(tree.partition("_")[0] == TREE for tree in trees):
                return
    except (OSError, ValueError):
        pass
    raise StorageError(f"{path}: exists and is no friend tree, so it is not replaced. Choose another folder.")


def _write(path: Path, trees: Mapping[str, tuple[int, Iterable[pd.DataFrame]]]) -> None:
    """`trees` are, by name, the number of entries and the scored rows among them."""
    with atomic_file(path) as scratch, uproot.recreate(scratch.open("w+b")) as file:
        for name, (entries, tables) in trees.items():
            branches = _branches(path, entries, tables)
            tree = file.mktree(name, {key: values.dtype for key, values in branches.items()})
            for start in range(0, entries, _BASKET):
                tree.extend({key: values[start : start + _BASKET] for key, values in branches.items()})


def _branches(path: Path, entries: int, tables: Iterable[pd.DataFrame]) -> dict[str, np.ndarray]:
    branches = {
        "score": np.full(entries, np.nan),
        "category": np.full(entries, -1, np.int32),
        "entry": np.arange(entries),
    }
    for rows in tables:
        if (rows[ENTRY] < 0).any():
            raise StorageError(
                f"{path}: the event table lacks the entries of its events. Run 'select' again."
            )
        if not rows[ENTRY].is_unique:
            raise StorageError(
                f"{path}: a friend tree has one score for each entry, and the processor made several rows of one. "
                "Use the file of scores, which has them all."
            )
        for key in ("score", "category"):
            branches[key][rows[ENTRY].to_numpy()] = rows[key].to_numpy()
    return branches
