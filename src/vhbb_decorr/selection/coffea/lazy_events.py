"""Events in coffea's dask mode, as `apply_to_fileset` gives them: one task for each partition.

A partition does not say which entries of which file it is, so it is found among the prepared files by the
values of a few branches.
"""

import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import awkward as ak
import dask
import numpy as np
import pandas as pd
from coffea.processor import accumulate

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.opening import open_tree
from vhbb_decorr.readers.trees import Tree
from vhbb_decorr.selection.coffea.given_events import (
    NUMBERING,
    Fields,
    Place,
    as_chunk,
    branch_of,
    firsts,
    leaf_fields,
    locate,
    values_at,
)
from vhbb_decorr.selection.coffea.prepared import Prepared, PreparedFile

_TRIAL_ENTRIES = 2000
_MARKS = 3  # branches of event numbers, and as many of measured values


def process_lazily(processor: Any, prepared: Prepared, select: Callable[..., Any], events: Any) -> Any:
    """The processor's whole output, for dask to compute. `select(metadata, handle)` gives that of a chunk."""
    read = events.attrs.get("@original_array")
    if read is None or read.npartitions != events.npartitions:
        raise ConfigError(
            "The partitions of these events are not those that were read from the files, so they cannot be "
            "normalised. Give the processor the events before joining, repartitioning or picking partitions."
        )
    given = read.layout.purelist_parameter("metadata") or {}
    files, complete = prepared.files_for(given), partial(prepared.complete, config=processor.config)
    with open_tree(files[0].path, files[0].tree) as file:
        needed = _branches_read(
            processor, complete({**given, "filename": file.path, "treename": file.name}), file
        )
        loaded = list(_loaded_fields(read, file, needed))
        marks = _marks(file, locate(read.layout, loaded))
    places, fields = _needed_part(locate(events.layout, loaded), needed)
    changes = () if events.name == read.name else (events,)
    picked = read.map_partitions(partial(_pick, list(marks.values()), places), *changes, label="branches")

    def work(partition: ak.Array, first: int, start: int) -> dict[str, Any]:
        chunk = _find(partition[0, "marks"], list(marks), files, first, start)
        changed = partition[0, "events"] if "events" in partition.fields else None
        with as_chunk(changed, complete({**given, **chunk}), None, fields) as whole:
            return select(*whole)

    task = dask.delayed(work, name="select", pure=False)
    outputs = [
        task(part, *guess) for part, guess in zip(picked.to_delayed(), _guesses(read, files), strict=True)
    ]
    return dask.delayed(processor.postprocess)(dask.delayed(accumulate)(outputs))


def _branches_read(processor: Any, metadata: Mapping[str, Any], file: Tree) -> set[str] | None:
    """What the selection reads of a file's first events; None if it needs more than the file has."""
    head = {"entrystart": 0, "entrystop": min(file.entries, _TRIAL_ENTRIES), "fileuuid": file.uuid.hex()}
    try:
        processor.select({**metadata, **head}, file)
    except InputError:
        return None
    # A trigger may be in later files only, and some branches are read only once an event is selected.
    written = processor.config.model_dump_json(include={"input", "selection", "systematics"})
    return {*file.names_read, *re.findall(r"[\w.:]+", written), *filter(NUMBERING.search, file.names)}


def _loaded_fields(read: Any, file: Tree, needed: set[str] | None) -> Iterator[tuple[Place, str]]:
    """Fields with their branches. dask is asked only where the schema has renamed one that may be needed."""
    from dask_awkward import report_necessary_buffers

    def branches(place: Place) -> set[str]:
        try:
            field = reduce(operator.getitem, place, read)
        except ValueError:  # coffea's behaviours refuse some of PHYSLITE's collections, to a user as well
            return set()
        reports = report_necessary_buffers(field).values()
        keys = [key.rpartition("/") for report in reports if report for key in report.data_and_shape]
        found = {branch_of(key) or "" for kind, _, key in keys if kind.endswith("data")} - {""}
        return {branch.rpartition("/")[2] for branch in found}

    is_needed: dict[Place, bool] = {}
    for place, _ in leaf_fields(read.layout):
        if named := {"_".join(place), ".".join(place)} & file.names:
            yield place, min(named)
            continue
        if place[:1] not in is_needed:
            is_needed[place[:1]] = needed is None or not needed.isdisjoint(branches(place[:1]))
        if is_needed[place[:1]] and len(found := branches(place)) == 1:
            yield place, found.pop()


