"""Files cut into chunks, and the chunks run through coffea's Runner on dask."""

import bisect
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import uproot
from coffea.nanoevents import BaseSchema
from coffea.processor import Runner, accumulate
from coffea.processor.executor import ExecutorBase, WorkItem
from distributed import Client

from vhbb_decorr.cluster.tasks import run_tasks
from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.foundation.markers import Marker, marked
from vhbb_decorr.readers.branchless import branchless_once
from vhbb_decorr.selection.coffea.processor import SelectingProcessor, looks_at_events, process_chunk, storing
from vhbb_decorr.selection.fileset.file_summary import FileSummary
from vhbb_decorr.selection.fileset.files import attempts, check_fault, fault_of, is_remote
from vhbb_decorr.selection.fileset.survey import DatasetPlan


@dataclass(frozen=True)
class Delivery:
    """How parts reach the folder of `marker`: written by their worker, or sent back if that cannot see it."""

    marker: Marker

    def call(self, processor: SelectingProcessor, chunk: Any) -> dict[str, Any] | Exception:
        """On a worker: the processor's output, with the parts under `files` if need be.

        Its error is returned, so that the Runner does not wrap it as it wraps its own.
        """
        try:
            if self.marker.is_writable:
                return process_chunk(processor, chunk)
            with tempfile.TemporaryDirectory() as scratch:
                output = process_chunk(storing(processor, folder := Path(scratch)), chunk)
                files = {
                    str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*.parquet")
                }
            return output | {"files": files}
        except Exception as error:
            return error

    def receive(self, files: Mapping[str, bytes]) -> None:
        # The nominal part last, since it marks its chunk as finished.
        for name in sorted(files, key=lambda name: name.startswith("events")):
            with atomic_file(self.marker.path.parent / name) as scratch:
                scratch.write_bytes(files[name])


@contextmanager
def delivery_to(folder: Path) -> Iterator[Delivery]:
    with marked(folder) as marker:
        yield Delivery(marker)


def split(summary: FileSummary, size: int) -> list[tuple[int, int]]:
    """Entry ranges of at most `size`, of like length, that end where baskets end if they can."""
    edges = [0]
    while (left := summary.entries - edges[-1]) > 0:
        start = edges[-1]
        even = start + math.ceil(left / math.ceil(left / size))
        index = bisect.bisect_left(summary.boundaries, even)
        near = [
            edge
            for edge in summary.boundaries[max(index - 1, 0) : index + 1]
            if (start + even) / 2 <= edge <= start + size
        ]
        edges.append(int(min(near, key=lambda edge: abs(edge - even), default=even)))
    return list(pairwise(edges))


def work_items(plan: DatasetPlan, size: int, settings: str) -> Iterator[WorkItem]:
    """coffea's chunks. Each names its part after everything that its rows depend on."""
    for item in plan.files:
        path, summary = item.file.path, item.summary
        metadata: dict[str, Any] = plan.metadata | {"is_ttree": summary.is_ttree}
        for key in metadata.keys() & {
            "copies",
            "friends",
        }:  # of all files, which would travel with each chunk
            metadata[key] = {path: metadata[key][path]} if path in metadata[key] else {}
        source = digest(settings, plan.name, path, summary.tree, summary.uuid.hex(), item.stamp, metadata)
        for start, stop in split(summary, size):
            part = {"part": f"{source}-{start:010d}-{stop:010d}"}
            yield WorkItem(plan.name, path, summary.tree, start, stop, summary.uuid, metadata | part)


