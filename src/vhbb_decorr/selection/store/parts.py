"""One chunk's output on disk.

A part is named for the work that made it, so doing that work again replaces it and never adds to
it. Its nominal table is written last and carries the chunk's counts: if that exists, all of it does.
"""

import base64
import json
import math
import zlib
from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.model.identity import event_keys

COUNTS = b"vhbb_decorr.counts"
ENTRIES = b"vhbb_decorr.entries"
ENTRY = "(entry)"
"""Carries each row's entry in its file as far as the writer, which keeps it out of the columns."""


def table_folder(folder: Path, variation: str | None = None) -> Path:
    """Where the parts of the nominal table, or of a variation, are."""
    return folder / "events" if variation is None else folder / "variations" / variation


def part_path(folder: Path, part: str, variation: str | None = None) -> Path:
    return table_folder(folder, variation) / f"{part}.parquet"


def keys_of(table: Mapping[str, Any] | pa.Table) -> np.ndarray:
    return event_keys(*(np.asarray(table[name]) for name in IDENTITY))


def count(
    cutflow: Mapping[str, int],
    remarks: Mapping[str, int],
    columns: Mapping[str, np.ndarray],
    labels: Mapping[str, str],
    grouping: Grouping,
) -> dict[str, Any]:
    """A chunk's share of the cutflow and the yields, in a form that coffea can add."""
    weights = np.asarray(columns["weight"])
    yields = {grouping.name(level): Fraction() for level in grouping.style.levels}
    for group, member in grouping.split(columns, len(weights)).items():
        yields[grouping.name(group)] = _exact_sum(weights[member])
    return {
        "cutflow": {labels["dataset"]: {key: int(events) for key, events in cutflow.items()}},
        "yields": {labels["process"]: yields},
        "remarks": {labels["dataset"]: {key: int(events) for key, events in remarks.items() if events}},
    }


def _exact_sum(weights: np.ndarray) -> Fraction:
    """The sum to 100 bits, so that neither the chunking nor the order of adding shows in a yield."""
    values = weights.tolist()
    rounded = math.fsum(values)
    values.append(-rounded)
    return Fraction(rounded) + Fraction(math.fsum(values))


def as_table(labels: Mapping[str, str], columns: Mapping[str, Any], compact: bool) -> pa.Table:
    """The columns, after one for each label. If `compact`, a label's text is held only once."""
    zeros = pa.array(np.zeros(len(next(iter(columns.values()))), np.int32))
    text = {key: pa.DictionaryArray.from_arrays(zeros, pa.array([value])) for key, value in labels.items()}
    if not compact:
        text = {key: array.dictionary_decode() for key, array in text.items()}
    return pa.table({**text, **{key: pa.array(np.asarray(values)) for key, values in columns.items()}})


def has_entries(part: pq.ParquetFile) -> bool:
    return ENTRIES in (part.metadata.metadata or {})


def read_entries(part: pq.ParquetFile) -> np.ndarray | None:
    """Each row's entry in the file that it came from, if the processor gave them."""
    packed = (part.metadata.metadata or {}).get(ENTRIES)
    return (
        None if packed is None else np.cumsum(np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<i8"))
    )


def read_counts(folder: Path, part: str, variations: Iterable[str]) -> dict[str, Any] | None:
    """The counts of a finished part; None if it has to be made."""
    try:
        for variation in variations:
            pq.read_metadata(part_path(folder, part, variation))
        counts = json.loads(pq.read_metadata(part_path(folder, part)).metadata[COUNTS])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    for yields in counts["yields"].values():
        yields.update({key: Fraction(value) for key, value in yields.items()})
    return counts
