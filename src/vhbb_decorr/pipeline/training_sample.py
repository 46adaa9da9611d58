"""The step from a run directory's event table to the trainer's plain columns."""

import hashlib
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from vhbb_decorr.config.analysis_config import with_options
from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.labels import default_features
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.nuisance import simulation_labels
from vhbb_decorr.training.tuning import is_tuned

BOOKKEEPING = ("dataset", "process", *IDENTITY, "weight")


def training_sample(run: Run, settings: TrainingSettings) -> pd.DataFrame:
    """The simulated events, or a sample of them. Collision data never enter."""
    if settings.inputs:
        columns = [*settings.inputs, *settings.further_inputs, *(settings.protect or ()), *settings.nuisance]
        columns += RowIdentity.restore(run.record).columns
    else:
        columns = [name for name in run.store.parts.first(None, 1) if not name.startswith("weight_")]
    return run.store.simulation(run.signal, _grouping(run, settings), settings.max_events, columns)


def sampling_note(run: Run, settings: TrainingSettings, data: TrainingData) -> list[str]:
    if (simulated := run.store.census(_grouping(run, settings)).simulated) == len(data.keys):
        return []
    return [
        f"The training takes a random sample of {len(data.keys):,} of the {simulated:,} simulated events, and all "
        "are scored and fitted. A larger training.max_events makes the score flatter, and needs more memory."
    ]


def _grouping(run: Run, settings: TrainingSettings) -> Grouping:
    return with_options(run.config, "training", group=settings.group or "none").grouping


def training_data(run: Run, settings: TrainingSettings) -> TrainingData:
    table = training_sample(run, settings)
    is_signal = (table["process"] == run.signal).to_numpy()
    if not is_signal.any() or is_signal.all():
        missing = "background" if is_signal.any() else f"signal ({run.signal})"
        raise InputError(
            f"{run.directory.root}: no {missing} event passed the selection, so there is nothing to train on. "
            "See cutflow.json for the cut that removes them."
        )
    identity = RowIdentity.restore(run.record)
    data = TrainingData.from_columns(
        table,
        inputs=_inputs(table, is_signal, settings),
        protect=settings.protect or (),
        discrete=settings.discrete,
        nuisance=settings.nuisance,
        labels=is_signal,
        weights=table["weight"].to_numpy(),
        keys=identity.keys({name: table[name].to_numpy() for name in identity.columns}),
        group=settings.group,
        processes=table["process"].to_numpy(),
    )
    return replace(data, identity=identity)


def _inputs(table: pd.DataFrame, is_signal: np.ndarray, settings: TrainingSettings) -> tuple[str, ...]:
    """The processor's further inputs are for tuned methods, so that the paper's keep the paper's inputs."""
    further, given = settings.further_inputs, settings.model_fields_set
    if "further_inputs" not in given:
        wanted = "inputs" not in given and is_tuned(settings, resolve(settings.method, settings.options))
        further = tuple(
            name for name in further if wanted and name in table and name not in settings.nuisance
        )
    return tuple(dict.fromkeys([*(settings.inputs or _usable_inputs(table, is_signal, settings)), *further]))


def _usable_inputs(table: pd.DataFrame, is_signal: np.ndarray, settings: TrainingSettings) -> tuple[str, ...]:
    """All columns but those that could tell which sample an event is from."""
    taken = {*BOOKKEEPING, settings.group or "", *(name for name in table if name.startswith("weight_"))}
    taken |= {*settings.nuisance, *simulation_labels(settings.protect or (), None)}
    columns = {name: table[name].to_numpy() for name in table if name not in taken}
    chosen = default_features(
        Rows("The event table", len(table), columns), is_signal, settings.protect or (), ()
    )
    if set(chosen.names) <= set(settings.protect or ()):
        raise ConfigError(
            "No column but the protected ones is fit to be an input. Name them as training.inputs."
        )
    warnings.warn(
        f"training.inputs is not set, so the classifier sees {', '.join(chosen.names):.600}. Check that none of "
        "them is truth information, or is missing from collision data.",
        AnalysisWarning,
        stacklevel=2,
    )
    return chosen.names


def data_key(data: TrainingData) -> str:
    """By content, so that adding collision data or a systematic does not ask for a new training."""
    content = hashlib.sha256()
    for array in (
        *data.columns.values(),
        data.is_signal,
        data.weights,
        data.keys,
        data.groups,
        data.processes,
        *(label.values for label in data.nuisances),
    ):
        content.update(np.ascontiguousarray(array).data)
    return digest(content.hexdigest(), list(data.columns), data.group_values)
