"""From tables to held-out scores, a model and a report, in a run directory like any other."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.model_noise import has_transforms
from vhbb_decorr.assessment.scores import assess
from vhbb_decorr.config.analysis_config import ConfigSource, load_config
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.documents import plain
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
from vhbb_decorr.pipeline.tables.intake import (
    SIGNAL,
    Intake,
    Sources,
    columns_for,
    for_applying,
    for_training,
)
from vhbb_decorr.pipeline.tables.table_events import StoredTables
from vhbb_decorr.pipeline.tables.table_request import Roles
from vhbb_decorr.readers.tables import Tables
from vhbb_decorr.training.learning import Labelled, background_efficiencies, flatten, learn

Names = str | Sequence[str] | None
_COUNTED = "There is no --weight, so the fit takes each simulated row for one expected event."
_TOO_GOOD = 0.999
_MOSTLY = 0.9


@dataclass(frozen=True, eq=False)
class Decorrelated:
    """What `decorrelate` gives."""

    name: str
    """That of the result in the run directory."""
    scores: np.ndarray = field(repr=False)
    """In the tables' row order: the first argument's, then the background's, then the data's."""
    model: Model = field(repr=False)
    """The one that gave the scores."""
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

    Args:
        table: A DataFrame, a mapping of arrays, an array of records, a file, `file.root:tree` or a glob, or
            a list of these.
        out: A folder, which becomes a run directory.
        background: Further tables. With them, `table` is the signal and no label is needed.
        data: Tables of collision data, which are scored and never trained on.
        label: The column that tells signal from background.
        protect: The columns that the score is made independent of.
        features: The columns that the networks see. Default: all that are fit for it.
        weight: The column of the rows' weights.
        signal: The signal's value of `label`, where that is not evident.
        identity: Up to three columns of whole numbers that decide a row's fold, in place of its content.
        score: A column to flatten. No network is then trained, and without a label all rows are background.
        model: A saved model, which is applied, and judged if the rows are labelled.
        key: The tree, dataset or sheet of a file that names none.
        name: The result's name in `out`. Default: the method's.
        categories: How many score categories to fit.
        binning: Edges in the first protected column. They ask for a fit.
        blind: The window in which data stay hidden. Default: everywhere.
        unblind: Whether to fit the data.
        config: Its `training`, `categories` and `fit` apply.
        **training: Keys of `TrainingSettings`, which override those of `config`.

    Returns:
        The scores, the model and their figures.
    """
    whole = load_config(config)
    named = {"protect": protect, "features": features}
    chosen = {option: value for option, value in (training | named).items() if value is not None}
    training = table_request.training_section(whole, chosen) if model is None else chosen
    named = {role: training.pop(role, None) for role in named}
    roles = validate(
        Roles,
        named
        | {
            "label": label,
            "weight": weight,
            "score": score,
            "identity": identity,
            "nuisance": training.get("nuisance"),
        },
        "Option",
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
    events = StoredTables.of(taken, settings, further) if directory and is_labelled else None
    if events and fits:
        events.require_scorable()
        preflight.check_fits(events.resolved(stored), events.frame[events.kept], SIGNAL, unblind)

    with ExitStack() as stack:
        if directory:
            stack.enter_context(directory.exclusive())
            directory.require_for_tables()
        trained = saved or _learn(taken, roles, settings)
        scores = _score_rows(taken, trained)
        entry = _describe(taken, roles, trained, scores["score"].to_numpy(), saved is not None, whole.fit)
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


def _simulated(taken: Intake) -> Labelled:
    """The rows to learn from, with their nuisances. Without labels they are background."""
    if taken.labelled:
        return replace(taken.labelled, columns={**taken.labelled.columns, **taken.nuisances})
    first = slice(count := taken.samples.simulated.length)
    columns = {name: values[first] for name, values in taken.columns.items()} | dict(taken.nuisances)
    return Labelled(columns, np.zeros(count, bool), taken.samples.weights[first], taken.keys[first])


def _learn(taken: Intake, roles: Roles, settings: TrainingSettings) -> Model:
    rows = _simulated(taken)
    inputs = f"{'score' if roles.score else 'features'}: {', '.join(taken.inputs)}"
    announce(f"{len(rows.keys):,} rows; {inputs}")
    settings = settings.model_copy(update={"inputs": taken.inputs})
    try:
        return (flatten if roles.score else learn)(rows, taken.identity, settings)
    except InputError as error:
        raise InputError(f"{taken.samples.simulated.source}: {error}") from None


def _publish(directory: RunDirectory, name: str, fit: bool, unblind: bool) -> dict[str, Any]:
    """The later stages, as `run` calls them. Returns the result's entry."""
    run = Run.of(directory, stage_config(directory, None))
    try:
        if fit:
            scoring.score(run, name)
            fitting.fit_all(run, unblind)
    finally:  # the scores and their figures stand, whatever becomes of the fit
        found = results.publish(run)
        reporting.write_report(run, found)
    return found["analyses"][name]


def _score_rows(taken: Intake, model: Model) -> pd.DataFrame:
    """Each row's `score` and `fold`, with its `source`, its `row` there and its own numbers to join on."""
    rows = taken.samples.rows
    part = np.repeat(np.arange(len(rows.parts)), np.diff(rows.starts))
    columns = {
        "score": model.score(taken.columns, taken.keys, unseen=True, check=False),
        "fold": model.fold(taken.keys),
        "source": pd.Categorical.from_codes(part, [table.source for table in rows.parts]),
        "row": np.arange(rows.length) - rows.starts[part],
    }
    if model.group and (unknown := np.isnan(columns["score"])).any():
        known = ", ".join(map(str, model.networks))
        raise rows.error(
            model.group, f"the model has networks for {known} only. Drop the row.", int(unknown.argmax())
        )
    for name in [
        *(() if taken.identity.by_content else taken.identity.columns),
        *filter(None, [model.group]),
    ]:
        columns[f"table_{name}" if name in (*columns, "category") else name] = taken.columns[name]
    return pd.DataFrame(columns)


def _describe(
    taken: Intake, roles: Roles, model: Model, scores: np.ndarray, applied: bool, fit: FitSettings
) -> dict[str, Any]:
    """Collision data are not counted: their number, less the sidebands of a fit, would give the window away."""
    simulated = taken.samples.simulated
    entry: dict[str, Any] = {
        "kind": "applied" if applied else "flattened" if roles.score else "trained",
        "table": simulated.source,
        "rows": simulated.length,
        "label": roles.label,
        "weight": roles.weight,
        "features": model.inputs,
        "protected": model.protected,
        "left_out": taken.left_out,
        "method": model.info["method"],
        "lam": model.info["lam"],
    }
    cautions = [*taken.notes, *model.info["warnings"]]
    if rows := taken.labelled:
        first, used = slice(simulated.length), model.info["settings"]
        how = model.protected, used["discrete"], used["working_point"], roles.weight is not None
        entry |= {"signal_rows": rows.is_signal.sum()} | assess(
            scores[first], rows, *how, model, applied, fit
        )
        if len(model.inputs) == 1 and not model.info["steps"]:
            entry["original"] = assess(rows.columns[model.inputs[0]].astype(float), rows, *how, settings=fit)
        cautions += _cautions(entry, model, rows.keys)
    elif roles.score:
        found = background_efficiencies(
            scores[: simulated.length], _simulated(taken), model, fit.working_points
        )
        entry["efficiency_against_mass"] = found
    if model.split.kind == "third" or (rows and model.split.kind == "none"):
        cautions.append(
            "The model has no folds, so scores and figures are biased if it was trained on any of these rows."
        )
    return plain(entry | {"warnings": cautions})


def _cautions(entry: dict[str, Any], model: Model, keys: np.ndarray) -> Iterator[str]:
    promised = model.info["method"] != "plain" and (model.info["lam"] != 0 or has_transforms(model))
    if promised and entry["verdict"] and entry["verdict"]["level"] == "sculpted":
        yield entry["verdict"]["text"]
    if entry["auc"] > _TOO_GOOD:
        yield f"The AUC is {entry['auc']:.4f}. Check that no feature gives the label away."
    if entry["kind"] == "flattened" and entry["original"]["auc"] < 0.5 - 3 * entry["original"]["auc_error"]:
        yield "The given score is higher for background than for signal. Check --signal, or reverse the score."
    if (distinct := len(pd.unique(keys))) < _MOSTLY * len(keys):
        yield (
            f"Only {distinct:,} of the {len(keys):,} rows differ in the columns that identify them. Equal rows "
            "share a fold and a random draw, and the errors count them as independent. If they are different "
            "events, name a column that numbers them with --id."
        )
