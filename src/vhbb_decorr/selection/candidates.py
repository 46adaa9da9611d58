"""Tables with a row for each candidate: which rows are of one event, and so must share a fold.

Event numbers also repeat where jobs that each count from one were merged. Those rows are unrelated.
"""

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np
import pandas as pd

_LEAST_EVENTS = 20  # fewer do not spread over the folds
_MOST_ROWS = 1000  # of one event
_SIGNIFICANT = 5
_ENOUGH_PAIRS = 10


def _spellings(*words: str) -> tuple[str, ...]:
    endings = ("number", "", "num", "no", "nr", "id", "index", "idx")
    names = []
    for word, ending in product(words, endings):
        camel, snake = word + ending.title(), f"{word}_{ending}".rstrip("_")
        pascal = word.title() + ending.title()
        names += [
            camel,
            pascal,
            snake,
            word + ending,
            snake.upper(),
            camel.upper(),
            f"__{snake}__",
            f"f{pascal}",
        ]
        names += [word + ending.upper(), word.title() + ending.upper(), snake.title()]
    return tuple(dict.fromkeys(names))


EVENT_NAMES = (*_spellings("event", "evt", "ev"), "fIndexCollisions")
RUN_NAMES = _spellings("run")


def are_candidates(keys: np.ndarray, columns: Iterable[np.ndarray]) -> bool:
    """Whether rows of one key are of one event: they are neighbours, or resemble each other in some column."""
    order = np.argsort(keys, kind="stable")
    repeats = keys[order][1:] == keys[order][:-1]
    first, second = order[:-1][repeats], order[1:][repeats]
    events = len(keys) - len(first)
    if not len(first) or events < max(2, min(_LEAST_EVENTS, len(keys) / 10), len(keys) / _MOST_ROWS):
        return False
    if np.mean(second - first == 1) > 0.5:
        return True
    return any(_resemble(values[first], values[second]) for values in columns if _is_measured(values))


def shared_by_neighbours(columns: Mapping[str, np.ndarray]) -> str | None:
    """A measured column in which only neighbouring rows agree, as candidates do in their event's values."""
    for name, values in columns.items():
        if not _is_measured(values):
            continue
        starts = values[np.append(True, values[1:] != values[:-1])]
        is_sorted = abs(np.mean(starts[1:] > starts[:-1]) - 0.5) > 0.3 if len(starts) > 1 else True
        repeats = len(values) - len(starts) > max(_ENOUGH_PAIRS, len(values) / 20)
        if repeats and not is_sorted and len(np.unique(starts)) > max(0.95 * len(starts), _LEAST_EVENTS):
            return name
    return None


def _is_measured(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool(np.any(np.isfinite(values) & (values != np.rint(values))))


def _resemble(first: np.ndarray, second: np.ndarray) -> bool:
    ranks = pd.DataFrame({0: first, 1: second}).dropna().rank()
    return bool(ranks.corr().to_numpy()[0, 1] * np.sqrt(len(ranks)) > _SIGNIFICANT)
