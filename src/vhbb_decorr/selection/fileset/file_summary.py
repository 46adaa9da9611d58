"""What is known of files before their events are selected, and what they have in common."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.model.identity import event_keys
from vhbb_decorr.selection.candidates import are_candidates
from vhbb_decorr.selection.fileset.files import File

_SHOWN = 8
_COMPARED = 200


@dataclass(frozen=True)
class FileSummary:
    """What a processor saw in one file.

    Args:
        tree: The name of the tree that was read.
        entries: Its length.
        uuid: The `uuid` of that `Tree`.
        is_mc: Whether it is simulated, if that shows.
        is_ttree: Whether coffea's Runner can open it.
        stored_sumw: The sum of generator weights before any skim.
        added_sumw: That of the events in the file.
        boundaries: The entries at which a chunk can start without unpacking anything twice.
        first_events: A row (run, luminosityBlock, event) for some of the first events.
        notes: Warnings.
        sumw_in_events: Whether `stored_sumw` stood in every event, so that other files may repeat it.
        columns: The kind of each column, where the file decides which there are.
        applied: Sentences on what the processor does with this kind of file, which are no warnings.
        is_unskimmed: Whether it evidently holds all generated events, so that it needs no stored sum.
        friend_files: The other files that its tree reads from.
        varied_trees: For each variation that is read from another tree, the name and length of that.
        candidates: If rows are candidates of which an event has several, the formulas of the event's numbers.
        first_values: A few measured values for each of `first_events`, by which one event is known in two files.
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
    sumw_in_events: bool = False
    columns: Mapping[str, str] | None = None
    applied: Sequence[str] = ()
    is_unskimmed: bool = False
    friend_files: Sequence[str] = ()
    varied_trees: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    candidates: Mapping[str, str] | None = None
    first_values: Mapping[str, np.ndarray] | None = None


@dataclass(frozen=True)
class SurveyedFile:
    """A file, and either its summary or the reason why it cannot be read."""

    file: File
    summary: FileSummary
    stamp: str | None = None
    fault: str | None = None


def shared_columns(files: Mapping[str, Sequence[SurveyedFile]]) -> tuple[list[str] | None, list[str]]:
    """The columns that are of one kind in all files, and a note on the rest. None if no file lists any."""
    listing = [item for listed in files.values() for item in listed if item.summary.columns is not None]
    if not listing:
        return None, []
    layouts = {frozenset((item.summary.columns or {}).items()): item for item in reversed(listing)}
    shared = frozenset.intersection(*layouts)
    # Collision data has no truth and no weights, and nobody needs to be told so.
    simulated = {columns: item for columns, item in layouts.items() if item.summary.is_mc is not False}
    lacking = {
        name: item.file.path
        for columns, item in simulated.items()
        for name, _ in frozenset().union(*simulated) - columns
    }
    named = [f"{name} (not in {lacking[name]})" for name in sorted(lacking)[:_SHOWN]]
    more = f" and {len(lacking) - _SHOWN} more" * (len(lacking) > _SHOWN)
    note = f"Columns that some files lack, or hold as another type, are left out: {', '.join(named)}{more}."
    return sorted(name for name, _ in shared), [note] * bool(lacking)


def shared_files(files: Mapping[str, Sequence[SurveyedFile]]) -> list[str]:
    """A note for each file that two datasets list, under any name."""
    notes = []
    owners: dict[tuple[bytes, str], str] = {}
    for name, listed in files.items():
        for item in listed:
            owner = owners.setdefault((item.summary.uuid, item.summary.tree), name)
            if owner != name and any(item.summary.uuid):
                notes.append(f"{item.file.path} is listed twice: in the datasets '{owner}' and '{name}'.")
    return notes


def copies_among(files: Sequence[SurveyedFile], where: str) -> dict[str, int]:
    """For each file that is a copy of an earlier one, which copy it is."""
    counts: Counter[tuple[bytes, str]] = Counter()
    copies = {}
    for path, count in Counter((item.file.path, item.summary.tree) for item in files).items():
        if count > 1:
            raise ConfigError(f"{where}: {path[0]} is listed twice. Remove one of the two.")
    for item in files:
        key = (item.summary.uuid, item.summary.tree)
        if counts[key] and item.summary.entries and any(item.summary.uuid):
            copies[item.file.path] = counts[key]
        counts[key] += 1
    return copies


def starts_repeat(files: Sequence[SurveyedFile]) -> bool:
    """Whether any two of the files' first events share their numbers."""
    numbers = np.concatenate([item.summary.first_events for item in files])
    return len(np.unique(numbers, axis=0)) < len(numbers)


def events_span_files(files: Sequence[SurveyedFile]) -> bool:
    """Whether first rows that share their numbers resemble each other, as those of one event do."""
    heads = [item.summary for item in files if item.summary.first_values][:_COMPARED]
    if len(heads) < 2:
        return False
    names = sorted(set.intersection(*(set(head.first_values or ()) for head in heads)))
    keys = event_keys(*np.concatenate([head.first_events for head in heads]).T)
    return are_candidates(
        keys, (np.concatenate([(h.first_values or {})[name] for h in heads]) for name in names)
    )


def file_notes(files: Sequence[SurveyedFile], copies: dict[str, int]) -> list[str]:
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