def _marks(file: Tree, fields: Fields) -> dict[str, Place]:
    """The branches by which a partition is found."""
    numbering = [name for name in file.branches if name in fields.places and NUMBERING.search(name)]
    read = sorted(file.names_read & fields.places.keys())
    measured = [
        name for name in read if file.kind(name) != "text" and file.read(name, 0, 1).values.dtype.kind == "f"
    ]
    return {name: fields.places[name][0] for name in (*numbering[:_MARKS], *measured[:_MARKS])}


def _needed_part(fields: Fields, needed: set[str] | None) -> tuple[list[Place], Fields]:
    """The fields to read, since dask reads all that a partition holds; and where `_pick` puts them."""
    kept = {name: places for name, places in fields.places.items() if needed is None or name in needed}
    counts = {name: place for name, place in fields.counts.items() if needed is None or name in needed}
    places = sorted({*(place for found in kept.values() for place in found), *counts.values()})
    renamed = {place: (str(index),) for index, place in enumerate(places)}
    dropped = (fields.places.keys() - kept.keys()) | (fields.counts.keys() - counts.keys())
    return places, replace(
        fields,
        places={name: [renamed[place] for place in found] for name, found in kept.items()},
        counts={name: renamed[place] for name, place in counts.items()},
        withheld=fields.withheld | dropped,
    )


def _pick(
    marks: list[Place], places: list[Place], read: ak.Array, events: ak.Array | None = None
) -> ak.Array:
    """One record, with the marks of all that was read and the fields of the events that are left."""

    def picked(array: ak.Array, chosen: list[Place]) -> ak.Array:
        array = ak.drop_none(array, axis=0) if array.layout.is_option else array
        values = {str(index): ak.to_packed(values_at(array, place)) for index, place in enumerate(chosen)}
        return ak.Array(ak.zip(values, depth_limit=1).layout)[np.newaxis]

    both = {"marks": picked(read, marks)} | ({} if events is None else {"events": picked(events, places)})
    return ak.zip(both, depth_limit=1)


def _guesses(read: Any, files: Sequence[PreparedFile]) -> list[tuple[int, int]]:
    """Each partition's file and first entry, if the files were read whole and in their order."""
    if not read.known_divisions:
        return [(index * len(files) // read.npartitions, 0) for index in range(read.npartitions)]
    edges = np.cumsum([0, *(file.entries for file in files[:-1])])
    places = np.searchsorted(edges, read.divisions[:-1], "right") - 1
    return [(int(at), int(first - edges[at])) for at, first in zip(places, read.divisions, strict=False)]


def _find(
    marks: ak.Array, names: list[str], files: Sequence[PreparedFile], first: int, start: int
) -> dict[str, Any]:
    """The file and entries that hold these values. The search begins at the entry `start` of the file `first`."""

    def hashed(file: Tree, begin: int, end: int) -> np.ndarray:
        return _hashed([file.read(name, begin, min(end, file.entries)) for name in names])

    for index in sorted(range(len(files)), key=lambda index: abs(index - first)):
        with suppress(InputError, OSError), open_tree(files[index].path, files[index].tree) as file:
            wanted = _hashed([file.as_column(name, marks[str(place)]) for place, name in enumerate(names)])
            size = len(wanted)
            if start + size <= file.entries and np.array_equal(hashed(file, start, start + size), wanted):
                found = [start]
            else:
                rows = hashed(file, 0, file.entries)
                starts = np.flatnonzero(rows == wanted[0]).tolist() if size else [0]
                found = [at for at in starts if np.array_equal(rows[at : at + size], wanted)]
            if found:
                span = {"entrystart": found[0], "entrystop": found[0] + size}
                return {"filename": file.path, "treename": file.name, **span}
    raise ConfigError(
        "These events are of none of the files that were prepared, so they are not normalised. First call "
        "prepare on this processor, with a fileset that lists their file."
    )


def _hashed(columns: list[Any]) -> np.ndarray:
    frame = pd.DataFrame({place: firsts(column).astype(float) for place, column in enumerate(columns)})
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()
