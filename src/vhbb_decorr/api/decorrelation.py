"""From a table to held-out scores, a model and a report."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.scores import assess
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import table_directory
from vhbb_decorr.pipeline.intake import Intake, columns_for, for_applying, for_training
from vhbb_decorr.pipeline.rundir import RunDirectory, check_name
from vhbb_decorr.pipeline.table_request import Roles, require_only_applying, training_settings
from vhbb_decorr.readers.tables import read_table
from vhbb_decorr.training.learning import flatten, learn

Names = str | Sequence[str] | None
_TOO_GOOD = 0.999
_MOSTLY = 0.9


@dataclass(frozen=True, eq=False)
class Decorrelated:
    """What `decorrelate` gives."""

    name: str
    scores: np.ndarray = field(repr=False)
    """In the table's row order."""
    model: Model = field(repr=False)
    results: dict[str, Any] = field(repr=False)
    """Its entry of results.json."""


def decorrelate(
    table: Path | str | pd.DataFrame,
    out: Path | str | None = None,
    *,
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
    **training: Any,
) -> Decorrelated:
    """Give each row a held-out score that, on background, is independent of the `protect` columns.

    `table` is a DataFrame, or a CSV, Parquet, HDF5 or ROOT file, in which `key` chooses a tree or dataset.
    With `score`, that column is flattened and no network is trained. With `model`, a saved one is applied,
    and judged if there is a `label`. `signal` is the label's value for signal, and `identity` names whole
    numbers that decide a row's fold in place of its content. Further keywords are those of
    `TrainingSettings`. Scores, model, results and report are written to `out`, if it is given.
    """
    named = {"label": label, "weight": weight, "score": score, "protect": protect, "features": features}
    roles = validate(Roles, named | {"identity": identity}, "Option")
    training = {option: value for option, value in training.items() if value is not None}
    directory = None if out is None else RunDirectory(Path(out))
    saved = model if model is None or isinstance(model, Model) else Model.load(model)
    if saved is None:
        settings = training_settings(roles, training)
        wanted, method = roles.names, resolve(settings.method, settings.options).name
    else:
        require_only_applying(roles, training)
        wanted, method = [*roles.names, *columns_for(saved, roles)], saved.info["method"]
    name = check_name(method if name is None else name)
    if directory:
        table_directory.require_ours(directory)
        _keep_inputs(directory, name, table, model)

    rows = read_table(table, wanted, saved is None and not (roles.features or roles.score), key)
    taken = for_applying(rows, roles, signal, saved) if saved else for_training(rows, roles, signal)

    with ExitStack() as stack:
        if directory:
            stack.enter_context(table_directory.claimed(directory))
        trained = saved or _learn(taken, roles, settings)
        scores = trained.score(taken.columns, taken.keys, unseen=True)
        entry = _entry(taken, roles, trained, scores, applied=saved is not None)
        if directory:
            from vhbb_decorr.pipeline.table_report import write_report

            frame = pd.DataFrame({"score": scores, "fold": trained.fold(taken.keys)})
            write_report(directory, table_directory.store(directory, name, entry, trained, frame))
    for message in entry["warnings"]:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return Decorrelated(name, scores, trained, entry)


def _keep_inputs(directory: RunDirectory, name: str, *inputs: object) -> None:
    outputs = {directory.model(name).resolve(), directory.scores(name).resolve()}
    for path in inputs:
        if isinstance(path, Path | str) and Path(path).resolve() in outputs:
            raise ConfigError(
                f"{path}: this would replace the result '{name}' that it is part of. Give --name."
            )


def _learn(taken: Intake, roles: Roles, settings: TrainingSettings) -> Model:
    assert taken.labelled
    announce(f"{len(taken.keys):,} rows; {'score' if roles.score else 'features'}: {', '.join(taken.inputs)}")
    settings = settings.model_copy(update={"inputs": taken.inputs})
    try:
        return (flatten if roles.score else learn)(taken.labelled, taken.identity, settings)
    except InputError as error:
        raise InputError(f"{taken.source}: {error}") from None


def _entry(taken: Intake, roles: Roles, model: Model, scores: np.ndarray, applied: bool) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "kind": "applied" if applied else "flattened" if roles.score else "trained",
        "table": taken.source,
        "rows": len(scores),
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
        used = model.info["settings"]
        how = model.protected, used["discrete"], used["working_point"], roles.weight is not None
        entry |= {"signal_rows": rows.is_signal.sum()} | assess(scores, rows, *how)
        if len(model.inputs) == 1 and not model.info["steps"]:
            entry["original"] = assess(rows.columns[model.inputs[0]].astype(float), rows, *how)
        cautions += _cautions(entry, model, rows.keys)
    return plain(entry | {"warnings": cautions})


def _cautions(entry: dict[str, Any], model: Model, keys: np.ndarray) -> Iterator[str]:
    promised = model.info["method"] != "plain" and (model.info["lam"] != 0 or _has_transforms(model))
    if promised and entry["verdict"] and entry["verdict"]["level"] == "sculpted":
        yield entry["verdict"]["text"]
    if entry["auc"] > _TOO_GOOD:
        yield f"The AUC is {entry['auc']:.4f}. Check that no feature gives the label away."
    if entry["kind"] == "flattened" and entry["original"]["auc"] < 0.5 - 3 * entry["original"]["auc_error"]:
        yield "The given score is higher for background than for signal. Check --signal, or reverse the score."
    if model.held_out_fraction < 1:
        yield "The model has no folds, so these figures are biased if it was trained on any of these rows."
    if (distinct := len(pd.unique(keys))) < _MOSTLY * len(keys):
        yield (
            f"Only {distinct:,} of the {len(keys):,} rows differ in the columns that identify them. Equal rows "
            "share a fold and a random draw, and the errors count them as independent. If they are different "
            "events, name a column that numbers them with --id."
        )


def _has_transforms(model: Model) -> bool:
    return any(network.transforms for group in model.networks.values() for network in group)
