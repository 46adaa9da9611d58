"""Scores that workers keep on disk for the length of a command, since every sum reads the events again."""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from vhbb_decorr.model.classifier import held_out_scores
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity


def keeping_scores(model: Model, folder: Path) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """`held_out_scores` of this model. Where `folder` cannot be used, nothing is kept."""
    if model.held_out_fraction < 1:  # it drops rows and changes weights too
        return partial(held_out_scores, model)
    networks = [(group, [network.stored() for network in own]) for group, own in model.networks.items()]
    content = pickle.dumps((model.columns, model.split, RowIdentity.of(model), networks))
    return partial(_scored, model, hashlib.sha256(content).digest(), folder)


def _scored(model: Model, key: bytes, folder: Path, table: pd.DataFrame) -> pd.DataFrame:
    """The file is named for the model and for every value that it reads, so it is never stale."""
    content = hashlib.sha256(key)
    for name in filter(table.__contains__, (*model.columns, *RowIdentity.of(model).columns)):
        content.update(pd.util.hash_array(table[name].to_numpy()).data)
    path = folder / f"{content.hexdigest()}.npz"
    with suppress(OSError, EOFError, BadZipFile), path.open("rb") as stream, np.load(stream) as kept:
        return table.assign(**kept)
    scored, unfinished = held_out_scores(model, table), folder / f"{uuid.uuid4().hex}.npz"
    with suppress(OSError):
        np.savez(unfinished, score=scored["score"].to_numpy(), fold=scored["fold"].to_numpy())
        unfinished.replace(path)
    return scored
