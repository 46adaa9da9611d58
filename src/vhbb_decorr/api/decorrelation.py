"""From tables to held-out scores, a model and a report, in a run directory like any other."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr.config.analysis_config import ConfigSource, load_config
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import fitting, preflight
from vhbb_decorr.pipeline.directory import results
from vhbb_decorr.pipeline.directory.rundir import RunDirectory, check_name, read_record
from vhbb_decorr.pipeline.presenting import overview, reporting
from vhbb_decorr.pipeline.run import Run, stage_config
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.pipeline.tables import table_request, table_results
from vhbb_decorr.pipeline.tables.intake import Intake, columns_for, for_applying, for_training
from vhbb_decorr.pipeline.tables.table_entry import describe, score_rows
from vhbb_decorr.pipeline.tables.table_events import TableEvents
from vhbb_decorr.pipeline.tables.table_request import Roles
from vhbb_decorr.pipeline.tables.table_samples import SIGNAL, Sources
from vhbb_decorr.readers.joining import Tables
from vhbb_decorr.training.learning import flatten, learn

Names = str | Sequence[str] | None
_COUNTED = "There is no --weight, so the fit takes each simulated row for one expected event."


@dataclass(frozen=True, eq=False)
class Decorrelated:
    """What `decorrelate` gives."""

    name: str
    scores: np.ndarray = field(repr=False)
    """In the tables' row order: the first argument's, then the background's, then the data's."""
    model: Model = field(repr=False)
    results: dict[str, Any] = field(repr=False)
    """Its entry of results.json."""

    def __repr__(self) -> str:
        return repr(overview.displayed_score(self.name, self.results, self.model))

    def _repr_html_(self) -> str | None:
        return overview.displayed_score(self.name, self.results, self.model)._repr_html_()


def decorrelate(
    table: Tables,
    out: Path | str | None = None,
    *,
    background: Tables | None = None,
    data: Tables | None = None,
    label: str | None = None,
    protect: Names = None,
    features: Names = None,
    weight: str | None = None,
    signal: object = None,
    identity: Names = None,
    score: str | None = None,
    model: Model | Path | str | None = None,
    key: str | None = None,
    name: str | None = None,
    categories: int | None = None,
    binning: Any = None,
    blind: Sequence[float] | None = None,
    unblind: bool = False,
    config: ConfigSource = None,
    **training: Any,
) -> Decorrelated:
    """Give each row a held-out score that, on background, is independent of the `protect` columns.

    A table is a DataFrame, a mapping of arrays, an array of records, a file, `file.root:tree` or a glob, or a
    list of these; `key` chooses a tree where none is named.
    Either the column `label` tells signal from background, with the value `signal`, or `table`
    is the signal and `background` the rest. `data` are collision data, which are scored and never trained on.
    With `score`, that column is flattened and no network is trained. With `model`, a saved one is applied,
    and judged if the rows are labelled. `identity` names whole numbers that decide a row's fold in place of
    its content. Further keywords are those of `TrainingSettings`, and override those of `config`.

    `out` becomes a run directory. With `binning`, edges in the first protected column, `categories` score
    categories are fitted there, and data stay hidden in the window `blind`, or everywhere, until `unblind`.
    """
    whole = load_config(config)
    named = {"protect": protect, "features": features}
    chosen = {option: value for option, value in (training | named).items() if value is not None}
    training = table_request.training_section(whole, chosen) if model is None else chosen
    named = {role: training.pop(role, None) for role in named}
    roles = validate(
        Roles, named | {"label": label, "weight": weight, "score": score, "identity": identity}, "Option"
    )
    sources = Sources.of(table, background, data, key)
    if sources.background and (label is not None or signal is not None):
        raise ConfigError(
            "With --background the first table is the signal, so leave out --label and --signal."
        )
    is_labelled = bool(label is not None or sources.background)
    stored = table_request.stored_config(whole, categories, binning=binning, blind=blind)
    fits = table_request.asks_for_fit(
        stored, bool(categories or blind or unblind), is_labelled, out is not None
    )

    directory = None if out is None else RunDirectory(Path(out))
    saved = model if model is None or isinstance(model, Model) else Model.load(model)
    if saved is None:
        settings = table_request.training_settings(roles, training, is_labelled)
        wanted, method = roles.names, resolve(settings.method, settings.options).name
    else:
        table_request.require_only_applying(roles, training, is_labelled)
        settings = TrainingSettings(group=saved.group, discrete=saved.info["settings"]["discrete"])
        wanted, method = [*roles.names, *columns_for(saved, is_labelled)], saved.info["method"]
    name = check_name(method if name is None else name)
    further = table_request.columns_named(stored)
    if directory:
        directory.require_for_tables()
        _keep_inputs(directory, name, model, *(source.table for source in sources.all))
        further += read_record(directory.record).get("columns", [])  # so that earlier models can be fitted

    samples = sources.read(roles, signal, wanted, not (saved or roles.features or roles.score) or further)
    taken = for_applying(samples, roles, saved) if saved else for_training(samples, roles)
    events = TableEvents.of(taken, settings, further) if directory and is_labelled else None
    if events and fits:
        events.require_scorable()
        preflight.check_fits(events.resolved(stored), events.frame[events.kept], SIGNAL, unblind)

    with ExitStack() as stack:
        if directory:
            stack.enter_context(directory.exclusive())
            directory.require_for_tables()
        trained = saved or _learn(taken, roles, settings)
        scores = score_rows(taken, trained)
        entry = describe(taken, roles, trained, scores["score"].to_numpy(), saved is not None, whole.fit)
        entry["warnings"] += table_request.unused_settings(whole) + [_COUNTED] * (fits and not weight)
        if directory:
            source = Path(model) if isinstance(model, Path | str) else None
            rows = table_results.rows_key(events.frame[events.kept], trained) if events else None
            table_results.store(
                directory,
                name,
                entry,
                trained,
                scores,
                source,
                rows,
                lambda: events.store(directory, stored) if events else None,
            )
            entry = _publish(directory, name, fits, unblind)
    for message in entry["warnings"]:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    shown = overview.displayed_score(name, entry, trained, directory)
    return Decorrelated(name, scores["score"].to_numpy(copy=True), trained, shown)


def _keep_inputs(directory: RunDirectory, name: str, *inputs: object) -> None:
    outputs = {directory.model(name).resolve(), directory.scores(name).resolve()}
    for path in inputs:
        if isinstance(path, Path | str) and Path(path).resolve() in outputs:
            raise ConfigError(
                f"{path}: this would replace the result '{name}' that it is part of. Give --name."
            )
        if isinstance(path, Path | str) and Path(path).resolve().is_relative_to(
            directory.root.resolve() / "events"
        ):
            raise ConfigError(f"{path}: would be replaced by the new events. Choose another --out.")


def _learn(taken: Intake, roles: Roles, settings: TrainingSettings) -> Model:
    assert taken.labelled
    inputs = f"{'score' if roles.score else 'features'}: {', '.join(taken.inputs)}"
    announce(f"{len(taken.labelled.keys):,} rows; {inputs}")
    settings = settings.model_copy(update={"inputs": taken.inputs})
    try:
        return (flatten if roles.score else learn)(taken.labelled, taken.identity, settings)
    except InputError as error:
        raise InputError(f"{taken.samples.simulated.source}: {error}") from None


def _publish(directory: RunDirectory, name: str, fit: bool, unblind: bool) -> dict[str, Any]:
    """The later stages, as `run` calls them. Returns the result's entry."""
    run = Run.of(directory, stage_config(directory, None))
    try:
        if fit:
            scoring.score(run, name, run.config.categories)
            fitting.fit_all(run, unblind)
    finally:  # the scores and their figures stand, whatever becomes of the fit
        found = results.publish(run)
        reporting.write_report(run, found)
    return found["analyses"][name]
