"""From the summaries of files to what is read of each dataset, with which weights and numbers."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.selection.file_summary import SurveyedFile
from vhbb_decorr.selection.fileset import Dataset, Fileset
from vhbb_decorr.selection.normalisation import normalise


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
        for note in (note for plan in plans for note in plan.notes):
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
        if bad := [item for item in seen if item.fault]:
            notes.append(
                f"{len(bad)} of {len(dataset.files)} files could not be read and were left out, such as "
                f"{bad[0].file.path}: {bad[0].fault}."
            )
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
