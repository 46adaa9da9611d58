"""Training, on a run directory: the step from an event table to the trainer's plain columns."""

import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError, StorageError
from vhbb_decorr.foundation.loose_plugins import (
    edited_since_import,
    loose_sources,
    package_sources,
    parts_of,
    revision,
)
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.directory.changes import contents
from vhbb_decorr.pipeline.directory.requests import Request, keys_of
from vhbb_decorr.pipeline.directory.stamps import amend, is_up_to_date, read_stamp, stamped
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
    parts, files = resolve(settings.method, settings.options).parts, method_files(settings)
    if edited := edited_since_import({Path(path): content for path, content in files.items()}):
        warnings.warn(
            f"{edited[0]} was edited after Python had imported it, so its old code may train. Start Python again.",
            AnalysisWarning,
            stacklevel=2,
        )
    return digest(
        __version__, [revision(type(part)) for part in parts.values()], [*files.values()], bool(edited)
    )


def method_files(settings: TrainingSettings) -> dict[str, str]:
    """The content of its source files, and of those that it imports, where an author may edit them."""
    paths: set[Path] = set()
    classes = map(type, resolve(settings.method, settings.options).parts.values())
    for name, cls in zip(parts_of(settings.method), classes, strict=False):
        loose = loose_sources(name)
        paths.update(package_sources([cls.__module__.partition(".")[0]]) if loose is None else loose)
    return contents(sorted(paths))


def train(run: Run, name: str) -> None:
    """Bring `models/NAME` up to date."""
    settings, folder = run.config.training, run.directory.model(name)
    method, chosen = method_key(settings), sorted(settings.model_fields_set - PLACEMENT)
    asked = digest(run.selection_key, run.signal, method, settings.model_dump(exclude=PLACEMENT), chosen)
    about = {
        "asked": asked,
        "selection": [run.selection_key, run.signal],
        "request": Request.of(run, keys_of(run, "training", but=PLACEMENT)).stored(run),
        "files": method_files(settings),
    }
    if not is_up_to_date(folder, partial(_loads, folder), asked=asked):  # which spares the reading of events
        data = training_data(run, settings)
        events = data_key(data)
        key = digest(events, method, attempts(data, settings)[0].model_dump(exclude=PLACEMENT))
        if not is_up_to_date(folder, partial(_loads, folder), key=key):
            model = train_persistently(data, settings)
            model.info["warnings"] += sampling_note(run, settings, data)
            with stamped(folder, key=key, events=events, **about) as (scratch, _):
                model.save(scratch)
            return
    amend(folder, **about)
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
    about = {"key": key, "brought": categories and [[*categories.thresholds.items()], categories.count]}
    if not is_up_to_date(folder, partial(_loads, folder), **plain(about)):
        with stamped(folder, source=source.absolute(), **about) as (scratch, _):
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
