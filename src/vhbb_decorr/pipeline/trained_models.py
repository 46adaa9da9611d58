"""Training, on a run directory: the step from an event table to the trainer's plain columns."""

import hashlib
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.atomic import atomic_directory
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError, StorageError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.loose_plugins import revision
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import keys_of
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import table_results
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.rundir import STAMP, read_record, write_record
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.labels import default_features
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.device import choose_device, start_tensorflow
from vhbb_decorr.training.learning import train_persistently
from vhbb_decorr.training.tuning import attempts, is_tuned

PLACEMENT = {"device", "threads"}
"""Settings that say where a model is trained, and not which."""

_BOOKKEEPING = ("dataset", "process", "run", "luminosityBlock", "event", "weight")


def check_settings(settings: TrainingSettings) -> None:
    """Refuse, before any long work, what an analysis cannot be trained with."""
    resolve(settings.method, settings.options)
    if settings.split == "none":
        raise ConfigError(
            "training.split 'none' leaves no events to judge the model on. Use 'folds' or 'third'."
        )
    for name in (*(settings.inputs or ()), *settings.further_inputs):
        if name in _BOOKKEEPING or name.startswith("weight_"):
            raise ConfigError(f"training.inputs: '{name}' tells which sample an event is from. Remove it.")


def check_device(settings: TrainingSettings) -> None:
    """Refuse an absent GPU before the selection, and also where the model is up to date."""
    if settings.device == "gpu":
        choose_device(settings.device)


def preload_tensorflow() -> None:
    """For a background thread. Training meets any fault of the import again, and reports it."""
    with suppress(Exception):
        start_tensorflow()


def training_data(run: Run, settings: TrainingSettings) -> TrainingData:
    """The simulated events. Collision data never enter."""
    table = run.events.nominal
    table = table[table["process"] != DATA]
    is_signal = (table["process"] == run.signal).to_numpy()
    if not is_signal.any() or is_signal.all():
        missing = "background" if is_signal.any() else f"signal ({run.signal})"
        raise InputError(
            f"{run.directory.root}: no {missing} event passed the selection, so there is nothing to train on. "
            "See cutflow.json for the cut that removes them."
        )
    return TrainingData.from_columns(
        table,
        inputs=_inputs(table, is_signal, settings),
        protect=settings.protect or (),
        discrete=settings.discrete,
        labels=is_signal,
        weights=table["weight"].to_numpy(),
        keys=keys_of(table),
        group=settings.group,
        processes=table["process"].to_numpy(),
    )


def _inputs(table: pd.DataFrame, is_signal: np.ndarray, settings: TrainingSettings) -> tuple[str, ...]:
    """The processor's further inputs are for tuned methods, so that the paper's keep the paper's inputs."""
    further, given = settings.further_inputs, settings.model_fields_set
    if "further_inputs" not in given:
        wanted = "inputs" not in given and is_tuned(settings, resolve(settings.method, settings.options))
        further = tuple(name for name in further if wanted and name in table)
    return tuple(dict.fromkeys([*(settings.inputs or _usable_inputs(table, is_signal, settings)), *further]))


def _usable_inputs(table: pd.DataFrame, is_signal: np.ndarray, settings: TrainingSettings) -> tuple[str, ...]:
    """All columns but those that could tell which sample an event is from."""
    taken = {*_BOOKKEEPING, settings.group or "", *(name for name in table if name.startswith("weight_"))}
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
    ):
        content.update(np.ascontiguousarray(array).data)
    return digest(content.hexdigest(), list(data.columns), data.group_values)


def method_key(settings: TrainingSettings) -> str:
    """Changes with the method's source, because authors edit theirs between runs."""
    parts = resolve(settings.method, settings.options).parts
    return digest(__version__, [revision(type(part)) for part in parts.values()])


def train(run: Run, settings: TrainingSettings, name: str) -> None:
    """Bring `models/NAME` up to date."""
    folder, data = run.directory.model(name), training_data(run, settings)
    events = data_key(data)
    tuned = attempts(data, settings)[0]
    key = digest(events, method_key(settings), tuned.model_dump(exclude=PLACEMENT))
    if read_record(folder / STAMP).get("key") == key and _loads(folder):
        announce(f"Model {name}: up to date")
        return
    model = train_persistently(data, settings)
    if "identity" in run.record:  # the events are a table's rows, and so the model can score any such table
        model.info["identity"] = run.record["identity"]
    with atomic_directory(folder) as scratch:
        model.save(scratch)
        write_record(scratch / STAMP, key=key, events=events, selection=[run.selection_key, run.signal])


def _loads(folder: Path) -> bool:
    with suppress(StorageError):
        return bool(Model.load(folder))
    return False


def adopt(run: Run, source: Path, name: str) -> None:
    """Copy a model from elsewhere to `models/NAME`, with its categories."""
    folder, model = run.directory.model(name), Model.load(source)
    if folder.resolve() == source.resolve() and is_current(run, name):
        return
    categories = Categories.load(source) if (source / "categories.json").exists() else None
    key = digest((source / "model.json").read_bytes(), categories)
    if read_record(folder / STAMP).get("key") == key and _loads(folder):
        return
    with atomic_directory(folder) as scratch:
        model.save(scratch)
        if categories:
            categories.save(scratch)
        write_record(scratch / STAMP, key=key, source=source.absolute())


def is_current(run: Run, name: str) -> bool:
    """Whether `models/NAME` was trained on these events, or was brought in on purpose."""
    if table_results.is_own(run.directory, name):
        return table_results.is_current(run.directory, name, lambda: run.events.nominal)
    stamp = read_record(run.directory.model(name) / STAMP)
    if not stamp or "source" in stamp or stamp["selection"] == [run.selection_key, run.signal]:
        return bool(stamp)
    model = Model.load(run.directory.model(name))
    columns = {"inputs": model.inputs, "further_inputs": (), "protect": model.protected, "group": model.group}
    settings = TrainingSettings.model_validate(model.info["settings"] | columns)
    with suppress(InputError):
        return stamp["events"] == data_key(training_data(run, settings))
    return False


def current_models(run: Run) -> list[str]:
    return [name for name in run.directory.names("models") if is_current(run, name)]
