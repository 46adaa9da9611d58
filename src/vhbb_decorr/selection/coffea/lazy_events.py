"""Events in coffea's dask mode, as `apply_to_fileset` gives them: one task for each partition."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import dask
from coffea.processor import accumulate
from dask.delayed import Delayed

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.opening import open_tree
from vhbb_decorr.selection.coffea.event_fields import Fields, Place, locate, values_at
from vhbb_decorr.selection.coffea.events_tree import NUMBERING
from vhbb_decorr.selection.coffea.given_events import as_chunk

_TRIAL_ENTRIES = 2000


def process_lazily(processor: Any, events: Any) -> Delayed:
    """The processor's whole output, for dask to compute."""
    layers = events.dask.layers
    sources = [
        layer for layer in layers.values() if hasattr(getattr(layer, "io_func", None), "expected_form")
    ]
    steps = list(sources[0].inputs) if len(sources) == 1 else []
    if len(steps) != events.npartitions or any(len(step) != 5 for step in steps):
        raise ConfigError(
            "The partitions of these events are not those that were read from the files, so they cannot be "
            "normalised. Give the processor the events before joining, repartitioning or picking partitions."
        )
    given = events._meta.layout.purelist_parameter("metadata") or {}
    chunks = [
        processor._prepared.complete({**given, "filename": str(path), "treename": tree}, processor.config)
        for path, tree, *_ in steps
    ]
    partitions, fields = [None] * len(steps), None
    if len(layers) > 1:
        fields = locate(events._meta.layout, sources[0].io_func.expected_form.to_dict())
        partitions, fields = _needed_part(events, fields, _branches_read(processor, chunks[0], fields))
    work = dask.delayed(partial(_partition, processor, fields), name="select", pure=False)
    outputs = [
        work(partition, dask.delayed(chunk, traverse=False), *step[2:])
        for partition, chunk, step in zip(partitions, chunks, steps, strict=True)
    ]
    return dask.delayed(processor.postprocess)(dask.delayed(accumulate)(outputs))


def _partition(
    processor: Any,
    fields: Fields | None,
    events: ak.Array | None,
    metadata: Mapping[str, Any],
    start: int,
    stop: int,
    are_entries: bool,
) -> dict[str, Any]:
    if not are_entries:  # uproot's step `start` of `stop`
        with open_tree(metadata["filename"], metadata["treename"]) as file:
            size = math.ceil(file.entries / stop)
            start, stop = (min(step * size, file.entries) for step in (start, start + 1))
    with as_chunk(events, {**metadata, "entrystart": start, "entrystop": stop}, None, fields) as chunk:
        return processor._process(*chunk)


def _branches_read(processor: Any, metadata: Mapping[str, Any], fields: Fields) -> set[str] | None:
    """What the selection reads of a file's first events; None if it needs more than the file has."""
    names = set()
    with open_tree(metadata["filename"], metadata["treename"]) as file:
        read = file._array

        def noting(name: str, start: int, stop: int) -> Any:
            names.add(name)
            return read(name, start, stop)

        vars(file)["_array"] = noting
        head = {"entrystart": 0, "entrystop": min(file.entries, _TRIAL_ENTRIES), "fileuuid": file.uuid.hex()}
        try:
            processor.select({**metadata, **head}, file)
        except InputError:
            return None
    # A trigger may be in later files only, and some branches are read only once an event is selected.
    written = processor.config.model_dump_json(include={"input", "selection", "systematics"})
    return names | set(re.findall(r"[\w.:]+", written)) | set(filter(NUMBERING.search, fields.places))


def _needed_part(events: Any, fields: Fields, needed: set[str] | None) -> tuple[list[Any], Fields]:
    """The partitions with just these branches, since dask reads all that a partition holds."""
    from dask_awkward.lib.optimize import optimize_columns

    def is_needed(name: str) -> bool:
        return needed is None or name in needed

    kept = {name: places for name, places in fields.places.items() if is_needed(name)}
    counts = {name: place for name, place in fields.counts.items() if is_needed(name)}
    places = sorted({*(place for found in kept.values() for place in found), *counts.values()})
    renamed = {place: (str(index),) for index, place in enumerate(places)}
    picked = events.map_partitions(partial(_pick, places), label="branches")
    keys = picked.__dask_keys__()
    graph = optimize_columns(picked.dask, keys)
    return [Delayed(key, graph, layer=picked.name) for key in keys], replace(
        fields,
        places={name: [renamed[place] for place in found] for name, found in kept.items()},
        counts={name: renamed[place] for name, place in counts.items()},
        withheld=fields.withheld
        | (fields.places.keys() - kept.keys())
        | (fields.counts.keys() - counts.keys()),
    )


def _pick(places: list[Place], events: ak.Array) -> ak.Array:
    events = ak.drop_none(events, axis=0) if events.layout.is_option else events
    picked = {str(index): ak.to_packed(values_at(events, place)) for index, place in enumerate(places)}
    return ak.Array(ak.zip(picked, depth_limit=1).layout)
