"""Training, on a run directory: the step from an event table to the trainer's plain columns."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import ConfigError, InputError, StorageError
from vhbb_decorr.foundation.loose_plugins import revision
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date, read_stamp, stamped
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.tables import table_results
from vhbb_decorr.pipeline.training_sample import BOOKKEEPING, data_key, sampling_note, training_data
from vhbb_decorr.training.device import choose_device
from vhbb_decorr.training.learning import train_persistently
from vhbb_decorr.training.tuning import attempts

PLACEMENT = {"device", "threads"}
"""Settings that say where a model is trained, and not which."""


def check_settings(settings: TrainingSettings) -> None:
    """Refuse, before any long work, what an analysis cannot be trained with."""
    resolve(settings.method, settings.options)
    if settings.split == "none":
        raise ConfigError(
            "training.split 'none' leaves no events to judge the model on. Use 'folds' or 'third'."
        )
    for name in (*(settings.inputs or ()), *settings.further_inputs):
        if name in BOOKKEEPING or name.startswith("weight_"):
            raise ConfigError(f"training.inputs: '{name}' tells which sample an event is from. Remove it.")


def check_device(settings: TrainingSettings) -> None:
    """Refuse an absent GPU before the selection, and also where the model is up to date."""
    if settings.device == "gpu":
        choose_device(settings.device)


def method_key(settings: TrainingSettings) -> str:
    """Changes with the method's source, because authors edit theirs between runs."""
    parts = resolve(settings.method, settings.options).parts
    return digest(__version__, [revision(type(part)) for part in parts.values()])


def train(run: Run, settings: TrainingSettings, name: str) -> None:
    """Bring `models/NAME` up to date."""
    folder, method = run.directory.model(name), method_key(settings)
    is_intact, chosen = partial(_loads, folder), sorted(settings.model_fields_set - PLACEMENT)
    asked = digest(run.selection_key, run.signal, method, settings.model_dump(exclude=PLACEMENT), chosen)
    if not is_up_to_date(folder, is_intact, asked=asked):  # which spares the reading of events
        data = training_data(run, settings)
        events = data_key(data)
        key = digest(events, method, attempts(data, settings)[0].model_dump(exclude=PLACEMENT))
        if not is_up_to_date(folder, is_intact, key=key):
            model = train_persistently(data, settings)
            model.info["warnings"] += sampling_note(run, settings, data)
            selection = [run.selection_key, run.signal]
            with stamped(folder, key=key, asked=asked, events=events, selection=selection) as (scratch, _):
                model.save(scratch)
            return
    announce(f"Model {name}: up to date")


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
    if not is_up_to_date(folder, partial(_loads, folder), key=key):
        with stamped(folder, key=key, source=source.absolute()) as (scratch, _):
            model.save(scratch)
            if categories:
                categories.save(scratch)


def is_current(run: Run, name: str) -> bool:
    """Whether `models/NAME` was trained on these events, or was brought in on purpose."""
    if table_results.is_own(run.directory, name):
        return table_results.is_current(run.directory, name, run.store.parts.read)
    stamp = read_stamp(run.directory.model(name))
    if not stamp or "source" in stamp or stamp["selection"] == [run.selection_key, run.signal]:
        return bool(stamp)
    model = Model.load(run.directory.model(name))
    columns = {"inputs": model.inputs, "further_inputs": (), "protect": model.protected, "group": model.group}
    # A model of the release took all events.
    settings = TrainingSettings.model_validate({"max_events": None} | model.info["settings"] | columns)
    with suppress(InputError):
        return stamp["events"] == data_key(training_data(run, settings))
    return False


def current_models(run: Run) -> list[str]:
    return [name for name in run.directory.names("models") if is_current(run, name)]
