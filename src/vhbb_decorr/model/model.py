"""The networks of all groups and folds, and their stored form."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError
from vhbb_decorr.model.columns import is_table, names_of, numbers, pick
from vhbb_decorr.model.description import facts_html, model_facts
from vhbb_decorr.model.elementwise import Flat, elementwise
from vhbb_decorr.model.groups import check_groups
from vhbb_decorr.model.identity import as_keys, object_keys
from vhbb_decorr.model.model_files import read_model, write_model
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.ranges import GLANCE, Range, check_ranges, scaled_ranges
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.model.split import Split

_KEYS = "keys of the events"
_TELLING = 100  # events from which a doubt about their range is worth a warning


class _Scored(NamedTuple):
    score: np.ndarray
    fold: np.ndarray
    withheld: np.ndarray
    """Where the score is missing because the only network may have trained on the event."""


@dataclass(frozen=True, eq=False)
class Model:
    """A trained classifier. It is only data, and scoring with it needs neither TensorFlow nor its method.

    `networks` maps each value of the column `group` (None, if there is no such column) to its networks,
    one for each fold. `info` holds the settings, the training curves, the checks and their warnings.
    """

    inputs: tuple[str, ...]
    protected: tuple[str, ...]
    group: str | None
    split: Split
    networks: Mapping[Any, tuple[Network, ...]] = field(repr=False)
    info: dict[str, Any] = field(repr=False)

    def __repr__(self) -> str:
        facts = model_facts(self)
        return f"<Model {facts['method']}: {len(self.inputs)} inputs, decorrelated from {facts['decorrelated from']}>"

    def _repr_html_(self) -> str:
        return facts_html("Model", model_facts(self))

    @property
    def is_decorrelated(self) -> bool:
        """Whether it has a penalty or a transform. That does not say how flat its score is."""
        return self.info.get("lam") != 0 or any(n.transforms for n in self._all_networks)

    @property
    def held_out_fraction(self) -> float:
        """The expected share of the training sample's events that get a score."""
        return self.split.held_out_fraction

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that `score` reads."""
        return tuple(dict.fromkeys([*self._numeric, *([] if self.group is None else [self.group])]))

    @property
    def score_range(self) -> tuple[float, float]:
        """Bounds on every score: [0, 1], unless a transform leaves that range."""
        last = [n.transforms[-1].bounds for n in self._all_networks if n.transforms]
        return min((low for low, _ in last), default=0.0), max((high for _, high in last), default=1.0)

    @property
    def _all_networks(self) -> list[Network]:
        return [network for group in self.networks.values() for network in group]

    @property
    def _numeric(self) -> list[str]:
        axes = [name for network in self._all_networks for step in network.transforms for name in step.knots]
        return list(dict.fromkeys([*self.inputs, *axes]))

    @cached_property
    def _ranges(self) -> dict[str, Range]:
        """Each column's range over all networks."""
        found: dict[str, Range] = {}
        for network in self._all_networks:
            knots = [column for step in network.transforms for column in step.knots.items()]
            seen = [
                *zip(self.inputs, scaled_ranges(network.scaling), strict=False),
                *((name, Range.of_knots(own)) for name, own in knots),
            ]
            for name, own in seen:
                old = found.get(name, own._replace(placeholders=self.placeholders.get(name, ())))
                found[name] = old._replace(low=min(own.low, old.low), high=max(own.high, old.high))
        return found

    @property
    def placeholders(self) -> dict[str, tuple[float, ...]]:
        """The values, such as -999, that stand for a missing one in each column."""
        return dict(self._all_networks[0].gaps.placeholders)

    def fold(self, keys: Any) -> Any:
        """Each event's fold, from its key or from the table that `score` takes.

        Under the one-third split, fold 0 was trained on, and 1 and 2 are held out.
        """
        given = self._identifying(keys, None) if is_table(keys) else self._identifying(None, keys)
        return elementwise(self._folds, given)["fold"]

    def without_transforms(self) -> "Model":
        """The networks alone. Their score, between 0 and 1, is the one that the transforms take."""
        bare = {group: tuple(replace(n, transforms=()) for n in own) for group, own in self.networks.items()}
        return replace(self, networks=bare)

    def score(self, columns: Any, keys: ArrayLike | None = None, unseen: bool = False) -> Any:
        """A score for each event, from a network that did not train on it.

        `columns` is a DataFrame, a mapping of arrays or an awkward array of records. With awkward input the
        result is an awkward array, and if inputs are jagged it has a score for each object. `keys` come
        from `event_keys`; by default they are made from the columns that identified the training events.

        The score is missing (NaN, or None in an awkward array) for an event that is masked or None, or in
        none of the model's groups. It is also missing where every network trained on the event's fold,
        unless `unseen` vouches that these events were not in the training sample. A column that is
        evidently in other units than in training is an error.
        """
        return self._score(columns, keys, unseen, check=True)

    def _score(self, columns: Any, keys: ArrayLike | None, unseen: bool, check: bool = False) -> Any:
        """Without `check`, for events whose groups and ranges have been looked at already."""
        return elementwise(partial(self._scores, unseen, check), self._needed(columns, keys))["score"]

    def _needed(self, table: Any, keys: ArrayLike | None) -> dict[str, Any]:
        columns = pick(table, self.columns)
        return self._identifying(table, keys) | columns

    def _identifying(self, table: Any, keys: ArrayLike | None) -> dict[str, Any]:
        if keys is not None:
            return {_KEYS: [keys] if np.isscalar(keys) else keys}
        identity = RowIdentity.of(self).columns
        if absent := [name for name in identity if name not in names_of(table)]:
            raise InputError(
                f"There is no column '{absent[0]}'. The model takes each event's fold from {', '.join(identity)}. "
                "Add those columns as the training events had them, or give `keys` from `event_keys`. With other "
                "numbers, an event can be scored by a network that trained on it. For the files of an analysis, "
                "`score --friends` writes each entry's score."
            )
        if self.info.get("own_keys"):
            warnings.warn(
                "The model's folds follow the `keys` that it was trained with, or else row numbers, and these need "
                "not be the event numbers. Scores of its training events are biased unless you pass those `keys`.",
                AnalysisWarning,
                stacklevel=5,
            )
        return pick(table, identity)

    def _checked(self, flat: Flat) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The columns as the networks take them, and which events are not missing."""
        optional = next(iter(self.networks.values()))[0].optional_inputs
        present = flat.complete(*optional)
        if flat.missing.keys() >= set(self.inputs):
            present &= ~np.logical_and.reduce([flat.missing[name] for name in self.inputs])
        values, absent = dict(flat.values), ~present
        identity = RowIdentity.of(self)
        content = identity.columns if identity.by_content else ()
        for name in filter(values.__contains__, dict.fromkeys([*self._numeric, *content])):
            if name in flat.missing:
                # As the training table had it, since a row's content may decide its fold.
                filler = np.float64((*self.placeholders.get(name, ()), np.nan)[0])
                values[name] = np.where(flat.missing[name], filler, numbers(values, name, flat.length, True))
            gaps = np.isnan(numbers(values, name, flat.length, True)) if name in optional else False
            values[name] = numbers(values, name, flat.length, absent | gaps)
        return values, present

    def _keys(self, flat: Flat, values: Mapping[str, np.ndarray], present: np.ndarray) -> np.ndarray:
        keys, rows = np.zeros(flat.length, np.uint64), slice(None) if present.all() else present
        if _KEYS in values:
            keys[rows] = as_keys(values[_KEYS][rows])
        else:
            identity = RowIdentity.of(self)
            source = values if identity.by_content else flat.values
            keys[rows] = identity.keys({name: source[name][rows] for name in identity.columns})
        return keys

    def _folds(self, flat: Flat) -> dict[str, np.ndarray]:
        values, present = self._checked(flat)
        fold = self.split.fold(self._keys(flat, values, present))
        return {"fold": np.ma.masked_array(np.where(present, fold, -1), ~present) if flat.missing else fold}

    def _scores(self, unseen: bool, check: bool, flat: Flat) -> dict[str, np.ndarray]:
        return {"score": np.ma.masked_invalid(self._evaluate(flat, unseen, check).score, copy=False)}

    def _evaluate(self, flat: Flat, unseen: bool | np.ndarray, check: bool) -> "_Scored":
        values, present = self._checked(flat)
        keys = self._keys(flat, values, present)
        fold = self.split.fold(keys)
        if flat.event is not None and (_KEYS in values or not RowIdentity.of(self).by_content):
            keys = object_keys(keys, flat.event, present)

        members = {None: present}
        if self.group is not None:
            members = {group: present & (flat.values[self.group] == group) for group in self.networks}
        if check:
            self._check(values, flat, present)
        scores, withheld = np.full(flat.length, np.nan), np.zeros(flat.length, bool)
        for group, member in members.items():
            if self.split.networks == 1:
                withheld |= member & self.split.trains(0, fold) & np.logical_not(unseen)
            for index, network in enumerate(self.networks[group]):
                barred = withheld if self.split.networks == 1 else self.split.trains(index, fold)
                own = np.flatnonzero(member & ~barred)
                scores[own] = network.score(values, keys, own)
        return _Scored(scores, fold, withheld)

    def _check(self, values: Mapping[str, np.ndarray], flat: Flat, present: np.ndarray) -> None:
        rows = np.flatnonzero(present)
        if self.group is not None:
            groups = flat.values[self.group]
            check_groups(self.group, groups[rows], self.networks)
            rows = rows[np.logical_or.reduce([groups[rows] == group for group in self.networks])]
        rows = thin(rows, GLANCE)
        doubts = check_ranges(self._ranges, {name: values[name][rows] for name in self._numeric})
        for doubt in doubts if len(rows) >= _TELLING else ():
            warnings.warn(doubt, AnalysisWarning, stacklevel=2)

    def save(self, folder: Path | str) -> None:
        """Write model.json and arrays.npz. Other files in the folder stay."""
        groups = []
        arrays: dict[str, np.ndarray] = {}
        for place, (group, networks) in enumerate(self.networks.items()):
            stored = [network.stored() for network in networks]
            groups.append({"value": group, "networks": [own for own, _ in stored]})
            for index, (_, named) in enumerate(stored):
                arrays |= {f"{place}.{index}.{name}": array for name, array in named.items()}
        description = {
            "inputs": self.inputs,
            "protected": self.protected,
            "group": self.group,
            "split": asdict(self.split),
            "groups": groups,
            "info": self.info,
        }
        write_model(Path(folder), description, arrays)

    @classmethod
    def load(cls, folder: Path | str) -> "Model":
        """Read a saved model. This runs no code from it."""
        if not isinstance(folder, str | os.PathLike):
            raise InputError(
                f"A model is a Model or its folder, and not a {type(folder).__name__}. A Classifier and a result of "
                "`decorrelate` have theirs as `.model`, and the estimator as `.model_`."
            )
        return read_model(Path(folder), cls._restore)

    @classmethod
    def _restore(cls, document: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Model":
        def within(prefix: str) -> dict[str, np.ndarray]:
            return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}

        inputs = tuple(document["inputs"])
        split = Split.of(**document["split"])
        networks = {
            group["value"]: tuple(
                Network.restore(inputs, description, within(f"{place}.{index}."))
                for index, description in enumerate(group["networks"])
            )
            for place, group in enumerate(document["groups"])
        }
        if {len(group) for group in networks.values()} != {split.networks}:
            raise ValueError("it does not have one network for each fold")
        return cls(inputs, tuple(document["protected"]), document["group"], split, networks, document["info"])
