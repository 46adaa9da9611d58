"""Keys for the rows of any table, which need not have event numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import StorageError
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.model.identity import as_keys, event_keys

# Stored models depend on these for ever.
LARGEST = float(np.finfo(np.float32).max)
SMALLEST = 2.0**-126
MANTISSA_BITS = 24
EXPONENT_SPAN = 512


@dataclass(frozen=True)
class RowIdentity:
    """The columns that decide a row's fold and random draw.

    They are up to three whole numbers, such as run and event. Or, `by_content`, they are any numbers,
    rounded to single precision: then a row keeps its key in any order and file format, and its copies
    share its fold.
    """

    columns: tuple[str, ...]
    by_content: bool

    @classmethod
    def of(cls, model: Any) -> "RowIdentity":
        """The one that a model was trained with."""
        return cls.restore(model.info)

    @classmethod
    def restore(cls, record: Mapping[str, Any]) -> "RowIdentity":
        """The one that is `stored` in a record. That of an analysis names none, and has event numbers."""
        stored = record.get("identity", {"columns": IDENTITY, "by_content": False})
        try:
            return cls(tuple(stored["columns"]), stored["by_content"])
        except (KeyError, TypeError):
            raise StorageError("The model's identity is damaged. Copy it again, or train it anew.") from None

    def stored(self) -> dict[str, Any]:
        """The entry of a model's `info` that `of` reads."""
        return {"identity": {"columns": list(self.columns), "by_content": self.by_content}}

    @property
    def factors(self) -> np.ndarray:
        """An odd number for each column. Content is summed with these, modulo 2⁶⁴."""
        return event_keys(0, 0, np.arange(len(self.columns))) | np.uint64(1)

    def keys(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """A key for each row of checked columns."""
        return event_keys(*self.numbers(columns))

    def numbers(self, columns: Mapping[str, np.ndarray]) -> list[Any]:
        """The run, luminosity block and event number that give each row its key."""
        values = [columns[name] for name in self.columns]
        if not self.by_content:
            return [*[0] * (3 - len(values)), *values]
        total = np.zeros(len(values[0]), np.uint64)
        for column, factor in zip(values, self.factors, strict=True):
            total += as_keys(_word(column)) * factor
        return [0, 0, total]


EVENT_NUMBERS = RowIdentity.restore({})


def _word(values: np.ndarray) -> np.ndarray:
    """Mantissa and exponent as one integer, by arithmetic, because ONNX runtimes cannot reinterpret bits.

    No single-precision number is so near to 2^(k + ½) that the logarithm's own rounding could matter.
    """
    known = np.where(np.isnan(values), -LARGEST, values.astype(float))
    single = np.clip(known, -LARGEST, LARGEST).astype(np.float32).astype(float)
    exponent = np.rint(np.log2(np.maximum(np.abs(single), SMALLEST)))
    return (np.rint(single * 2 ** (MANTISSA_BITS - exponent)) * EXPONENT_SPAN + exponent).astype(np.int64)
