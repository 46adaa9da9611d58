"""Filesets, in every form that coffea takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.files import File, list_files

_DATASET_KEYS = ("files", "metadata", "treename", "preload", "form", "compressed_form")
# Our name for an item of metadata, then the spellings that we read. The later ones are PocketCoffea's.
_SPELLINGS = {
    "process": ("process", "sample"),
    "xsec": ("xsec",),
    "sumw": ("sumw", "sum_genweights"),
    "isMC": ("isMC", "is_mc"),
    "signal": ("signal",),
}
_SIGNAL_NAMES = (("vh", "signal"), ("sig",))
_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Dataset:
    """Files that share one cross section (in pb). What the metadata leaves open is None."""

    name: str
    files: tuple[File, ...]
    process: str | None = None
    xsec: float | None = None
    sumw: float | None = None
    is_mc: bool | None = None
    signal: bool = False
    other_keys: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """The `process` of its events."""
        return DATA if self.is_mc is False else self.process or self.name

    @property
    def is_bare(self) -> bool:
        """Whether it came with no metadata at all."""
        return self == Dataset(self.name, self.files)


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
            datasets[name] = _describe(datasets[name], items, f"input.datasets, dataset '{name}'")
        return replace(self, datasets=tuple(datasets.values()))

    def signal(self, configured: str | None = None) -> str:
        """The signal process: as configured, else as flagged in the metadata, else the one named like it."""
        processes = sorted({dataset.label for dataset in self.datasets} - {DATA})
        if configured is not None:
            if configured not in processes:
                raise ConfigError(
                    f"signal: {self.source} has no process '{configured}'. {suggest(configured, processes)}"
                )
            return configured
        found = sorted({dataset.label for dataset in self.datasets if dataset.signal} - {DATA})
        for usual in _SIGNAL_NAMES:
            found = found or [name for name in processes if name.lower() in usual]
        if len(found) != 1:
            cause = f"{' and '.join(found)} could each be the signal" if found else "no process is the signal"
            raise ConfigError(
                f"{self.source}: {cause}. Set 'signal' in the config to one of: {', '.join(processes)}."
            )
        return found[0]


def load_fileset(fileset: Path | str | Mapping[str, Any] | Fileset) -> Fileset:
    """Read a JSON or YAML fileset, or take its content. Relative paths start at the file's folder."""
    if isinstance(fileset, Fileset):
        return fileset
    if isinstance(fileset, Mapping):
        content, source, folder = fileset, "the fileset", Path()
    elif Path(fileset).suffix.lower() in (".root", ".parquet"):
        raise ConfigError(f"{fileset} holds events. Give a JSON or YAML fileset that lists it.")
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
    if not isinstance(entry, Mapping):
        entry = {"files": entry}
    for key in entry:
        if key not in _DATASET_KEYS:
            cure = "Move it into 'metadata'." if key in _SPELLINGS else suggest(key, _DATASET_KEYS)
            raise ConfigError(f"{where}: unknown key '{key}'. {cure}")
    files = list_files(entry.get("files"), entry.get("treename"), folder, where)
    return _describe(Dataset(name, files), entry.get("metadata") or {}, where)


def _describe(dataset: Dataset, metadata: Any, where: str) -> Dataset:
    if not isinstance(metadata, Mapping):
        raise ConfigError(f"{where}: metadata must be a map with process and xsec, not {metadata!r:.60}.")
    given = {}
    for key, spellings in _SPELLINGS.items():
        values = [metadata[word] for word in spellings if metadata.get(word) not in (None, "")]
        if values:
            given[key] = values[0]
    other = set(map(str, metadata)).difference(*_SPELLINGS.values())
    changes: dict[str, Any] = {"other_keys": tuple(sorted(other.union(dataset.other_keys)))}
    if "process" in given:
        process = given["process"]
        if isinstance(process, bool) or not isinstance(process, str | int) or not str(process).strip():
            raise ConfigError(f"{where}: process must be a name, not {process!r:.60}.")
        changes["process"] = str(process).strip()
    for key, field in (("isMC", "is_mc"), ("signal", "signal")):
        if key in given:
            changes[field] = _truth(given[key], key, where)
    dataset = replace(dataset, **changes)
    if dataset.is_mc is None and (dataset.process or "").lower() == DATA:
        dataset = replace(dataset, is_mc=False)
    if dataset.is_mc is False:  # data often carries a dummy xsec such as -1
        return dataset
    if dataset.label == DATA and not dataset.is_bare:
        raise ConfigError(f"{where}: '{DATA}' means collision data. Set isMC to false, or name a process.")
    numbers: dict[str, Any] = {
        key: _positive(given[key], key, where) for key in ("xsec", "sumw") if key in given
    }
    return replace(dataset, **numbers)


def _truth(value: Any, key: str, where: str) -> bool:
    word = str(value).strip().lower()
    if word not in _WORDS:
        raise ConfigError(f"{where}: {key} must be true or false, not {value!r:.60}.")
    return _WORDS[word]


def _positive(value: Any, key: str, where: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        unit = " in pb" if key == "xsec" else ""
        raise ConfigError(
            f"{where}: {key} is {value!r:.60}. It must be a number{unit} above zero, such as 0.5 or 1.2e3."
        )
    return number
