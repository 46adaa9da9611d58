"""A trained model together with its categories: all that is needed to sort events into regions."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError
from vhbb_decorr.foundation.events import DATA, is_varied_weight
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.columns import names_of, pick
from vhbb_decorr.model.elementwise import Flat, elementwise, is_awkward
from vhbb_decorr.model.model import Model, evaluate, facts_html, model_facts, needed_columns

NO_CATEGORY = -1
"""Of an event without a score."""


@dataclass(frozen=True, eq=False)
class Classifier:
    """What `models/NAME/` of a run directory holds.

    Attributes:
        model: Gives the score.
        categories: The thresholds on it. A model of a plain table may have none.
    """

    model: Model
    categories: Categories | None

    def __repr__(self) -> str:
        count = (self.categories.count or 2) if self.categories else "no"
        return f"<Classifier with {count} categories, of {self.model!r}>"

    def _repr_html_(self) -> str:
        return facts_html(
            "Classifier", model_facts(self.model) | _category_facts(self.categories, self.model.group)
        )

    @classmethod
    def load(cls, folder: Path | str) -> "Classifier":
        """Read a saved classifier. This runs no code from it, and needs no TensorFlow.

        Args:
            folder: A model's folder, such as DIR/models/mind.
        """
        return cls(Model.load(folder), Categories.load(folder) if Categories.stored_in(folder) else None)

    def apply(self, table: Any, keys: ArrayLike | None = None, unseen: bool = False) -> Any:
        """Add `score` and `category` to a table. An event without a score has the category -1.

        A model of the one-third split has no score for a third of the simulation: of all events but those whose
        `process` is "data". The `weight` of the others grows to make up for it, and a DataFrame loses those rows.

        Args:
            table: A DataFrame, a mapping of arrays or an array of records.
            keys: As in `Model.score`.
            unseen: Vouches that these events were not in the training sample, so that all get a score.

        Returns:
            A new table of the same kind. A DataFrame's rows keep their index.
        """
        scored = _scored(self.model, self.categories, table, keys, unseen)
        if self.model.held_out_fraction < 1 and not unseen and "weight" not in names_of(table):
            warnings.warn(
                "The model was trained on a third of the simulation, so a third of these events get no score. "
                "Multiply the weights of the others by 1.5. If they are collision data or a new sample, pass "
                "unseen=True.",
                AnalysisWarning,
                stacklevel=2,
            )
        return scored


def _category_facts(categories: Categories | None, group: str | None) -> dict[str, str]:
    if categories is None:
        return {"categories": "none"}
    names = f"1 to {categories.count}" if categories.count else "1 (loose) and 2 (tight)"
    facts = {"categories": f"{names}, by rising score; 0 is below them"}
    for value, rows in categories.thresholds.items():
        spans = (
            dict.fromkeys(f"{end(by_fold):.3g}" for end in (min, max)) for by_fold in zip(*rows, strict=True)
        )
        label = "thresholds" if value is None else f"thresholds, {group} = {value}"
        facts[label] = ", ".join(" to ".join(span) for span in spans) + ", by fold" * (len(rows) > 1)
    return facts


def as_classifier(source: Classifier | Model | Path | str) -> Classifier:
    if isinstance(source, Classifier):
        return source
    return Classifier(source, None) if isinstance(source, Model) else Classifier.load(source)


def held_out_scores(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """The rows that no network of theirs trained on, with `score` and `fold`, weighted to stand for all.

    The table may be any piece of an analysis's events, so it may be empty or lie in none of the model's groups.
    """
    if not len(table):
        return table.assign(score=np.nan, fold=0)
    return _scored(model, None, table, None, False, is_piece=True)


def categorise(scored: pd.DataFrame, categories: Categories, group: str | None) -> pd.DataFrame:
    """The result of `held_out_scores`, with `category` in place of `fold`."""
    found = _category(categories, scored["score"], None if group is None else scored[group], scored["fold"])
    return scored.drop(columns="fold").assign(category=found)


def _category(categories: Categories, score: Any, group: Any, fold: Any) -> np.ndarray:
    return np.where(np.isnan(score), np.int8(NO_CATEGORY), categories.assign(score, group, fold))


def _scored(
    model: Model, categories: Categories | None, table: Any, keys: Any, unseen: bool, is_piece: bool = False
) -> Any:
    if not (model.held_out_fraction or unseen):
        raise ConfigError(
            "The model was trained on all of its events (split: none), so an analysis could judge it on events "
            "that it saw. Train it with the split 'folds' or 'third', or apply it to new events with unseen=True."
        )
    partly = model.held_out_fraction < 1 and not unseen
    process = pick(table, ["process"]) if partly and "process" in names_of(table) else {}
    needed = needed_columns(model, table, keys) | process
    new = elementwise(partial(_classify, model, categories, unseen, is_piece), needed)
    withheld = new.pop("withheld")
    if not is_piece:
        del new["fold"]
    weights = [name for name in names_of(table) if name == "weight" or is_varied_weight(str(name))]
    for name in weights if partly else ():
        grow = partial(_grown, name, 1 / model.held_out_fraction)
        new |= elementwise(grow, pick(table, [name]) | process)

    if isinstance(table, pd.DataFrame):
        table = table.assign(**new)
        table = table[~withheld] if partly else table
        return table.reset_index(drop=True) if partly and is_piece else table
    if isinstance(table, np.ndarray):
        arrays = {name: table[name] for name in names_of(table)} | new
        return np.rec.fromarrays(
            list(arrays.values()), [(name, array.dtype) for name, array in arrays.items()]
        )
    if not is_awkward(table):
        return {**table, **new}
    import awkward as ak

    for name, values in new.items():
        table = ak.with_field(table, values, name)
    return table


def _classify(
    model: Model, categories: Categories | None, unseen: bool, is_piece: bool, flat: Flat
) -> Mapping[str, Any]:
    score, fold, withheld = evaluate(model, flat, unseen or _is_data(flat), check=not is_piece)
    found = {"score": np.ma.masked_invalid(score), "fold": fold, "withheld": withheld}
    if categories:
        found["category"] = _category(categories, score, model.group and flat.values[model.group], fold)
    return found


def _is_data(flat: Flat) -> np.ndarray:
    return flat.values["process"] == DATA if "process" in flat.values else np.zeros(flat.length, bool)


def _grown(name: str, factor: float, flat: Flat) -> dict[str, np.ndarray]:
    weight, missing = flat.values[name] * np.where(_is_data(flat), 1, factor), ~flat.complete()
    return {name: np.ma.masked_array(np.where(missing, np.nan, weight), missing) if flat.missing else weight}
