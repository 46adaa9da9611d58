"""Filesets, in every form that coffea takes."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.fileset.dataset import SPELLINGS, Dataset, describe
from vhbb_decorr.selection.fileset.files import add_friends, list_files

_DATASET_KEYS = (
    "files",
    "metadata",
    "treename",
    "friends",
    "preload",
    "form",
    "compressed_form",
    "format",
    "did",
)
_SIGNAL_NAMES = (("vh", "signal"), ("sig",))
_ONE_SIGNAL = "Give all signals one 'process' to fit their sum, or leave the others out of the fileset."


@dataclass(frozen=True)
class Fileset:
    """Datasets, and the name of the document that listed them."""

    datasets: tuple[Dataset, ...]
    source: str

    def with_metadata(self, metadata: Mapping[str, Mapping[str, Any]]) -> "Fileset":
        """These datasets with more metadata, which wins over their own."""
        datasets = {dataset.name: dataset for dataset in self.datasets}
        for name, items in metadata.items():
            if name not in datasets:
                raise ConfigError(
                    f"input.datasets: {self.source} has no dataset '{name}'. {suggest(name, datasets)}"
                )
            datasets[name] = describe(datasets[name], items, f"input.datasets, dataset '{name}'")
        return replace(self, datasets=tuple(datasets.values()))

    def where(self, dataset: Dataset) -> str:
        """How an error about this dataset begins."""
        return f"{self.source}, dataset '{dataset.name}'"

    def signal(self, configured: str | None = None) -> str:
        """The signal process: as configured, else as flagged in the metadata, else the one named like it."""
        processes = sorted({dataset.label for dataset in self.datasets} - {DATA})
        found = sorted({dataset.label for dataset in self.datasets if dataset.signal} - {DATA})
        if configured is not None:
            if configured not in processes:
                raise ConfigError(
                    f"signal: {self.source} has no process '{configured}'. {suggest(configured, processes)}"
                )
            if others := ", ".join(name for name in found if name != configured):
                warnings.warn(
                    f"{self.source} marks {others} as signal, but the config's signal is {configured}, so they are "
                    f"BACKGROUND in the training and the fit. {_ONE_SIGNAL}",
                    AnalysisWarning,
                    stacklevel=2,
                )
            return configured
        for usual in _SIGNAL_NAMES:
            found = found or [name for name in processes if name.lower() in usual]
        if len(found) > 1:
            raise ConfigError(
                f"{self.source}: {' and '.join(found)} could each be the signal. {_ONE_SIGNAL} If the others are "
                f"backgrounds, set 'signal' in the config to one of: {', '.join(found)}."
            )
        if not found:
            raise ConfigError(
                f"{self.source}: no process is the signal. Set 'signal' in the config to one of: "
                f"{', '.join(processes)}."
            )
        return found[0]


def load_fileset(fileset: Path | str | Mapping[str, Any] | Fileset) -> Fileset:
    """Read a JSON or YAML fileset, or take its content. Relative paths start at the file's folder."""
    if isinstance(fileset, Fileset):
        return fileset
    if isinstance(fileset, Mapping):
        content, source, folder = fileset, "the fileset", Path()
    elif Path(fileset).suffix.lower() in (".root", ".parquet"):
        raise ConfigError(
            f"{fileset} holds events. Give a JSON or YAML fileset that lists it. "
            "'vhbb-decorr init DIR FILES...' writes one."
        )
    else:
        content, source, folder = read_document(fileset), str(fileset), Path(fileset).parent
    if not isinstance(content, Mapping) or not content:
        raise ConfigError(
            f"{source}: lists no dataset. A fileset looks like "
            '{"ZH": {"files": ["zh.root"], "metadata": {"process": "signal", "xsec": 0.027}}}.'
        )
    datasets: dict[str, Dataset] = {}
    for key, entry in content.items():
        name = str(key).strip()
        if name in datasets:
            raise ConfigError(f"{source}: duplicate dataset '{name}'. Remove or rename one of the two.")
        datasets[name] = _dataset(name, entry, folder, f"{source}, dataset '{name}'")
    return Fileset(tuple(datasets.values()), source)


def _dataset(name: str, entry: Any, folder: Path, where: str) -> Dataset:
    if isinstance(entry, BaseModel):  # coffea's DatasetSpec
        entry = entry.model_dump(exclude={"compressed_form"})
    if not isinstance(entry, Mapping):
        entry = {"files": entry}
    for key in entry:
        if key not in _DATASET_KEYS:
            cure = "Move it into 'metadata'." if key in SPELLINGS else suggest(key, _DATASET_KEYS)
            raise ConfigError(f"{where}: unknown key '{key}'. {cure}")
    files = list_files(entry.get("files"), entry.get("treename"), folder, where)
    files = add_friends(files, entry.get("friends"), folder, where)
    return describe(Dataset(name, files), entry.get("metadata") or {}, where)
