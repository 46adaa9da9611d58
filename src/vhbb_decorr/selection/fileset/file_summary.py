"""What is known of a file before its events are selected."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vhbb_decorr.selection.fileset.files import File


@dataclass(frozen=True)
class FileSummary:
    """What a processor saw in one file.

    `stored_sumw` is the sum of generator weights before any skim, and `added_sumw` that of the
    events in the file. `boundaries` are the entries at which a chunk can start without unpacking
    anything twice. `first_events` has a row (run, luminosityBlock, event) for some of the first events.
    With `sumw_in_events`, `stored_sumw` stood in every event, so other files of the sample may repeat it.
    `columns` has the kind of each column, where the file decides which there are. `applied` says in
    sentences what the processor does with this kind of file; unlike `notes`, they are no warnings.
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


@dataclass(frozen=True)
class SurveyedFile:
    """A file, and either its summary or the reason why it cannot be read."""

    file: File
    summary: FileSummary
    stamp: str | None = None
    fault: str | None = None
