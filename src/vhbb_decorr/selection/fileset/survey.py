"""A look at every file before the selection, and from that what is read of each dataset, with which weights."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from glob import has_magic
from typing import Any, Protocol

import numpy as np

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.selection.fileset import normalisation
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.declarations import Declarations, declarations
from vhbb_decorr.selection.fileset.file_summary import (
    FileSummary,
    SurveyedFile,
    copies_among,
    events_span_files,
    file_notes,
    shared_columns,
    shared_files,
    starts_repeat,
)
from vhbb_decorr.selection.fileset.files import (
    File,
    befriended,
    check_fault,
    fault_of,
    is_remote,
    patiently,
    stamp,
)
from vhbb_decorr.selection.fileset.loading import Fileset

_TWICE = " In collision data that means events counted twice: name what identifies one under input.distinct."
_CANDIDATES = " If such rows are candidates of one event, set input.candidates to true."


@dataclass(frozen=True)
class DatasetPlan:
    """The files to read of one dataset, and what its chunks need to know of the whole."""

    name: str
    files: tuple[SurveyedFile, ...]
    metadata: dict[str, Any]
    notes: tuple[str, ...]
    normalised: bool

    @property
    def is_nominal(self) -> bool:
        return "variation" not in self.metadata

    @property
    def is_observed(self) -> bool:
        """Collision data that stand for no process."""
        return self.metadata["process"] == DATA

    @property
    def has_candidates(self) -> bool:
        return self.metadata.get("has_candidates", False)

    @property
    def has_numbers(self) -> bool:
        """Whether its events keep the numbers that their files gave them."""
        return not self.metadata["renumber"] and any(len(item.summary.first_events) for item in self.files)


@dataclass(frozen=True)
class Survey:
    """Every dataset with the files that were looked at, and those of them whose numbers repeat."""

    declared: Declarations
    files: dict[str, tuple[SurveyedFile, ...]]
    repeating: frozenset[str] = frozenset()

    @property
    def fileset(self) -> Fileset:
        return self.declared.fileset

    def plans(self) -> list[DatasetPlan]:
        scales: dict[str, tuple[float, list[str]]] = {}
        for sample in self.declared.samples:
            scales |= self._scales(sample)
        plans = [self._plan(dataset, scales.get(dataset.name)) for dataset in self.fileset.datasets]
        shared: dict[str, Any] = {"columns": shared_columns(self._read())[0]}
        simulated = [
            item.summary.columns or {} for plan in plans if plan.metadata["isMC"] for item in plan.files
        ]
        if unshared := {
            n: kind for columns in simulated for n, kind in columns.items() if n not in shared["columns"]
        }:
            shared["simulated_columns"] = dict(sorted(unshared.items()))  # of which nuisances are kept
        # For all datasets, since the candidates of one event may be signal and background.
        if found := [
            item.summary.candidates for plan in plans for item in plan.files if item.summary.candidates
        ]:
            shared["event_numbers"] = dict(min(found, key=lambda formulas: sorted(formulas.items())))
        if any(dataset.filter for dataset in self.fileset.datasets):  # so that all cutflows have that step
            shared["dataset_filter"] = "1"
        return [replace(plan, metadata=shared | plan.metadata) for plan in plans]

    def notes(self) -> list[str]:
        """What concerns several datasets."""
        read = self._read()
        whole = {d.name: read[d.name] for d in self.fileset.datasets if not (d.filter or d.weight)}
        return [*self.declared.notes, *shared_columns(read)[1], *shared_files(whole), *self._unweighted(read)]

    def _unweighted(self, read: dict[str, list[SurveyedFile]]) -> list[str]:
        """Collision data that pass for a background would be fitted as one, and shown."""
        simulated = [d.name for d in self.fileset.datasets if d.is_mc and not d.weight and read[d.name]]
        plain = [n for n in simulated if all(s.summary.added_sumw == s.summary.entries for s in read[n])]
        return [
            f"Dataset '{name}': its rows all weigh 1, unlike those of others, and it is taken for simulation, "
            "which is never blinded. Set isMC in its metadata: false for collision data, and else true."
            for name in plain
            if name in self.declared.unstated and len(plain) < len(simulated)
        ]

    def applied(self) -> list[str]:
        """What the processor says that it applies, with the datasets unless it holds for all."""
        holders: dict[str, dict[str, None]] = {}
        for name, files in self._read().items():
            for sentence in (sentence for item in files for sentence in item.summary.applied):
                holders.setdefault(sentence, {})[name] = None
        for dataset in self.fileset.datasets:
            if dataset.from_data:
                sentence = f"Collision data stand for the process {dataset.label}, and are never blinded."
                holders.setdefault(sentence, {})[dataset.name] = None
        is_label = self.declared.as_yields and not any(dataset.xsec for dataset in self.fileset.datasets)
        if is_label and "luminosity" in self.declared.config.model_fields_set:
            label = (
                "No dataset has an xsec, so the luminosity is only a label, and does not scale the weights."
            )
            holders[label] = dict.fromkeys(self.files)
        return [
            sentence if len(names) == len(self.files) else f"{', '.join(names)}: {sentence}"
            for sentence, names in holders.items()
        ]

    def _read(self) -> dict[str, list[SurveyedFile]]:
        return {
            d.name: [item for item in self._used(d) if item.summary.entries] for d in self.fileset.datasets
        }

    def keeps_numbers(self, name: str) -> bool:
        """Whether repeated numbers stay: `distinct` looks for them, and a varied copy needs its original's."""
        dataset = next(dataset for dataset in self.fileset.datasets if dataset.name == name)
        inputs, files = self.declared.config.input, [item.summary for item in self.files[name]]
        if (
            dataset.is_mc is False
            or (dataset.from_data and inputs.distinct)
            or (dataset.is_bare and any(file.is_mc is False for file in files))
        ):
            return bool({"event", inputs.event} & set(inputs.distinct))
        replacing = [pair for table in self.declared.varied.tables.values() for pair in table.items()]
        return any(name in (varied, *nominal) for varied, nominal in replacing) and all(
            2 * len(np.unique(file.first_events, axis=0)) >= len(file.first_events) for file in files
        )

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

    def for_coffea(self) -> list[DatasetPlan]:
        """The plans that coffea's own tools can follow. Notes become warnings."""
        plans = self.plans()
        notes = [*self.notes(), *(note for plan in plans for note in plan.notes)]
        if varied := [plan.name for plan in plans if not plan.is_nominal]:
            notes.append(
                f"The variation datasets {', '.join(varied)} are left out: only 'select' can use them."
            )
        if self.declared.config.input.distinct:
            notes.append(
                "input.distinct is NOT applied in a Runner of your own: only 'select' sees all chunks."
            )
        for plan in plans:
            paths = [item.file.path for item in plan.files]
            if len(set(paths)) < len(paths) or any(has_magic(item.summary.tree) for item in plan.files):
                raise ConfigError(
                    f"Dataset '{plan.name}': coffea reads one tree of each file, so this needs 'select'. Or make "
                    "each tree a dataset."
                )
        for note in notes:
            warnings.warn(note, AnalysisWarning, stacklevel=3)
        return [plan for plan in plans if plan.is_nominal]

    def _used(self, dataset: Dataset) -> tuple[SurveyedFile, ...]:
        seen = self.files[dataset.name]
        if used := tuple(item for item in seen if not item.fault)[: self.declared.config.input.max_files]:
            return used
        raise InputError(
            f"{self.fileset.where(dataset)}: none of its files can be read ({seen[0].file.path}: "
            f"{seen[0].fault}). Restore them, or take the dataset out of the fileset."
        )

    def _scales(self, sample: Sequence[Dataset]) -> dict[str, tuple[float, list[str]]]:
        """The one factor of a dataset and its extensions, with the notes on each."""
        first = sample[0]
        if first.xsec is None:
            return {}
        found = [
            normalisation.weight_sum(d, self._used(d), self.files[d.name], self.fileset.where(d))
            for d in sample
        ]
        sums = [(sumw, stated) for sumw, stated, _ in found]
        scale = normalisation.scale(
            first.xsec, normalisation.luminosity_of(first, self.declared.config.luminosity), sums
        )
        if normalisation.states_one_total(sums):
            found[0][2].append(
                f"it states the same sumw as {', '.join(d.name for d in sample[1:])}, which is taken for the "
                "sum over all of them. If it is the sum of each, give all of them the total."
            )
        return {dataset.name: (scale, notes) for dataset, (*_, notes) in zip(sample, found, strict=True)}

    def _plan(self, dataset: Dataset, scaled: tuple[float, list[str]] | None) -> DatasetPlan:
        where, as_yields = self.fileset.where(dataset), self.declared.as_yields
        seen, used = self.files[dataset.name], self._used(dataset)
        dataset = _settle_kind(dataset, used, where) if dataset.is_bare else dataset
        scale, notes = scaled or normalisation.without_xsec(dataset, used, seen, as_yields)
        copies = copies_among(used, where)
        # What repeats in data that are to be made distinct shows only afterwards.
        inputs, is_data = self.declared.config.input, dataset.is_mc is False or dataset.from_data
        later = is_data and inputs.distinct
        repeats = dataset.name in self.repeating or (not later and starts_repeat(used))
        has_candidates = any(item.summary.candidates for item in used)
        if (
            repeats
            and not (has_candidates or is_data or inputs.candidates is False)
            and events_span_files(used)
        ):
            has_candidates = True
            notes.append(
                "several of its files hold rows of the same events, which count for each and share a fold."
            )
        renumber = repeats and not has_candidates and not self.keeps_numbers(dataset.name)
        notes += file_notes(used, copies)
        if bad := [item for item in seen if item.fault]:
            notes.append(
                f"{len(bad)} of {len(dataset.files)} files could not be read and were left out, such as "
                f"{bad[0].file.path}: {bad[0].fault}."
            )
        if renumber and any(len(item.summary.first_events) for item in used):
            notes.append(
                "some events share run, luminosity block and event number, so all got new event numbers."
                + (_TWICE if is_data and not later else "")
                + _CANDIDATES * (as_yields and inputs.candidates is None)
            )
        metadata = {
            "process": dataset.label,
            "isMC": not is_data,
            "scale": scale,
            "has_xsec": dataset.xsec is not None,
            "renumber": renumber,
            "copies": copies,
        }
        further = {
            "variation": dataset.variation,
            "dataset_filter": dataset.filter,
            "dataset_weight": dataset.label != DATA and dataset.weight,
            "has_candidates": has_candidates,
            "friends": {
                item.file.path: [*map(list, item.file.friends)] for item in used if item.file.friends
            },
        }
        metadata |= {key: value for key, value in further.items() if value}
        told = tuple(f"Dataset '{dataset.name}': {note}" for note in notes)
        return DatasetPlan(dataset.name, used, metadata, told, bool(scaled or as_yields or is_data))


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


