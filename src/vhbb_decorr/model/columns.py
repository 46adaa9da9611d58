"""Taking numbers from a user's table, whatever its type."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.settings import suggest


def column(columns: Mapping[str, Any], name: str, length: int) -> np.ndarray:
    """A column of any type with one value for each event."""
    if name not in columns:
        raise InputError(f"There is no column '{name}'. {suggest(name, map(str, columns))}")
    values = np.asarray(columns[name])
    if values.shape != (length,):
        raise InputError(
            f"'{name}' has shape {values.shape}. It needs one value for each of {length} events."
        )
    return values


def numbers(columns: Mapping[str, Any], name: str, length: int) -> np.ndarray:
    """A column of finite floats, copied only if it is of another type."""
    values = column(columns, name, length)
    if values.dtype not in (np.float32, np.float64):
        try:
            values = values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")
        except (TypeError, ValueError):
            raise InputError(f"'{name}' does not hold real numbers. Encode it, or leave it out.") from None
    finite = np.isfinite(values)
    if not finite.all():
        raise InputError(
            f"'{name}' is missing or infinite in {np.count_nonzero(~finite)} of {length} rows, first in "
            f"row {np.argmin(finite)} (counting from 0). Fill or drop those rows."
        )
    return values
