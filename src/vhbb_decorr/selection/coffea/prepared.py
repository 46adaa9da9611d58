"""A fileset that is prepared for coffea's own tools, and what its events must carry back."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import yaml
from coffea.processor.executor import DEFAULT_METADATA_CACHE, FileMeta

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError
from vhbb_decorr.selection.fileset.files import is_remote
from vhbb_decorr.selection.fileset.plan import Survey

_CURE = (
    "Give the Runner processor.prepare(fileset), and likewise apply_to_fileset. For the events of "
    "NanoEventsFactory, first call prepare on this processor, with a fileset that lists their file."
)


class _TreeName(str):
    """A tree's name, which differs from the same name in a fileset that was declared otherwise.

    A Runner caches each file's metadata under its dataset, path and tree, and prefers that to the fileset's.
    """

    declared = ""

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, other) is True and getattr(other, "declared", self.declared) == self.declared

    __hash__ = str.__hash__


for _dumper in (yaml.SafeDumper, yaml.Dumper):  # users store prepared filesets
    _dumper.add_representer(_TreeName, lambda dumper, name: dumper.represent_str(str(name)))


@dataclass
class Prepared:
    """The datasets that one processor has prepared: their metadata, their files and their cross sections."""

    datasets: dict[str, tuple[dict[str, Any], set[str], float | None]] = field(default_factory=dict)

    def add(self, surveyed: Survey, config: Config) -> dict[str, Any]:
        """coffea's form of the fileset."""
        fileset = surveyed.for_coffea()
        for dataset in (dataset for dataset in surveyed.fileset.datasets if dataset.name in fileset):
            entry = fileset[dataset.name]
            used = [seen for seen in surveyed.files[dataset.name] if seen.file.path in entry["files"]]
            own = {
                "dataset": dataset.name,
                "luminosity": digest(config.luminosity),
                "entries": sum(seen.summary.entries for seen in used),
            }
            entry["metadata"] = {**entry["metadata"], "prepared": own}
            # A Runner notices a replaced ROOT file by its UUID, and no other kind.
            others = [seen.stamp for seen in used if not seen.summary.is_ttree]
            declared = digest(surveyed.fileset.datasets, list(entry["files"]), others, _inputs(config))
            for path, tree in entry["files"].items():
                DEFAULT_METADATA_CACHE.pop(FileMeta(dataset.name, path, tree), None)
                entry["files"][path] = name = _TreeName(tree)
                name.declared = declared
            self.datasets[dataset.name] = (
                entry["metadata"],
                set(map(real_path, entry["files"])),
                dataset.xsec,
            )
        return fileset

    def complete(self, metadata: Mapping[str, Any], config: Config) -> dict[str, Any]:
        """The metadata of some events, with their dataset's name and normalisation."""
        if "scale" not in metadata:
            metadata = {**metadata, **self._of_file(metadata)}
        own = metadata.get("prepared", {})
        if own and own["luminosity"] != digest(config.luminosity):
            raise ConfigError(
                "The fileset was prepared for another luminosity than this processor's. Prepare it with this "
                "processor; if you did, give the Runner metadata_cache={}, since it keeps earlier metadata."
            )
        return {"dataset": own.get("dataset", metadata.get("process")), **metadata}

    def _of_file(self, metadata: Mapping[str, Any]) -> dict[str, Any]:
        path, named = metadata["filename"], metadata.get("dataset")
        found = [name for name, (_, files, _) in self.datasets.items() if real_path(path) in files]
        found = [named] if named in found else found
        if "fileuuid" in metadata or not found:  # a Runner's fileset may list other files than were summed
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


def _inputs(config: Config) -> Any:
    return config.luminosity, config.processor, config.input.model_dump(), config.systematics


def real_path(path: str) -> str:
    return path if is_remote(path) else os.path.realpath(path)
