"""Score categories: their thresholds, how they are stored, and their fit regions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.documents import read_stored, write_json
from vhbb_decorr.errors import ConfigError, StorageError
from vhbb_decorr.regions.config import GROUP, FitConfig
from vhbb_decorr.regions.schema import Region

FORMAT_VERSION = 1
_FILE = "categories.json"


@dataclass(frozen=True)
class Categories:
    """An event's category is the number of its thresholds that its score reaches.

    `thresholds[group]` has a row of rising scores for each fold, or one row for all folds. With
    `count` None the categories are 1 (loose) and 2 (tight); otherwise 1 to `count`.
    """

    thresholds: Mapping[int, tuple[tuple[float, ...], ...]]
    count: int | None = None

    def assign(self, score: ArrayLike, group: ArrayLike, fold: ArrayLike) -> np.ndarray:
        """Each event's category; 0 for one below all thresholds, without a score, or of an unknown group."""
        scores, groups, folds = np.broadcast_arrays(np.asarray(score, dtype=float), group, fold)
        category = np.zeros(scores.shape, np.int8)
        for value, rows in self.thresholds.items():
            own = groups == value
            edges = np.asarray(rows)[folds[own] if len(rows) > 1 else 0]
            category[own] = (scores[own][:, None] >= edges).sum(axis=1)
        return category

    def save(self, folder: Path | str) -> None:
        """Write categories.json into a model's folder."""
        stored = dict(self.thresholds)
        content = {"format_version": FORMAT_VERSION, "count": self.count, "thresholds": stored}
        write_json(Path(folder) / _FILE, content)

    @classmethod
    def load(cls, folder: Path | str) -> "Categories":
        """Read what `save` wrote."""
        path = Path(folder) / _FILE
        content = read_stored(path, FORMAT_VERSION)
        try:
            count = content["count"]
            stored = {int(group): np.array(rows, float) for group, rows in content["thresholds"].items()}
            if not all(
                rows.shape[1:] == (count or 2,) and np.isfinite(rows).all() for rows in stored.values()
            ):
                raise ValueError
        except (KeyError, TypeError, ValueError, AttributeError):
            raise StorageError(f"{path}: is damaged. Restore it, or train the model again.") from None
        return cls({group: tuple(map(tuple, rows.tolist())) for group, rows in stored.items()}, count)


def category_config(categories: Categories, base: FitConfig) -> FitConfig:
    """`base` with a region for each optimised category, named like `2jet_cat4`; or as it is if none."""
    if categories.count is None:
        return base
    filters = [re.sub(r"[ ()]", "", region.filter or "") for region in base.regions]
    if not all(re.fullmatch(rf"{GROUP}==\d+&category==\d+", text) for text in filters):
        # Filters of the user's own must not be replaced, so they have to be meant for these categories.
        if categories.count == 2 or any(re.search(rf"category[=>]={categories.count}\b", t) for t in filters):
            return base
        raise ConfigError(
            f"{base.source}: its own Filters do not name category {categories.count}, the highest. "
            f"Give it regions for categories 1 to {categories.count}, or use the built-in config."
        )
    regions = [
        region_like(base, group, f"cat{category}", f"(category == {category})")
        for group in sorted(categories.thresholds)
        for category in range(1, categories.count + 1)
    ]
    return base.with_regions(regions)


def region_like(base: FitConfig, group: int, label: str, condition: str) -> Region:
    """A region of one jet count, binned like the one of `base` with its name, or else its jet count."""
    name = f"{group}jet_{label}"
    model = max(base.regions, key=lambda region: (region.name == name, region.name.startswith(f"{group}jet")))
    return model.model_copy(update={"name": name, "filter": f"({GROUP} == {group}) & {condition}"})
