"""The ROOT file of one job: NanoAOD's `Events` and `Runs`, and a record of how it was made."""

import io
import json
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

SUMS = ("genEventCount", "genEventSumw", "genEventSumw2")
_RECORD = "GeneratorRecord"


class _Memory(io.BytesIO):
    def close(self) -> None:
        """Keep the content when uproot has finished."""


def encode(
    run: int,
    numbers: np.ndarray,
    block: int | np.ndarray,
    weights: np.ndarray,
    collections: Mapping[str, ak.Array],
    record: Mapping[str, Any],
    sums: Mapping[str, float] | None = None,
) -> bytes:
    """The file's bytes, which depend on nothing but the arguments and ROOT's time stamps.

    `sums` are those before a skim, by their names in `SUMS`. By default they are the sums of these events.
    """
    stored = weights.astype(np.float32)
    events = {
        "run": np.full(len(numbers), run, np.uint32),
        "luminosityBlock": np.full(len(numbers), block, np.uint32),
        "event": numbers.astype(np.uint64),
        "genWeight": stored,
        **collections,
    }
    sums = sums or {name: np.sum(stored.astype(np.float64) ** power) for power, name in enumerate(SUMS)}
    runs = {
        "run": np.full(1, run, np.uint32),
        "genEventCount": np.array([sums["genEventCount"]], np.int64),
        "genEventSumw": np.array([sums["genEventSumw"]]),
        "genEventSumw2": np.array([sums["genEventSumw2"]]),
    }
    text = json.dumps(record, sort_keys=True)
    identity = uuid.uuid5(uuid.NAMESPACE_OID, f"{numbers[0]} {text}")
    memory = _Memory()
    with uproot.recreate(memory, uuid_function=lambda: identity) as file:
        for name, branches in (("Events", events), ("Runs", runs)):
            types = {key: ak.type(values).content for key, values in branches.items()}
            file.mktree(name, types).extend(branches)
        file[_RECORD] = text
    return memory.getvalue()


def read_record(path: Path) -> dict[str, Any] | None:
    """The record in a job's file, or None if the file is absent or damaged."""
    try:
        with path.open("rb") as stream, uproot.open(stream) as file:
            if path.stat().st_size < file.file.fEND:
                return None
            return dict(json.loads(str(file[_RECORD])))
    except Exception:  # a damaged file fails in many ways, and all have one cure: make it again
        return None
