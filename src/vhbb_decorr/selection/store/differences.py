"""A variation's part as its differences from the nominal part of the same chunk.

Each row points to the nominal row of its event, and each number is stored as the bits in which it differs
from the number there. What the variation leaves alone is then zero, which compresses to nothing.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from vhbb_decorr.foundation.events import IDENTITY, is_varied_weight
from vhbb_decorr.model.identity import event_keys

SUFFIX = ".differences"
"""Of the variation's folder, so that nobody takes its parts for tables."""
ROW = "(row)"
CODED = "^"
"""Starts the name of a column of differences."""

_SINGLE = np.int64(-(2**29))
"""The bits of a double that single precision has too."""


def encode(varied: Mapping[str, Any], nominal: Mapping[str, Any], first: int = 0) -> dict[str, np.ndarray]:
    """Varied weights are left out. Values that moved keep single precision, but for weights and round numbers.

    `nominal` is the nominal part from its row `first` on.
    """
    rows = _nominal_rows(varied, nominal)
    columns = {ROW: np.where(rows < 0, rows, rows + first)}
    for name in (name for name in varied if not is_varied_weight(name)):
        values, base = np.asarray(varied[name]), np.asarray(nominal.get(name, ()), order="C")
        if name in IDENTITY or name not in nominal or values.dtype != base.dtype or not _has_bits(values):
            columns[name] = values
            continue
        bits, base = _bits(values), _at(_bits(base), rows)
        is_same = bits == base
        if values.dtype == np.float64:
            base = base & _SINGLE
            if name != "weight":
                with np.errstate(all="ignore"):
                    is_measured = np.isfinite(values) & (np.round(values, 6) != values)
                bits = np.where(is_measured, (bits + 2**28) & _SINGLE, bits)
        columns[CODED + name] = np.where(is_same, 0, bits ^ base)
    return columns


def decode(differences: pa.Table, nominal: pa.Table) -> pa.Table:
    rows, columns = differences[ROW].to_numpy(), {}
    for name, stored in zip(differences.column_names, differences.columns, strict=True):
        if name.startswith(CODED):
            values = nominal[name.removeprefix(CODED)].to_numpy()
            base, code = _at(_bits(values), rows), stored.to_numpy()
            changed = code ^ (base & _SINGLE if values.dtype == np.float64 else base)
            columns[name.removeprefix(CODED)] = np.where(code == 0, base, changed).view(values.dtype)
        elif name != ROW:
            columns[name] = stored
    return pa.table(columns)


def _nominal_rows(varied: Mapping[str, Any], nominal: Mapping[str, Any]) -> np.ndarray:
    """-1 for an event that only the variation selects."""
    keys, known = (event_keys(*(np.asarray(table[name]) for name in IDENTITY)) for table in (varied, nominal))
    if not len(known):
        return np.full(len(keys), -1, np.int32)
    order = np.argsort(known)
    rows = order[np.searchsorted(known[order], keys) % len(known)]
    return np.where(known[rows] == keys, rows, -1).astype(np.int32)


def _has_bits(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu" and values.itemsize >= 4 and values.dtype.isnative


def _bits(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).view(f"i{values.itemsize}")


def _at(bits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.append(bits, bits.dtype.type(0))[rows]
