"""correctionlib lookups. The driver reads the file, so workers need not see it."""

import functools
import gzip
import json
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from vhbb_decorr import ConfigError, InputError


class Correction:
    """One correction and the formulas for its inputs. If `varied`, one text input is left to choose."""

    def __init__(self, lookup: Any, owner: str, varied: bool) -> None:
        self._where = f"Systematic '{owner}', {lookup.file}"
        self._formulas = lookup.inputs
        try:
            raw = lookup.file.read_bytes()
            document = json.loads(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw)
            found = {item["name"]: item for item in document["corrections"]}
        except (OSError, ValueError, KeyError, TypeError, EOFError, zlib.error) as error:
            raise ConfigError(f"{self._where}: not a readable correctionlib file ({error}).") from None
        if lookup.correction not in found:
            raise ConfigError(f"{self._where}: has no '{lookup.correction}', only {', '.join(found):.600}.")
        self._text = json.dumps(
            {"schema_version": document.get("schema_version"), "corrections": [found[lookup.correction]]}
        )
        try:
            self._inputs = {item.name: item.type for item in _compiled(self._text).inputs}
        except (RuntimeError, ValueError) as error:
            raise ConfigError(f"{self._where}: correctionlib refuses it ({error}).") from None
        left = [kind for name, kind in self._inputs.items() if name not in self._formulas]
        if self._formulas.keys() - self._inputs.keys() or left != ["string"] * varied:
            raise ConfigError(
                f"{self._where}: '{lookup.correction}' takes {', '.join(self._inputs)}. Under 'inputs', give "
                f"each of them{' but the one that chooses the variation' * varied}, and no other."
            )

    def __call__(self, evaluate: Callable[[str], np.ndarray], size: int, variation: str = "") -> np.ndarray:
        """The value for each of `size` rows, NaN where an input is not finite."""
        inputs = {
            name: self._formulas.get(name, variation) if kind == "string" else evaluate(self._formulas[name])
            for name, kind in self._inputs.items()
        }
        finite = np.ones(size, bool)
        for values in inputs.values():
            finite &= isinstance(values, str) or np.isfinite(values)
        arguments = [
            values
            if kind == "string"
            else np.asarray(values)[finite].astype(np.int64 if kind == "int" else float)
            for values, kind in zip(inputs.values(), self._inputs.values(), strict=True)
        ]
        result = np.full(size, np.nan)
        try:
            if finite.any():
                result[finite] = _compiled(self._text).evaluate(*arguments)
        except (RuntimeError, ValueError, IndexError) as error:
            raise InputError(
                f"{self._where}: the lookup fails{f' for {variation!r}' if variation else ''} ({error}). "
                "Check the words for its variations, and keep inputs in range, as in minimum(pt, 999)."
            ) from None
        return result


@functools.lru_cache(maxsize=64)
def _compiled(text: str) -> Any:
    import correctionlib

    return next(iter(correctionlib.CorrectionSet.from_string(text).values()))