class Inspector(Protocol):
    """What the survey needs of a processor."""

    config: Config

    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary: ...


Mapper = Callable[[Callable[[Any], Any], Sequence[Any], str], Iterable[tuple[Any, Any]]]
"""Applies a function to items under a label, and yields (item, result) in any order."""


def in_this_process(function: Callable[[Any], Any], items: Sequence[Any], label: str) -> Iterator[Any]:
    return ((item, function(item)) for item in items)


def survey(fileset: Fileset, processor: Inspector, mapper: Mapper) -> Survey:
    """Look at the files. One that is unreadable stops the run, unless the settings say to skip it."""
    config = processor.config
    declared = declarations(fileset, config, getattr(processor, "weights_are_yields", False))
    fileset = declared.fileset
    for dataset in fileset.datasets if not getattr(processor, "applies_dataset_formulas", False) else ():
        if key := "filter" if dataset.filter else "weight" if dataset.weight else None:
            raise ConfigError(
                f"{fileset.where(dataset)}: {type(processor).__name__} does not apply a dataset's '{key}'. Remove "
                f"it; or apply metadata['dataset_{key}'] in select, and set applies_dataset_formulas."
            )
    limit = config.input.max_files
    found: dict[str, dict[File, SurveyedFile]] = {dataset.name: {} for dataset in fileset.datasets}
    while True:  # more than one round only if skipped files leave a dataset short of max_files
        wanted = []
        for dataset in fileset.datasets:
            seen = found[dataset.name]
            # A sumw in the metadata or in the events is that of all files, so a trial needs to know its share.
            stated = dataset.sumw is not None or any(item.summary.sumw_in_events for item in seen.values())
            everything = (
                limit is None or stated or (declared.as_yields and dataset.is_mc and not dataset.xsec)
            )
            short = None if everything else (limit or 0) - sum(not item.fault for item in seen.values())
            files = [file for file in dataset.files if file not in seen][:short]
            is_mc = None if dataset.is_bare else dataset.is_mc is not False and not dataset.from_data
            wanted += [(dataset.name, file, is_mc) for file in files]
        if not wanted:
            break
        for (name, file, _), item in mapper(partial(_look, processor), wanted, "Checking files"):
            if item.fault:
                check_fault(file.path, item.fault, config.input.skip_bad_files)
            found[name][file] = item
    ordered = {
        d.name: tuple(found[d.name][f] for f in d.files if f in found[d.name]) for d in fileset.datasets
    }
    return Survey(declared, ordered)


def _look(processor: Inspector, task: tuple[str, File, bool | None]) -> SurveyedFile:
    _, file, is_mc = task
    try:
        path = befriended(file.path, file.friends)
        summary = patiently(is_remote(file.path), partial(processor.inspect, path, file.tree, is_mc))
        read = dict.fromkeys([file.path, *(friend[0] for friend in file.friends), *summary.friend_files])
        return SurveyedFile(file, summary, " ".join(str(stamp(path)) for path in read))
    except OSError as error:
        return SurveyedFile(file, FileSummary("", 0, b""), fault=fault_of(file.path, error))
