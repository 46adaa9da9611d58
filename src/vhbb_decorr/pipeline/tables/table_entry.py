"""The scores of a table's rows, and their entry in results.json."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.model_noise import has_transforms
from vhbb_decorr.assessment.scores import assess
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.tables.intake import Intake
from vhbb_decorr.pipeline.tables.table_request import Roles

_TOO_GOOD = 0.999
_MOSTLY = 0.9


def score_rows(taken: Intake, model: Model) -> pd.DataFrame:
    """Each row's `score` and `fold`, with its `source`, its `row` there and its own numbers to join on."""
    rows = taken.samples.rows
    part = np.repeat(np.arange(len(rows.parts)), np.diff(rows.starts))
    columns = {
        "score": model._score(taken.columns, taken.keys, unseen=True),
        "fold": model.fold(taken.keys),
        "source": pd.Categorical.from_codes(part, [own.source for own in rows.parts]),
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


def describe(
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
        own, used = slice(simulated.length), model.info["settings"]
        how = model.protected, used["discrete"], used["working_point"], roles.weight is not None
        entry |= {"signal_rows": rows.is_signal.sum()} | assess(scores[own], rows, *how, model, applied, fit)
        if len(model.inputs) == 1 and not model.info["steps"]:
            entry["original"] = assess(rows.columns[model.inputs[0]].astype(float), rows, *how, settings=fit)
        cautions += _cautions(entry, model, rows.keys)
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
