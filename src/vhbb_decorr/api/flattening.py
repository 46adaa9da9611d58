"""A transform alone, on a score from any classifier."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError, MethodError
from vhbb_decorr.methods.protocol import Method
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.columns import names_of, numbers, pick
from vhbb_decorr.model.elementwise import complete_rows
from vhbb_decorr.model.transform import Transform
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.mass_gaps import bridged
from vhbb_decorr.training.transforming import scored_sample


def fit_transform(
    score: ArrayLike,
    protected: Mapping[str, Any],
    *,
    labels: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    discrete: Sequence[str] = (),
    method: str | type[Method] = "quantile",
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> Transform:
    """Fit the map that makes a score independent of some columns in background. It needs no TensorFlow.

    Jagged arrays are fitted object by object, and what is None or masked is left out. Judge the result on
    other events than these.

    Args:
        score: Of any range.
        protected: A table of the columns to protect.
        labels: 1 for signal. Without them all events are background.
        weights: Of either sign; 1 by default.
        discrete: Those of the protected columns that are categories.
        method: A method that is one transform, by name or as a class.
        options: Its options, under its name, such as `{"ddt": {"efficiency": 0.01}}`.
    """
    recipe = resolve(method, options)
    if recipe.shapes_training or len(recipe.giving("transform")) != 1:
        raise MethodError(
            f"A finished score takes one transform and no penalty or reweighting, unlike '{recipe.name}'."
        )
    names = names_of(protected)
    if not names:
        raise InputError("There is no protected variable. Name at least one.")
    given = {"the score": score, "the labels": labels, "the weights": weights}
    flat = complete_rows(
        {name: values for name, values in given.items() if values is not None} | pick(protected, names)
    )
    columns = {name: numbers(flat, name, len(values)) for name, values in flat.items()}
    values = columns["the score"]
    data = TrainingData.from_columns(
        columns,
        inputs=names,
        protect=names,
        labels=columns.get("the labels", np.zeros(len(values))),
        weights=columns.get("the weights"),
        discrete=discrete,
    )
    rows = np.flatnonzero(data.is_complete(np.arange(len(values))))
    if len(rows) < len(values):
        found = ", ".join(
            f"{value:g} in '{name}'" for name, marks in data.placeholders.items() for value in marks
        )
        warnings.warn(
            f"{len(values) - len(rows):,} events have a placeholder ({found}). They are left out of the fit, so "
            "their new score need not be flat.",
            AnalysisWarning,
            stacklevel=2,
        )
    if not data.weights[rows] @ ~data.is_signal[rows] > 0:
        raise InputError("There is no background of positive total weight to fit the transform to.")
    recipe.require(data.variables)
    data = bridged(replace(data, columns={**data.columns, "the score": values}))
    for note in data.gap_notes():
        warnings.warn(note, AnalysisWarning, stacklevel=2)
    rows = np.flatnonzero(data.is_complete(np.arange(len(data.keys))))
    sample = scored_sample(data, rows, data.columns["the score"][rows])
    return recipe.fit_transform(next(iter(recipe.giving("transform"))), sample)
