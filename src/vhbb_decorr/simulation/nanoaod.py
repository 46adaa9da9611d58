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

_RECORD = "GeneratorRecord"


class _Memory(io.BytesIO):
    def close(self) -> None:
        """Keep the content when uproot has finished."""


def encode(
    numbers: np.ndarray,
    block: int,
    weights: np.ndarray,
    collections: Mapping[str, ak.Array],
    record: Mapping[str, Any],
) -> bytes:
    """The file's bytes, which depend on nothing but the arguments and ROOT's time stamps."""
    stored = weights.astype(np.float32)
    events = {
        "run": np.ones(len(numbers), np.uint32),
        "luminosityBlock": np.full(len(numbers), block, np.uint32),
        "event": numbers.astype(np.uint64),
        "genWeight": stored,
        **collections,
    }
    runs = {
        "run": np.ones(1, np.uint32),
        "genEventCount": np.array([len(stored)], np.int64),
        "genEventSumw": np.array([stored.sum(dtype=np.float64)]),
        "genEventSumw2": np.array([np.square(stored, dtype=np.float64).sum()]),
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
