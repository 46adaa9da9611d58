"""A look at every file before the selection: is it sound, how long is it, what do its weights sum to."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vhbb_decorr.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.events import DATA
from vhbb_decorr.selection.files import File, stamp
from vhbb_decorr.selection.fileset import Dataset, Fileset
from vhbb_decorr.selection.normalisation import check_metadata, normalise
from vhbb_decorr.settings import suggest

if TYPE_CHECKING:
    from vhbb_decorr.selection.processor import Processor

Mapper = Callable[[Callable[[Any], Any], Sequence[Any], str], Iterable[tuple[Any, Any]]]
"""Applies a function to items under a label, and yields (item, result) in any order."""


@dataclass(frozen=True)
class FileSummary:
    """What a processor saw in one file.

    `stored_sumw` is the sum of generator weights before any skim, and `added_sumw` that of the
    events in the file. `boundaries` are the entries at which a chunk can start without unpacking
    anything twice. `first_events` has a row (run, luminosityBlock, event) for some of the first events.
    """

    tree: str
    entries: int
    uuid: bytes
    is_mc: bool | None = None
    is_ttree: bool = True
    stored_sumw: float | None = None
    added_sumw: float | None = None
    boundaries: Sequence[int] = ()
    first_events: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.uint64))
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class SurveyedFile:
    """A file, and either its summary or the reason why it cannot be read."""

    file: File
    summary: FileSummary
    stamp: str | None = None
    fault: str | None = None


@dataclass(frozen=True)
class DatasetPlan:
    """The files to read of one dataset, and what its chunks need to know of the whole."""

    name: str
    files: tuple[SurveyedFile, ...]
    metadata: dict[str, Any]
    notes: tuple[str, ...]
    normalised: bool


@dataclass(frozen=True)
class Survey:
    """Every dataset with the files that were looked at, and those of them whose numbers repeat."""

    fileset: Fileset
    files: dict[str, tuple[SurveyedFile, ...]]
    luminosity: float
    max_files: int | None
    repeating: frozenset[str] = frozenset()

    def plans(self) -> list[DatasetPlan]:
        return [self._plan(dataset) for dataset in self.fileset.datasets]

    def skipped(self) -> list[dict[str, str]]:
        return [
            {"dataset": name, "file": seen.file.path, "reason": seen.fault}
            for name, files in self.files.items()
            for seen in files
            if seen.fault
        ]

    def without(self, faults: dict[str, str]) -> "Survey":
        """After some files, given by path, proved unreadable further in."""
        files = {
            name: tuple(replace(seen, fault=faults.get(seen.file.path, seen.fault)) for seen in files)
            for name, files in self.files.items()
        }
        return replace(self, files=files)

    def for_coffea(self) -> dict[str, Any]:
        """coffea's own form of fileset. Notes become warnings."""
        plans = self.plans()
        notes = [note for plan in plans for note in plan.notes]
        for note in notes + [f"Skipped {item['file']}: {item['reason']}" for item in self.skipped()]:
            warnings.warn(note, AnalysisWarning, stacklevel=3)
        files = {p.name: {s.file.path: s.summary.tree for s in p.files if s.summary.entries} for p in plans}
        return {p.name: {"files": files[p.name], "metadata": p.metadata} for p in plans if files[p.name]}

    def _plan(self, dataset: Dataset) -> DatasetPlan:
        where = f"{self.fileset.source}, dataset '{dataset.name}'"
        seen = self.files[dataset.name]
        used = tuple(item for item in seen if not item.fault)[: self.max_files]
        if not used:
            raise InputError(
                f"{where}: none of its files can be read ({seen[0].file.path}: {seen[0].fault}). "
                "Restore them, or take the dataset out of the fileset."
            )
        dataset = _settle_kind(dataset, used, where) if dataset.is_bare else dataset
        scale, notes = normalise(dataset, used, seen, self.luminosity, where)
        copies = _copies(used, where)
        renumber = dataset.name in self.repeating or _starts_repeat(used)
        notes += _file_notes(used, copies)
        if renumber:
            notes.append(
                "some events share run, luminosity block and event number, so all got new event numbers."
                + (" In collision data that means events counted twice." if dataset.is_mc is False else "")
            )
        metadata = {
            "process": dataset.label,
            "isMC": dataset.is_mc is not False,
            "scale": 1.0 if scale is None else scale,
            "renumber": renumber,
            "copies": copies,
        }
        told = tuple(f"Dataset '{dataset.name}': {note}" for note in notes)
        return DatasetPlan(dataset.name, used, metadata, told, scale is not None)


def in_this_process(function: Callable[[Any], Any], items: Sequence[Any], label: str) -> Iterator[Any]:
    return ((item, function(item)) for item in items)


