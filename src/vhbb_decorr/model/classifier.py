"""A trained model together with its categories: all that is needed to sort events into regions."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.identity import event_keys
from vhbb_decorr.model.model import Model


@dataclass(frozen=True, eq=False)
class Classifier:
    """What `models/NAME/` of a run directory holds."""

    model: Model
    categories: Categories

    @classmethod
    def load(cls, folder: Path | str) -> "Classifier":
        """Read a saved classifier. This runs no code from it, and needs no TensorFlow."""
        return cls(Model.load(folder), Categories.load(folder))

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """An event table with the columns `score` and `category`.

        A model of the one-third split has no score for a third of the simulation. Those rows are left
        out, and the weights of the others grow to make up for them.
        """
        return categorise(held_out_scores(self.model, table), self.categories, self.model.group)


def keys_of(table: pd.DataFrame) -> np.ndarray:
    return event_keys(*(table[name].to_numpy() for name in ("run", "luminosityBlock", "event")))


def held_out_scores(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """The rows that have an unbiased score, with `score` and `fold`, weighted to stand for all."""
    if not model.held_out_fraction:
        raise ConfigError(
            "The model was trained on all of its events (split: none), so an analysis could judge it on events "
            "that it saw. Train it with the split 'folds' or 'third'."
        )
    keys = keys_of(table)
    table = table.assign(score=model.score(table, keys), fold=model.fold(keys))
    if model.held_out_fraction == 1:
        return table
    is_data = (table["process"] == DATA).to_numpy()
    table.loc[is_data, "score"] = model.score(table[is_data], keys[is_data], unseen=True)
    for name in table.columns:
        if name == "weight" or (name.startswith("weight_") and name.endswith(("_up", "_down"))):
            table[name] = table[name] * np.where(is_data, 1, 1 / model.held_out_fraction)
    return table[table["score"].notna()].reset_index(drop=True)


def categorise(scored: pd.DataFrame, categories: Categories, group: str | None) -> pd.DataFrame:
    """The result of `held_out_scores`, with `category` in place of `fold`."""
    category = categories.assign(scored["score"], None if group is None else scored[group], scored["fold"])
    return scored.drop(columns="fold").assign(category=category)
