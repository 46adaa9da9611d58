"""Score categories: their thresholds, and how they are stored."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.documents import read_stored, write_json
from vhbb_decorr.foundation.errors import StorageError

FORMAT_VERSION = 1
_FILE = "categories.json"


@dataclass(frozen=True)
class Categories:
    """An event's category is the number of its thresholds that its score reaches.

    `thresholds[group]` has a row of rising scores for each fold, or one row for all folds. Without
    a grouping column the one group is None. With `count` None the categories are 1 (loose) and
    2 (tight); otherwise 1 to `count`.
    """

    thresholds: Mapping[Any, tuple[tuple[float, ...], ...]]
    count: int | None = None

    def assign(self, score: ArrayLike, group: ArrayLike | None, fold: ArrayLike) -> np.ndarray:
        """Each event's category; 0 for one below all thresholds, without a score, or of an unknown group."""
        scores, groups, folds = np.broadcast_arrays(np.asarray(score, dtype=float), np.asarray(group), fold)
        category = np.zeros(scores.shape, np.int8)
        for value, rows in self.thresholds.items():
            member = np.ones(scores.shape, bool) if value is None else groups == value
            edges = np.asarray(rows)[folds[member] if len(rows) > 1 else 0]
            category[member] = (scores[member][:, None] >= edges).sum(axis=1)
        return category

    def save(self, folder: Path | str) -> None:
        """Write categories.json into a model's folder."""
        stored = {json.dumps(group): rows for group, rows in self.thresholds.items()}
        content = {"format_version": FORMAT_VERSION, "count": self.count, "thresholds": stored}
        write_json(Path(folder) / _FILE, content)

    @staticmethod
    def stored_in(folder: Path | str) -> bool:
        return (Path(folder) / _FILE).exists()

    @classmethod
    def load(cls, folder: Path | str) -> "Categories":
        """Read what `save` wrote."""
        path = Path(folder) / _FILE
        content = read_stored(path, FORMAT_VERSION)
        try:
            count = content["count"]
            stored = {
                json.loads(group): np.array(rows, float) for group, rows in content["thresholds"].items()
            }
            if not all(
                rows.shape[1:] == (count or 2,) and np.isfinite(rows).all() for rows in stored.values()
            ):
                raise ValueError
        except (KeyError, TypeError, ValueError, AttributeError):
            raise StorageError(f"{path}: is damaged. Restore it, or train the model again.") from None
        return cls({group: tuple(map(tuple, rows.tolist())) for group, rows in stored.items()}, count)