@dataclass
class StreamingExecutor(ExecutorBase):
    """A coffea executor on dask that adds results as they come, and holds few tasks at any time.

    coffea's DaskExecutor submits all chunks at once, and offers no hook for progress or faults.
    """

    client: Client | None = None
    advance: Callable[[int], None] | None = None
    skip_bad_files: bool = False
    delivery: Delivery | None = None

    def __call__(self, items: Any, function: Callable[..., Any], accumulator: Any) -> tuple[Any, int]:
        assert self.client is not None and self.delivery is not None
        total = accumulator or {"out": empty_output()}
        for item, output in run_tasks(self.client, partial(_attempt, function), items, _describe, bundle=8):
            for path, faults in output.get("faults", {}).items():
                check_fault(path, faults[0], self.skip_bad_files)
            if "out" in output:
                self.delivery.receive(output["out"].pop("files", {}))
                output["out"] = nominal_share(item, output["out"])
            accumulate([output], total)
            if self.advance:
                self.advance(len(item))
        return total, 0


def empty_output() -> dict[str, Any]:
    return {"cutflow": {}, "yields": {}, "remarks": {}}


def nominal_share(item: WorkItem, counts: dict[str, Any]) -> dict[str, Any]:
    """A variation dataset has a cutflow, and no part in the yields."""
    return counts | {"yields": {}} if "variation" in item.usermeta else counts


def run_chunks(
    items: Sequence[WorkItem], processor: SelectingProcessor, executor: StreamingExecutor
) -> tuple[dict[str, Any], dict[str, str]]:
    """The added output of the chunks, and the reason for each file that proved unreadable."""
    delivery = executor.delivery
    assert delivery is not None
    # Not packed, or each chunk would get a new processor, and work out its config again.
    runner = Runner(executor, schema=BaseSchema, metadata_cache={}, processor_compression=None)
    root = [item for item in items if item.usermeta["is_ttree"]]
    results = []
    # Describing the 1500 branches of a NanoAOD file takes longer than reading twenty.
    opening, listing = (
        ({}, {}) if looks_at_events(processor) else (branchless_once(), {"filter_name": _no_branch})
    )
    for remote in (False, True):
        if group := [item for item in root if is_remote(item.filename) == remote]:
            # fsspec would take a bracket in a local path for a pattern.
            source = {} if remote else {"handler": uproot.MultithreadedFileSource, "use_threads": False}
            results.append(
                runner.run(
                    group,
                    # As a plain function, so that the exact sums are not rounded before all are added.
                    partial(delivery.call, processor),
                    uproot_options={"array_cache": None, **source, **opening},
                    iteritems_options=listing,
                )
            )
    # The Runner fails on a Parquet file with a column of text, and takes ten seconds for each chunk of a
    # NanoAOD RNTuple. These chunks go to the same processor without it.
    if others := [item for item in items if not item.usermeta["is_ttree"]]:
        results.append(executor(others, partial(_process_directly, delivery, processor), None)[0])
    total: Any = accumulate(results, {"out": empty_output(), "faults": {}})
    return total["out"], {path: min(faults) for path, faults in total["faults"].items()}


def _no_branch(name: str) -> bool:
    return False


def _process_directly(delivery: Delivery, processor: SelectingProcessor, item: WorkItem) -> dict[str, Any]:
    return {"out": delivery.call(processor, metadata_of(item))}


def metadata_of(item: WorkItem) -> dict[str, Any]:
    """What coffea's Runner would tell the processor of this chunk."""
    names = ("dataset", "filename", "treename", "entrystart", "entrystop")
    return {name: getattr(item, name) for name in names} | {"fileuuid": item.fileuuid.hex()} | item.usermeta


def _describe(item: WorkItem) -> str:
    return f"entries {item.entrystart} to {item.entrystop} of {item.filename}"


def _attempt(function: Callable[[WorkItem], dict[str, Any]], item: WorkItem) -> dict[str, Any]:
    """Run one chunk on a worker. What the Runner raises by itself comes from opening the file."""
    for _ in attempts(is_remote(item.filename)):
        try:
            output = function(item)["out"]
        except Exception as wrapped:
            output = wrapped.__cause__ or wrapped
        else:
            if not isinstance(output, Exception):
                return {"out": output}
            if not isinstance(output, OSError):
                if not isinstance(output, VhbbError):
                    output.add_note(f"This happened in {_describe(item)}.")
                raise output
    return {"faults": {item.filename: [fault_of(item.filename, output)]}}
