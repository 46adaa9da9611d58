"""The networks of all groups and folds, their stored form, and scoring events with them."""

import hashlib
import io
import os
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import read_stored, write_json
from vhbb_decorr.foundation.errors import AnalysisWarning, InputError, StorageError
from vhbb_decorr.model.columns import is_table, names_of, numbers, pick
from vhbb_decorr.model.elementwise import Flat, elementwise
from vhbb_decorr.model.identity import Split, as_keys, object_keys
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.ranges import GLANCE, Range, check_groups, check_ranges, scaled_ranges
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.model.scaling import thin

FORMAT_VERSION = 2
"""Version 1 has transforms within [0, 1] only, and plainer networks. It is read as it stands."""

_KEYS = "keys of the events"
_TELLING = 100  # events from which a doubt about their range is worth a warning
_HELD_OUT = {
    "folds": "{} folds: every event is scored by a network that did not train on it",
    "third": "trained on a third of the events, and scores the rest",
    "none": "none: it trained on all events, and scores only new ones",
}


class Scored(NamedTuple):
    score: np.ndarray
    fold: np.ndarray
    withheld: np.ndarray
    """Where the score is missing because the only network may have trained on the event."""


@dataclass(frozen=True, eq=False)
class Model:
    """A trained classifier. It is only data, and scoring with it needs neither TensorFlow nor its method.

    Attributes:
        inputs: The columns that the networks see.
        protected: The columns that the score was to be independent of.
        group: The column whose values each have their own networks, or None.
        split: Which folds each network trained on.
        networks: For each value of `group` (None, without that column), a network for each fold.
        info: The settings, the training curves, the checks and their warnings.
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
    def background_efficiency(self) -> float | None:
        """The share of the background that its working point keeps, if that is how the point is defined.

        A DDT is flat at this cut alone. With None, the working point is a signal efficiency.
        """
        settings = self.info.get("settings", {})
        if "background_efficiency" not in settings and self.info.get("method", "").split("+")[-1] == "ddt":
            return self.info["options"]["ddt"]["efficiency"]  # as the releases stored it
        return settings.get("background_efficiency")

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
    def ranges(self) -> dict[str, Range]:
        """Where each column's training values lay, over all networks."""
        found: dict[str, Range] = {}
        for network in self._all_networks:
            knots = [column for step in network.transforms for column in step.knots.items()]
            seen = [
                *zip(self.inputs, scaled_ranges(network.scaling), strict=False),
                *((name, Range.of_knots(span)) for name, span in knots),
            ]
            for name, span in seen:
                old = found.get(name, span._replace(placeholders=self.placeholders.get(name, ())))
                found[name] = old._replace(low=min(span.low, old.low), high=max(span.high, old.high))
        return found

    @property
    def placeholders(self) -> dict[str, tuple[float, ...]]:
        """The values, such as -999, that stand for a missing one in each column."""
        return dict(self._all_networks[0].gaps.placeholders)

    def fold(self, keys: Any) -> Any:
        """Each event's fold. Under the one-third split, fold 0 was trained on, and 1 and 2 are held out.

        Args:
            keys: The events' keys, or the table that `score` takes.
        """
        given = _identifying(self, keys, None) if is_table(keys) else _identifying(self, None, keys)
        return elementwise(partial(_folds, self), given)["fold"]

    def without_transforms(self) -> "Model":
        """The networks alone. Their score, between 0 and 1, is the one that the transforms take."""
        bare = {
            group: tuple(replace(n, transforms=()) for n in nets) for group, nets in self.networks.items()
        }
        return replace(self, networks=bare)

    def score(
        self, columns: Any, keys: ArrayLike | None = None, unseen: bool = False, *, check: bool = True
    ) -> Any:
        """A score for each event, from a network that did not train on it.

        Args:
            columns: A DataFrame, a mapping of arrays or an awkward array of records.
            keys: From `event_keys`. By default they are made from the columns that identified the training events.
            unseen: Vouches that these events were not in the training sample.
            check: Whether to compare the events' groups and units with those of the training.

        Returns:
            An awkward array for awkward input, with a score for each object if inputs are jagged; else a NumPy
            array. The score is missing (NaN or None) for an event that is masked, None or in none of the model's
            groups, and, unless `unseen`, where every network trained on the event's fold.

        Raises:
            InputError: A column is absent, not finite, or evidently in other units than in training.
        """
        return elementwise(partial(_scores, self, unseen, check), needed_columns(self, columns, keys))[
            "score"
        ]

    def save(self, folder: Path | str) -> None:
        """Write model.json and arrays.npz.

        Args:
            folder: Where to write them. Its other files stay.
        """
        groups = []
        arrays: dict[str, np.ndarray] = {}
        for place, (group, networks) in enumerate(self.networks.items()):
            stored = [network.stored() for network in networks]
            groups.append({"value": group, "networks": [entry for entry, _ in stored]})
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
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        with atomic_file(Path(folder) / "arrays.npz") as scratch:
            scratch.write_bytes(buffer.getvalue())
        stamp = {
            "format_version": FORMAT_VERSION,
            "arrays_sha256": hashlib.sha256(buffer.getvalue()).hexdigest(),
        }
        write_json(Path(folder) / "model.json", stamp | description)

    @classmethod
    def load(cls, folder: Path | str) -> "Model":
        """Read a saved model. This runs no code from it.

        Args:
            folder: One that `save` wrote, such as DIR/models/mind.

        Raises:
            StorageError: There is no model, or it is damaged.
        """
        if not isinstance(folder, str | os.PathLike):
            raise InputError(
                f"A model is a Model or its folder, and not a {type(folder).__name__}. A Classifier and a result of "
                "`decorrelate` have theirs as `.model`, and the estimator as `.model_`."
            )
        folder = Path(folder)
        if not (folder / "model.json").is_file():
            raise StorageError(
                f"{folder}: holds no model.json. Name a model's folder, such as DIR/models/mind."
            )
        document = read_stored(folder / "model.json", FORMAT_VERSION)
        try:
            raw = (folder / "arrays.npz").read_bytes()
            if hashlib.sha256(raw).hexdigest() != document["arrays_sha256"]:
                raise ValueError("arrays.npz is not the one saved with model.json")
            with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
                return cls._restore(document, dict(archive))
        except (OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise StorageError(
                f"{folder}: the model is damaged ({cause}). Copy the whole folder again, or train it anew."
            ) from None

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


def needed_columns(model: Model, table: Any, keys: ArrayLike | None) -> dict[str, Any]:
    """The columns of a table that `evaluate` reads, with the keys or the columns that give them."""
    columns = pick(table, model.columns)
    return _identifying(model, table, keys) | columns


def _identifying(model: Model, table: Any, keys: ArrayLike | None) -> dict[str, Any]:
    if keys is not None:
        return {_KEYS: [keys] if np.isscalar(keys) else keys}
    identity = RowIdentity.of(model).columns
    if absent := [name for name in identity if name not in names_of(table)]:
        raise InputError(
            f"There is no column '{absent[0]}'. The model takes each event's fold from {', '.join(identity)}. "
            "Add those columns as the training events had them, or give `keys` from `event_keys`. With other "
            "numbers, an event can be scored by a network that trained on it. For the files of an analysis, "
            "`score --friends` writes each entry's score."
        )
    if model.info.get("own_keys"):
        warnings.warn(
            "The model's folds follow the `keys` that it was trained with, or else row numbers, and these need "
            "not be the event numbers. Scores of its training events are biased unless you pass those `keys`.",
            AnalysisWarning,
            stacklevel=4,
        )
    return pick(table, identity)


def _checked(model: Model, flat: Flat) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns as the networks take them, and which events are not missing."""
    optional = next(iter(model.networks.values()))[0].optional_inputs
    present = flat.complete(*optional)
    if flat.missing.keys() >= set(model.inputs):
        present &= ~np.logical_and.reduce([flat.missing[name] for name in model.inputs])
    values, absent = dict(flat.values), ~present
    identity = RowIdentity.of(model)
    content = identity.columns if identity.by_content else ()
    for name in filter(values.__contains__, dict.fromkeys([*model._numeric, *content])):
        if name in flat.missing:
            # As the training table had it, since a row's content may decide its fold.
            filler = np.float64((*model.placeholders.get(name, ()), np.nan)[0])
            values[name] = np.where(flat.missing[name], filler, numbers(values, name, flat.length, True))
        gaps = np.isnan(numbers(values, name, flat.length, True)) if name in optional else False
        values[name] = numbers(values, name, flat.length, absent | gaps)
    return values, present


def _keys(model: Model, flat: Flat, values: Mapping[str, np.ndarray], present: np.ndarray) -> np.ndarray:
    keys, rows = np.zeros(flat.length, np.uint64), slice(None) if present.all() else present
    if _KEYS in values:
        keys[rows] = as_keys(values[_KEYS][rows])
    else:
        identity = RowIdentity.of(model)
        source = values if identity.by_content else flat.values
        keys[rows] = identity.keys({name: source[name][rows] for name in identity.columns})
    return keys


def _folds(model: Model, flat: Flat) -> dict[str, np.ndarray]:
    values, present = _checked(model, flat)
    fold = model.split.fold(_keys(model, flat, values, present))
    return {"fold": np.ma.masked_array(np.where(present, fold, -1), ~present) if flat.missing else fold}


def _scores(model: Model, unseen: bool, check: bool, flat: Flat) -> dict[str, np.ndarray]:
    return {"score": np.ma.masked_invalid(evaluate(model, flat, unseen, check).score, copy=False)}


def evaluate(model: Model, flat: Flat, unseen: bool | np.ndarray, check: bool) -> Scored:
    """Each event's score and fold. The arguments are those of `Model.score`."""
    values, present = _checked(model, flat)
    keys = _keys(model, flat, values, present)
    fold = model.split.fold(keys)
    if flat.event is not None and (_KEYS in values or not RowIdentity.of(model).by_content):
        keys = object_keys(keys, flat.event, present)

    members = {None: present}
    if model.group is not None:
        members = {group: present & (flat.values[model.group] == group) for group in model.networks}
    if check:
        _check(model, values, flat, present)
    scores, withheld = np.full(flat.length, np.nan), np.zeros(flat.length, bool)
    for group, member in members.items():
        if model.split.networks == 1:
            withheld |= member & model.split.trains(0, fold) & np.logical_not(unseen)
        for index, network in enumerate(model.networks[group]):
            barred = withheld if model.split.networks == 1 else model.split.trains(index, fold)
            rows = np.flatnonzero(member & ~barred)
            scores[rows] = network.score(values, keys, rows)
    return Scored(scores, fold, withheld)


def _check(model: Model, values: Mapping[str, np.ndarray], flat: Flat, present: np.ndarray) -> None:
    rows = np.flatnonzero(present)
    if model.group is not None:
        groups = flat.values[model.group]
        check_groups(model.group, groups[rows], model.networks)
        rows = rows[np.logical_or.reduce([groups[rows] == group for group in model.networks])]
    rows = thin(rows, GLANCE)
    doubts = check_ranges(model.ranges, {name: values[name][rows] for name in model._numeric})
    for doubt in doubts if len(rows) >= _TELLING else ():
        warnings.warn(doubt, AnalysisWarning, stacklevel=2)


def model_facts(model: Model) -> dict[str, str]:
    """A model in words, for a notebook. One that was put together by hand may have no `info`."""
    info, network = model.info, next(iter(model.networks.values()))[0]
    trained = []
    if info.get("steps"):
        strength = "λ adapted" if info.get("lam") is None else f"λ = {info['lam']:g}"
        trained = [strength, f"{info['steps']:,} steps", f"seed {info.get('seed')}"]
    parts = [f"layers of {_listed(len(bias) for _, bias in network.layers[:-1])}"] * (len(network.layers) > 1)
    parts += [f"{len(network.forest.features)} trees"] if network.forest else []
    parts += ["a transform"] * bool(network.transforms)
    checks = [check["train_against_test"] for check in info.get("checks", ()) if check.get("held_out")]
    areas = [check["auc_test"] for check in checks if check.get("auc_test") is not None]
    return {
        "method": _listed([info.get("method", "unknown"), *trained]),
        "inputs": _listed(model.inputs),
        "decorrelated from": _listed(model.protected) if model.is_decorrelated else "nothing",
        "independent of": _listed(info.get("nuisance", ())),
        "groups": f"{model.group} = {_listed(model.networks)}" if model.group else "",
        "made of": "; ".join(parts),
        "cross-validation": _HELD_OUT[model.split.kind].format(model.split.folds),
        "held-out AUC": f"{min(areas):.3f} to {max(areas):.3f}, by fold and group" if areas else "",
        "warnings": " ".join(info.get("warnings", ())),
    }


def _listed(items: Iterable[Any]) -> str:
    return ", ".join(map(str, items))


def facts_html(title: str, facts: Mapping[str, str]) -> str:
    """All text stays text: the classes keep MathJax from reading dollars."""
    left = 'style="text-align: left; vertical-align: top; padding-right: 1em"'
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in facts.items()
        if text
    )
    return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong><table>{rows}</table></div>'
