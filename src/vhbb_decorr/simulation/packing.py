"""A simulated sample as one small table of its selected events, and that table as a fileset again.

The table holds each event's objects and not the analysis's columns, so the usual processor selects it again.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import uproot

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import read_document, write_json
from vhbb_decorr.foundation.errors import InputError, StorageError
from vhbb_decorr.simulation.folder import FILESET
from vhbb_decorr.simulation.nanoaod import SUMS, encode, read_record

_FORMAT_VERSION = 1
_DESCRIPTION = b"vhbb_decorr.sample"
_MOMENTUM = ("pt", "eta", "phi", "mass")
_COLLECTIONS = {
    "Jet": (*_MOMENTUM, "hadronFlavour"),
    "Electron": _MOMENTUM,
    "Muon": _MOMENTUM,
    "MET": ("pt", "phi"),
}
_OBJECTS = [f"{name}_{field}" for name, fields in _COLLECTIONS.items() for field in fields]
_NUMBERS = ["run", "luminosityBlock", "event"]
_DROPPED_BITS = 8  # of a float's 23, which moves it by at most 1.6e-5 of itself


def pack(fileset: Path, selected: Mapping[str, np.ndarray], table: Path) -> None:
    """Write the `selected` event numbers of each dataset that `simulate` made to the Parquet file `table`."""
    parts, datasets = [], {}
    for name, entry in read_document(fileset).items():
        sums = dict.fromkeys(SUMS, 0.0)
        rows = 0
        for path in entry["files"]:
            with uproot.open({fileset.parent / path: None}) as file:
                events = file["Events"].arrays([*_NUMBERS, "genWeight", *_OBJECTS])
                sums = {key: total + float(ak.sum(file["Runs"][key].array())) for key, total in sums.items()}
            parts.append(events[np.isin(events.event, selected.get(name, ()))])
            rows += len(parts[-1])
        if not rows:
            raise InputError(f"{fileset}: none of the events of {name} is selected. Generate more of them.")
        datasets[name] = {"rows": rows, "sums": sums, "metadata": entry["metadata"]}

    events = ak.concatenate(parts)
    columns = {
        name: ak.transform(_rounded, events[name]) if name in _OBJECTS else events[name]
        for name in events.fields
    }
    arrow = ak.to_arrow_table(ak.Array(columns), extensionarray=False, list_to32=True)
    description = {"format_version": _FORMAT_VERSION, "datasets": datasets}
    # Split into its bytes, a column of floats compresses to the bits that are left.
    floats = [name for name in _OBJECTS if name.partition("_")[2] in _MOMENTUM]
    encodings = {
        name if name.startswith("MET") else f"{name}.list.element": "BYTE_STREAM_SPLIT" for name in floats
    }
    with atomic_file(table) as scratch:
        pq.write_table(
            arrow.replace_schema_metadata({_DESCRIPTION: json.dumps(description)}),
            scratch,
            compression="zstd",
            compression_level=12,
            use_dictionary=False,
            column_encoding=encodings | {"event": "DELTA_BINARY_PACKED"},
            write_page_checksum=True,
        )


def _rounded(layout: Any, **_: Any) -> Any:
    if not layout.is_numpy or layout.dtype != np.float32:
        return None
    bits = (layout.data.view(np.uint32) + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS
    return ak.contents.NumpyArray(bits.view(np.float32))


def unpack(table: Path, out: Path) -> Path:
    """Write a NanoAOD file for each dataset of `table` into `out`, and return the path of their fileset."""
    events, datasets = _read(table)
    fileset = {
        name: {"files": {f"{name}.root": "Events"}, "metadata": dataset["metadata"]}
        for name, dataset in datasets.items()
    }
    files = {out / f"{name}.root": dataset for name, dataset in datasets.items()}
    others = [path for path, dataset in files.items() if path.exists() and read_record(path) != dataset]
    if (out / FILESET).exists() and read_document(out / FILESET) != fileset:
        others.append(out / FILESET)
    if others:
        raise StorageError(f"{others[0]}: exists already, and is not this sample's. Choose another folder.")

    first = 0
    for path, dataset in files.items():
        rows, first = events[first : first + dataset["rows"]], first + dataset["rows"]
        if path.exists():
            continue
        collections = {
            name: ak.zip({field: rows[f"{name}_{field}"] for field in fields})
            for name, fields in _COLLECTIONS.items()
        }
        run, block, numbers, weights = (ak.to_numpy(rows[name]) for name in (*_NUMBERS, "genWeight"))
        with atomic_file(path) as scratch:
            scratch.write_bytes(
                encode(run[0], numbers, block, weights, collections, dataset, dataset["sums"])
            )
    write_json(out / FILESET, fileset)
    return out / FILESET


def _read(table: Path) -> tuple[ak.Array, dict[str, Any]]:
    try:
        with table.open("rb") as stream:
            arrow = pq.ParquetFile(stream, page_checksum_verification=True).read()
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{table}: cannot be read ({error}). Copy it again.") from None
    if _DESCRIPTION not in (arrow.schema.metadata or {}):
        raise InputError(f"{table}: is not a packed sample.")
    description = json.loads(arrow.schema.metadata[_DESCRIPTION])
    if (found := description["format_version"]) > _FORMAT_VERSION:
        raise StorageError(
            f"{table}: has format_version {found}, and this vhbb-decorr reads up to {_FORMAT_VERSION}. Upgrade it."
        )
    return ak.from_arrow(arrow), description["datasets"]
