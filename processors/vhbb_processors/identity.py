"""Run, luminosity-block and event numbers, made up where a file's own cannot tell events apart."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import uproot

from vhbb_decorr import Branches, InputError, Tree
from vhbb_processors.layouts import Layout


def check_unchanged(tree: Tree, metadata: Mapping[str, Any], handle: Any) -> None:
    """Refuse a file that is no longer the one whose events were counted."""
    counted = metadata["fileuuid"].replace("-", "")
    # coffea's own name for a Parquet file is a hash of its path, and a UUID of zeros says nothing either.
    named = isinstance(handle, uproot.ReadOnlyDirectory) or tree.is_ttree or "part" in metadata
    if not tree.entries or (named and counted.strip("0") and counted != tree.uuid.hex()):
        raise InputError(
            f"{tree.path}: was replaced after its events were counted. Run again; in a Runner of your own, "
            "with metadata_cache={}."
        )


def event_numbers(
    branches: Branches, layout: Layout, rows: np.ndarray, renumber: bool = False, copy: int = 0
) -> dict[str, np.ndarray]:
    """The numbers of these rows. A made-up event number is a hash of the file's UUID plus the entry."""

    def read(key: str, dtype: type) -> np.ndarray:
        if key not in layout.singles or not len(rows):
            return np.zeros(len(rows), dtype)
        values = branches.per_event(layout.singles[key], rows)
        if values.dtype.kind == "f":
            values = np.clip(np.nan_to_num(values), -(2.0**62), 2.0**62).astype(np.int64)
        return values.astype(dtype)

    if renumber or "event" not in layout.singles:
        event = within_file(branches.tree, copy, branches.tree.file_entries(branches.start + rows))
    else:
        event = read("event", np.uint64)
    return {
        "run": read("run", np.uint32),
        "luminosityBlock": read("luminosity_block", np.uint32),
        "event": event,
    }


def within_file(tree: Tree, copy: int, numbers: np.ndarray) -> np.ndarray:
    """Numbers that tell this file's rows apart, made to differ from those of every other file."""
    digest = hashlib.sha256(tree.uuid + f"{tree.name} {copy}".encode()).digest()
    first = int.from_bytes(digest[:8]) >> 2  # leaves room below the sign bit of other people's int64
    return np.uint64(first) + numbers.astype(np.uint64)


def jet_normals(numbers: dict[str, np.ndarray], offsets: np.ndarray, name: str) -> np.ndarray:
    """A standard normal for each jet that depends only on `name`, its event's numbers and its place there."""
    state = np.full(len(offsets) - 1, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]), np.uint64)
    for values in numbers.values():
        state = _mix(state ^ values.astype(np.uint64))
    counts = np.diff(offsets)
    place = np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts)
    first = _mix(np.repeat(state, counts) ^ place.astype(np.uint64))
    radius, angle = (((bits >> np.uint64(12)) + 0.5) / 2.0**52 for bits in (first, _mix(first)))
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)  # Box and Muller


def _mix(bits: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
