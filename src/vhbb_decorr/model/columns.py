"""Taking numbers from a user's table, whatever its type."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.settings import suggest


def _names(table: Any) -> list[Any] | None:
    if isinstance(table, np.ndarray):
        return list(table.dtype.names) if table.dtype.names else None
    if inspect.isroutine(getattr(type(table), "keys", None)):
        return None if getattr(table, "ndim", 2) == 1 else list(table.keys())  # a Series has keys too
    return list(getattr(table, "fields", ())) or None


def is_table(values: Any) -> bool:
    return _names(values) is not None


def names_of(table: Any) -> list[Any]:
    """The columns of a mapping, a DataFrame, or an awkward or NumPy array of records."""
    if (names := _names(table)) is None:
        raise InputError(
            f"The events need named columns, and this {type(table).__name__} has none. Give a DataFrame, "
            "a dict of arrays or an awkward array of records."
        )
    return names


def pick(table: Any, names: Iterable[str]) -> dict[str, Any]:
    """Those columns as they are, without reading the others."""
    present = names_of(table)
    picked = {}
    for name in names:
        if name not in present:
            raise InputError(f"There is no column '{name}'. {suggest(name, map(str, present))}")
        picked[name] = table[name]
    return picked


def unmask(values: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where they are masked, None or pandas' NA. A NaN is a number, and stays."""
    if np.ma.isMaskedArray(values):
        return values.data, np.ma.getmaskarray(values)
    if hasattr(dtype := getattr(values, "dtype", None), "numpy_dtype") and dtype.kind in "biuf":  # type: ignore[union-attr]
        return values.to_numpy(values.dtype.numpy_dtype, na_value=0), np.asarray(values.isna())
    array = np.asarray(values)
    if array.dtype != object or array.ndim != 1:
        return array, None
    import pandas as pd

    missing = pd.isna(array)
    if not missing.any():
        return array, None
    array = np.where(missing, 0 if missing.all() else array[np.argmin(missing)], array)
    # NumPy would make floats of a mixture of small and 64-bit numbers.
    whole = all(isinstance(value, int | np.integer) and value >= 0 for value in array)
    return np.array(array.tolist(), np.uint64 if whole else None), missing


def column(columns: Mapping[str, Any], name: str, length: int) -> np.ndarray:
    """A column of any type with one value for each event."""
    given = pick(columns, [name])[name]
    if np.ma.isMaskedArray(given) and np.ma.is_masked(given):  # the values under a mask mean nothing
        given = np.ma.filled(given.astype(float if given.dtype.kind in "biuf" else object), np.nan)
    values = np.asarray(given)
    if values.shape != (length,):
        raise InputError(
            f"'{name}' has shape {values.shape}. It needs one value for each of {length} events."
        )
    return values


def numbers(columns: Mapping[str, Any], name: str, length: int, spared: Any = False) -> np.ndarray:
    """A column of floats, copied only if it is of another type. All but the `spared` rows are finite."""
    values = column(columns, name, length)
    if values.dtype not in (np.float32, np.float64):
        try:
            values = values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")
        except (TypeError, ValueError):
            raise InputError(f"'{name}' does not hold real numbers. Encode it, or leave it out.") from None
    finite = np.isfinite(values) | spared
    if not finite.all():
        raise InputError(
            f"'{name}' is missing or infinite in {np.count_nonzero(~finite)} of {length} rows, first in "
            f"row {np.argmin(finite)} (counting from 0). Fill or drop those rows."
        )
    return values
