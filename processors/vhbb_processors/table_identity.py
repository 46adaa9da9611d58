"""The numbers that decide a row's fold and random draw."""

import hashlib
from collections.abc import Mapping

import numpy as np

from vhbb_decorr import event_keys
from vhbb_processors.identity import within_file
from vhbb_processors.table_columns import LIKE_A_WEIGHT
from vhbb_processors.table_events import TableEvents

_SPARE_BITS = np.uint64(2)  # room below the sign bit of other people's int64


def row_numbers(events: TableEvents, roles: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Run, luminosity block and event number of every row. Without the last, its content stands in."""

    def read(key: str) -> np.ndarray:
        return _whole(events.evaluate(roles[key])) if key in roles else np.zeros(len(events), np.uint64)

    return {
        "run": read("run").astype(np.uint32),
        "luminosityBlock": read("luminosity_block").astype(np.uint32),
        "event": read("event") if "event" in roles else _by_content(events),
    }


def file_entries(events: TableEvents) -> np.ndarray:
    return events.tree.file_entries(events.branches.start + np.arange(len(events)))


def _whole(values: np.ndarray) -> np.ndarray:
    """Whole numbers as they are, and anything else by its bits."""
    if values.dtype.kind == "U":
        digests = b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in values)
        return np.frombuffer(digests, "<u8") >> _SPARE_BITS
    if values.dtype.kind != "f":
        return values.astype(np.uint64)
    values = values.astype(np.float64)
    is_whole = (values == np.rint(values)) & (np.abs(values) < 2.0**63)
    whole = np.where(is_whole, values, 0).astype(np.int64).astype(np.uint64)
    return np.where(is_whole, whole, values.view(np.uint64))


def _by_content(events: TableEvents) -> np.ndarray:
    """The same in any order, file and format, and with any config: so a saved model knows its own events."""
    sound = set(events.tree.flat_numbers) - events.tree.faults.keys()
    names = sorted(name for name in sound if not LIKE_A_WEIGHT.fullmatch(name))
    if not names:
        return within_file(events.tree, 0, file_entries(events))
    state = np.zeros(len(events), np.uint64)
    for name in names:
        # Single precision is all that some formats keep. Adding zero makes -0 into 0.
        single = events.evaluate(name).astype(np.float32) + np.float32(0)
        state = event_keys(0, state, np.where(np.isnan(single), np.float32(np.inf), single).view(np.uint32))
    return state >> _SPARE_BITS