def survey(fileset: Fileset, processor: "Processor", mapper: Mapper) -> Survey:
    """Look at the files. One that is unreadable stops the run, unless the settings say to skip it."""
    config = processor.config
    fileset = fileset.with_metadata(config.input.datasets)
    _check_declarations(fileset, config.systematics)
    limit = config.input.max_files
    found: dict[str, dict[File, SurveyedFile]] = {dataset.name: {} for dataset in fileset.datasets}
    while True:  # more than one round only if skipped files leave a dataset short of max_files
        wanted = []
        for dataset in fileset.datasets:
            seen = found[dataset.name]
            # A sumw in the metadata is that of all files, so a trial needs to know its share.
            everything = limit is None or dataset.sumw is not None
            short = None if everything else (limit or 0) - sum(not item.fault for item in seen.values())
            files = [file for file in dataset.files if file not in seen][:short]
            is_mc = None if dataset.is_bare else dataset.is_mc is not False
            wanted += [(dataset.name, file, is_mc) for file in files]
        if not wanted:
            break
        for (name, file, _), item in mapper(partial(_look, processor), wanted, "Checking files"):
            if item.fault and not config.input.skip_bad_files:
                raise bad_file(file.path, item.fault)
            found[name][file] = item
    ordered = {
        d.name: tuple(found[d.name][f] for f in d.files if f in found[d.name]) for d in fileset.datasets
    }
    return Survey(fileset, ordered, config.luminosity, limit)


def bad_file(path: str, fault: str) -> InputError:
    return InputError(f"{path}: {fault}. Restore the file, or leave it out with --skip-bad-files.")


def _look(processor: "Processor", task: tuple[str, File, bool | None]) -> SurveyedFile:
    _, file, is_mc = task
    try:
        return SurveyedFile(file, processor.inspect(file.path, file.tree, is_mc), stamp(file.path))
    except OSError as error:
        return SurveyedFile(file, FileSummary("", 0, b""), fault=str(error))


def _check_declarations(fileset: Fileset, systematics: Sequence[Any]) -> None:
    for dataset in fileset.datasets:
        check_metadata(dataset, f"{fileset.source}, dataset '{dataset.name}'")
    processes = {dataset.label for dataset in fileset.datasets} - {DATA}
    for systematic in systematics:
        for name in systematic.processes or ():
            if name not in processes:
                raise ConfigError(
                    f"Systematic '{systematic.name}': {fileset.source} has no simulated process '{name}'. "
                    f"{suggest(name, processes)}"
                )


def _settle_kind(dataset: Dataset, files: Sequence[SurveyedFile], where: str) -> Dataset:
    """Only a dataset with no metadata at all is taken for data on the word of its files."""
    kinds = {item.summary.is_mc for item in files} - {None}
    if len(kinds) > 1:
        raise InputError(f"{where}: mixes simulation and collision data. Make them separate datasets.")
    if kinds == {False}:
        return replace(dataset, is_mc=False)
    if dataset.label == DATA:
        raise ConfigError(f"{where}: has its name from collision data. Set isMC, or name a process.")
    return dataset


def _copies(files: Sequence[SurveyedFile], where: str) -> dict[str, int]:
    """For each file that is a copy of an earlier one, which copy it is."""
    counts: Counter[tuple[bytes, str]] = Counter()
    copies = {}
    for path, count in Counter((item.file.path, item.summary.tree) for item in files).items():
        if count > 1:
            raise ConfigError(f"{where}: {path[0]} is listed twice. Remove one of the two.")
    for item in files:
        key = (item.summary.uuid, item.summary.tree)
        if counts[key] and item.summary.entries:
            copies[item.file.path] = counts[key]
        counts[key] += 1
    return copies


def _starts_repeat(files: Sequence[SurveyedFile]) -> bool:
    numbers = np.concatenate([item.summary.first_events for item in files])
    return len(np.unique(numbers, axis=0)) < len(numbers)


def _file_notes(files: Sequence[SurveyedFile], copies: dict[str, int]) -> list[str]:
    paths: dict[str, list[str]] = {}
    for item in files:
        notes = list(item.summary.notes)
        if item.file.path in copies:
            notes.append("a file is a copy of another, so its events are there twice and errors too small")
        if item.file.stepped not in (None, item.summary.entries):
            notes.append("the fileset's steps do not cover a file, and it was read whole all the same")
        for note in notes:
            paths.setdefault(note, []).append(item.file.path)
    return [
        f"{note} ({found[0]}{f' and {len(found) - 1} more' if found[1:] else ''})."
        for note, found in paths.items()
    ]
