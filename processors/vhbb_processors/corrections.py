"""correctionlib lookups. The driver reads the file, so workers need not see it."""

import difflib
import functools
import gzip
import hashlib
import json
import math
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from vhbb_decorr import ConfigError, InputError


class Correction:
    """One correction and the formulas for its inputs. If `varied`, one text input is left to choose.

    With `varied` None, the inputs that are given decide.
    """

    def __init__(self, lookup: Any, owner: str, varied: bool | None) -> None:
        self._where = f"Systematic '{owner}', {lookup.file}"
        self._formulas = lookup.inputs
        try:
            found = _corrections(lookup.file.read_bytes())
        except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zlib.error) as error:
            raise ConfigError(f"{self._where}: not a readable correctionlib file ({error}).") from None
        if lookup.correction not in found:
            raise ConfigError(
                f"{self._where}: has no '{lookup.correction}'{_others(lookup.correction, found)}"
            )
        self._text = found[lookup.correction]
        try:
            self._inputs = {item.name: item.type for item in _compiled(self._text).inputs}
        except (RuntimeError, ValueError) as error:
            raise ConfigError(f"{self._where}: correctionlib refuses it ({error}).") from None
        left = [kind for name, kind in self._inputs.items() if name not in self._formulas]
        self.varied = varied = left == ["string"] if varied is None else varied
        if self._formulas.keys() - self._inputs.keys() or left != ["string"] * varied:
            raise ConfigError(
                f"{self._where}: '{lookup.correction}' takes {', '.join(self._inputs)}. Under 'inputs', give "
                f"each of them{' but the one that chooses the variation' * varied}, and no other."
            )
        self._choice = next((name for name in self._inputs if name not in self._formulas), None)
        self.numeric = {n: self._formulas[n] for n, kind in self._inputs.items() if kind != "string"}
        """The formula of each numeric input."""
        self._words = {n: text for n, text in self._formulas.items() if n not in self.numeric}
        self.identity = (hashlib.sha256(self._text.encode()).digest(), *sorted(self._words.items()))
        """The same for two lookups of one factor, whatever their files and numeric inputs are called."""
        listed = found.get(f"{lookup.correction.rpartition('_')[0]}_wp_values")
        self.working_point: float | None = None
        """The cut on the tagger that the factors were measured for, if the file says."""
        if listed and "working_point" in self._words:
            with suppress(RuntimeError, ValueError, IndexError):
                self.working_point = _compiled(listed).evaluate(self._words["working_point"])
        self.flavour = next((name for name in self.numeric if name.lower() in ("flavor", "flavour")), None)

    def words(self) -> frozenset[str] | None:
        """What the input that is left out may be; None for anything."""
        return _keys(self._text, self._choice, tuple(self._words.items()))

    def flavours(self, variation: str) -> frozenset[int] | None:
        """The flavours for which this variation has a value; None for all."""
        return _keys(self._text, self.flavour, (*self._words.items(), (self._choice, variation)))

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
            known = self.words() if variation else None
            cure = "Keep inputs in range, as in minimum(pt, 999), or limit it with 'where: abs(eta) < 2.5'"
            if known and variation not in known:
                cure = f"Set nominal, up and down to its words: {', '.join(sorted(known)):.400}"
            raise InputError(
                f"{self._where}: the lookup fails{f' for {variation!r}' if variation else ''} ({error}). {cure}."
            ) from None
        return result


def constant(formula: str | None) -> float:
    """The number that a formula is; NaN for any other."""
    try:
        return float(formula or "nan")
    except ValueError:
        return math.nan


def quantity(source: Any, owner: str) -> Callable[[Callable[[str], np.ndarray], int], np.ndarray]:
    """A setting that is either a formula or a lookup, to be called as a Correction is."""
    return (
        functools.partial(_formula, source) if isinstance(source, str) else Correction(source, owner, False)
    )


def _formula(text: str, evaluate: Callable[[str], np.ndarray], size: int) -> np.ndarray:
    return evaluate(text)


@functools.lru_cache(maxsize=4)
def _corrections(raw: bytes) -> dict[str, str]:
    """Each correction of a file as a file of its own."""
    document = json.loads(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw)
    version = {"schema_version": document.get("schema_version")}
    return {item["name"]: json.dumps(version | {"corrections": [item]}) for item in document["corrections"]}


def _others(name: str, found: Collection[str]) -> str:
    if len(found) <= 12:
        return f", only {', '.join(found)}."
    return f". The nearest of its {len(found)} are {', '.join(difflib.get_close_matches(name, found, 5, 0))}."


@functools.lru_cache(maxsize=1024)
def _keys(text: str, name: str | None, chosen: tuple[tuple[Any, str], ...]) -> frozenset[Any] | None:
    """The categories of one input, given the words for others. None if it takes any value."""
    words, keys = dict(chosen), set()
    nodes = [json.loads(text)["corrections"][0]["data"]]
    while nodes:
        if not isinstance(node := nodes.pop(), dict):
            continue
        if node["nodetype"] == "transform" and node["input"] == name:
            return None
        if node["nodetype"] != "category":
            content = node.get("content")
            nodes += content if isinstance(content, list) else [content]
        elif node["input"] == name:
            if node.get("default") is not None:
                return None
            keys |= {item["key"] for item in node["content"]}
        else:
            found = [i["value"] for i in node["content"] if i["key"] == words.get(node["input"], i["key"])]
            nodes += found or [node.get("default")]
    return frozenset(keys) or None


@functools.lru_cache(maxsize=64)
def _compiled(text: str) -> Any:
    import correctionlib

    return next(iter(correctionlib.CorrectionSet.from_string(text).values()))
