"""The networks of all groups and folds, and their stored form."""

import hashlib
import io
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import read_stored, write_json
from vhbb_decorr.foundation.errors import InputError, StorageError
from vhbb_decorr.model.columns import column, numbers
from vhbb_decorr.model.identity import as_keys
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.split import Split

FORMAT_VERSION = 1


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
        last = [n.transforms[-1].bounds for group in self.networks.values() for n in group if n.transforms]
        return min((low for low, _ in last), default=0.0), max((high for _, high in last), default=1.0)

    @property
    def _numeric(self) -> list[str]:
        networks = [network for group in self.networks.values() for network in group]
        axes = [name for network in networks for transform in network.transforms for name in transform.knots]
        return list(dict.fromkeys([*self.inputs, *axes]))

    def fold(self, keys: ArrayLike) -> np.ndarray:
        """Each event's fold. Under the one-third split, fold 0 was trained on, and 1 and 2 are held out."""
        return self.split.fold(keys)

    def score(self, columns: Mapping[str, Any], keys: ArrayLike, unseen: bool = False) -> np.ndarray:
        """A score for each event, from a network that did not train on it.

        Where no such network exists the score is NaN, unless `unseen` vouches that these events were
        not in the training sample. `keys` come from `event_keys`.
        """
        identities = as_keys(keys)
        values = {name: numbers(columns, name, len(identities)) for name in self._numeric}
        fold = self.split.fold(identities)
        scores = np.full(len(identities), np.nan)
        for group, member in self._members(columns, len(identities)).items():
            for index, network in enumerate(self.networks[group]):
                every = unseen and self.split.networks == 1
                rows = np.flatnonzero(member if every else member & ~self.split.trains(index, fold))
                scores[rows] = network.score(values, identities, rows)
        return scores

    def _members(self, columns: Mapping[str, Any], length: int) -> dict[Any, np.ndarray]:
        if self.group is None:
            return {None: np.ones(length, bool)}
        values = column(columns, self.group, length)
        members = {group: values == group for group in self.networks}
        known = np.logical_or.reduce(list(members.values()))
        if not known.all():
            raise InputError(
                f"The model has networks for {self.group} = {', '.join(map(str, self.networks))}, but an "
                f"event has {self.group} = {values[np.argmin(known)]}. Train a model on such events too."
            )
        return members

    def save(self, folder: Path | str) -> None:
        """Write model.json and arrays.npz. Other files in the folder stay."""
        groups = []
        arrays: dict[str, np.ndarray] = {}
        for place, (group, networks) in enumerate(self.networks.items()):
            stored = [network.stored() for network in networks]
            groups.append({"value": group, "networks": [description for description, _ in stored]})
            for index, (_, named) in enumerate(stored):
                arrays |= {f"{place}.{index}.{name}": array for name, array in named.items()}
        raw = _archive(arrays)
        with atomic_file(Path(folder) / "arrays.npz") as scratch:
            scratch.write_bytes(raw)
        document = {
            "format_version": FORMAT_VERSION,
            "inputs": self.inputs,
            "protected": self.protected,
            "group": self.group,
            "split": asdict(self.split),
            "groups": groups,
            "arrays_sha256": hashlib.sha256(raw).hexdigest(),
            "info": self.info,
        }
        write_json(Path(folder) / "model.json", document)

    @classmethod
    def load(cls, folder: Path | str) -> "Model":
        """Read a saved model. This runs no code from it."""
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


def _archive(arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()
