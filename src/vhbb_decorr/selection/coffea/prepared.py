"""A fileset that is prepared for coffea's own tools, what its events must carry back, and their parts' names."""

import os
import re
import warnings
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError
from vhbb_decorr.selection.coffea.given_events import EventsTree
from vhbb_decorr.selection.fileset.file_summary import SurveyedFile
from vhbb_decorr.selection.fileset.files import befriended, is_remote
from vhbb_decorr.selection.fileset.survey import Survey
from vhbb_decorr.selection.store.parts import table_folder

_CURE = (
    "Give the Runner processor.prepare(fileset), and likewise apply_to_fileset; if you did, give the Runner "
    "metadata_cache={} too. For the events of NanoEventsFactory, first call prepare on this processor, "
    "with a fileset that lists their file."
)
_RANGE = re.compile(r"\w+-(\d+)-(\d+)")
# For each of coffea's chunks and each folder, the entries of the pieces that were written.
_PIECES: weakref.WeakKeyDictionary[Any, dict[Path, list[np.ndarray]]] = weakref.WeakKeyDictionary()


class PreparedFile(NamedTuple):
    path: str
    tree: str | None
    entries: int


_FILES: dict[str, list[PreparedFile]] = {}
"""The files of each dataset that this process has prepared, under a digest that its metadata carries."""
_DECLARATIONS: dict[tuple[str, str], list[str]] = {}
"""For each dataset and file, the digests of the different ways in which it has been prepared."""


def _tree_path(dataset: str, seen: SurveyedFile, metadata: str) -> str:
    """The tree's name, with a leading slash for each earlier way in which the file was prepared.

    A Runner caches metadata under the dataset, path and tree, and prefers that to the fileset's. So another
    cross section, or a replaced file, needs another spelling of the tree.
    """
    earlier = _DECLARATIONS.setdefault((dataset, seen.file.path), [])
    if (declared := digest(metadata, seen.stamp)) not in earlier:
        earlier.append(declared)
    return "/" * earlier.index(declared) + seen.summary.tree


@dataclass
class Prepared:
    """The datasets that one processor has prepared: their metadata, their files and their cross sections."""

    datasets: dict[str, tuple[dict[str, Any], set[str], float | None]] = field(default_factory=dict)
    respelt: frozenset[str] = frozenset()
    """Those that this process had prepared otherwise before."""

    def add(self, surveyed: Survey, config: Config) -> dict[str, Any]:
        """coffea's form of the fileset."""
        fileset, xsecs = {}, {dataset.name: dataset.xsec for dataset in surveyed.fileset.datasets}
        for plan in surveyed.for_coffea():
            if not (used := [seen for seen in plan.files if seen.summary.entries]):
                continue
            files = [PreparedFile(seen.file.path, seen.summary.tree, seen.summary.entries) for seen in used]
            _FILES[listed := digest(files)] = files
            whole = {"dataset": plan.name, "luminosity": digest(config.luminosity), "files": listed}
            metadata = plan.metadata | {"prepared": whole | {"entries": sum(file.entries for file in files)}}
            declared = digest(metadata)
            trees = {seen.file.path: _tree_path(plan.name, seen, declared) for seen in used}
            if any(tree.startswith("/") for tree in trees.values()):
                self.respelt |= {plan.name}
            fileset[plan.name] = {"files": trees, "metadata": metadata}
            self.datasets[plan.name] = metadata, set(map(_real_path, trees)), xsecs[plan.name]
        return fileset

    def files_for(self, metadata: Mapping[str, Any]) -> list[PreparedFile]:
        """The files that events with this metadata may be from."""
        if files := _FILES.get(metadata.get("prepared", {}).get("files")):
            return files
        names = [metadata["dataset"]] if metadata.get("dataset") in self.datasets else self.datasets
        if files := [
            PreparedFile(path, None, 0) for name in names for path in sorted(self.datasets[name][1])
        ]:
            return files
        raise ConfigError(f"The datasets are not normalised. {_CURE}")

    def complete(self, metadata: Mapping[str, Any], config: Config) -> dict[str, Any]:
        """The metadata of some events, with their dataset's name and normalisation."""
        if "scale" not in metadata:
            metadata = {**metadata, **self._of_file(metadata)}
        whole = metadata.get("prepared", {})
        if whole and whole["luminosity"] != digest(config.luminosity):
            raise ConfigError(
                "The fileset was prepared for another luminosity than this processor's. Prepare it with this "
                "processor; if you did, give the Runner metadata_cache={}, since it keeps earlier metadata."
            )
        return {"dataset": whole.get("dataset", metadata.get("process")), **with_friends(metadata)}

    def _of_file(self, metadata: Mapping[str, Any]) -> dict[str, Any]:
        path, named = metadata["filename"], metadata.get("dataset")
        found = [name for name, (_, files, _) in self.datasets.items() if _real_path(path) in files]
        found = [named] if named in found else found
        # A Runner may have cached the metadata of this dataset before it was first prepared.
        if not found or ("fileuuid" in metadata and (found != [named] or named in self.respelt)):
            raise ConfigError(f"The datasets are not normalised. {_CURE}")
        if len(found) > 1:
            raise ConfigError(
                f"{path}: is in the datasets {', '.join(found)}. Name one, as in metadata={{'dataset': ...}}."
            )
        known, _, xsec = self.datasets[found[0]]
        if float(metadata.get("xsec") or xsec or 0) != (xsec or 0):
            raise ConfigError(f"The events' metadata has another xsec than the prepared dataset. {_CURE}")
        return known | {"dataset": found[0]}


def entries_read(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A chunk's share of its dataset's entries, under their total."""
    if "prepared" not in metadata:
        return {}
    share = {metadata["prepared"]["entries"]: metadata["entrystop"] - metadata["entrystart"]}
    return {"entries": {metadata["dataset"]: share}}


def warn_of_unread(entries: Mapping[str, Mapping[int, int]]) -> None:
    """`entries` is the sum of what `entries_read` gave."""
    for name, shares in entries.items():
        for total, read in shares.items():
            if read > total:
                warnings.warn(
                    f"Dataset '{name}': {read:,} entries were read, but it is normalised to {total:,}, so the yields "
                    "are too high, unless you processed them more than once. Prepare again after adding files.",
                    AnalysisWarning,
                    stacklevel=3,
                )
            elif read < total:
                warnings.warn(
                    f"Dataset '{name}': only {read:,} of its {total:,} entries were read, and they are normalised "
                    "as a part of all, so the yields are too low unless you add the rest. In place of coffea's "
                    "maxchunks and skipbadfiles, use input.max_files and input.skip_bad_files.",
                    AnalysisWarning,
                    stacklevel=3,
                )


def _real_path(path: str) -> str:
    return path if is_remote(path) else os.path.realpath(path)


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


def warn_of_other_parts(folder: Path, fileset: Mapping[str, Any]) -> None:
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
    return digest(dataset, _real_path(path), str(tree).strip("/").partition(";")[0])


def with_friends(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A chunk's metadata, with a `filename` that brings the fileset's friends along."""
    path = metadata["filename"]
    return {**metadata, "filename": befriended(path, metadata.get("friends", {}).get(path, ()))}
