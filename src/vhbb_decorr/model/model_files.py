"""The two files of a saved model: a description, and the arrays whose checksum it holds."""

import hashlib
import io
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.documents import read_stored, write_json
from vhbb_decorr.foundation.errors import StorageError

FORMAT_VERSION = 2
"""Version 1 has transforms within [0, 1] only, and plainer networks. It is read as it stands."""

T = TypeVar("T")


def write_model(folder: Path, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    with atomic_file(folder / "arrays.npz") as scratch:
        scratch.write_bytes(buffer.getvalue())
    stamp = {"format_version": FORMAT_VERSION, "arrays_sha256": hashlib.sha256(buffer.getvalue()).hexdigest()}
    write_json(folder / "model.json", stamp | dict(description))


def read_model(folder: Path, restore: Callable[[dict[str, Any], dict[str, np.ndarray]], T]) -> T:
    """What `restore` makes of the description and the arrays. Its lookup and value errors mean damage."""
    if not (folder / "model.json").is_file():
        raise StorageError(f"{folder}: holds no model.json. Name a model's folder, such as DIR/models/mind.")
    document = read_stored(folder / "model.json", FORMAT_VERSION)
    try:
        raw = (folder / "arrays.npz").read_bytes()
        if hashlib.sha256(raw).hexdigest() != document["arrays_sha256"]:
            raise ValueError("arrays.npz is not the one saved with model.json")
        with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
            return restore(document, dict(archive))
    except (OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise StorageError(
            f"{folder}: the model is damaged ({cause}). Copy the whole folder again, or train it anew."
        ) from None
