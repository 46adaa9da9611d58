"""From a table's checked columns to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.identity import Split
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.statistics.efficiency import efficiency_against_mass
from vhbb_decorr.statistics.placeholders import is_missing
from vhbb_decorr.training.checks import check_network
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import split_events
from vhbb_decorr.training.mass_gaps import bridged
from vhbb_decorr.training.trainer import model_info, train
from vhbb_decorr.training.transforming import in_given_range, passing_on, with_transforms
from vhbb_decorr.training.tuning import FOLDS, attempts, with_working_point

_LEAST_AUC = 0.53
_BINS = 6


@dataclass(frozen=True, eq=False)
class Labelled:
    """Rows to learn from or to judge on."""

    columns: Mapping[str, np.ndarray]
    is_signal: np.ndarray
    weights: np.ndarray
    keys: np.ndarray
    processes: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Labelled":
        columns = {name: values[rows] for name, values in self.columns.items()}
        processes = None if self.processes is None else self.processes[rows]
        return Labelled(columns, self.is_signal[rows], self.weights[rows], self.keys[rows], processes)

    def in_order(self) -> "Labelled":
        """Sorted by key, so that the order of a table's rows changes nothing."""
        order = np.lexsort((self.weights, self.is_signal, self.keys))
        if (np.diff(self.keys[order]) == 0).any():  # the rows of one event
            numeric = [values for _, values in sorted(self.columns.items()) if values.dtype.kind in "biuf"]
            order = np.lexsort((*numeric, self.weights, self.is_signal, self.keys))
        return self.take(order)


def _data(rows: Labelled, identity: RowIdentity, settings: TrainingSettings) -> TrainingData:
    rows = rows.in_order()
    data = TrainingData.from_columns(
        rows.columns,
        inputs=settings.inputs or (),
        protect=settings.protect or (),
        discrete=settings.discrete,
        nuisance=settings.nuisance,
        labels=rows.is_signal,
        weights=rows.weights,
        keys=rows.keys,
        processes=rows.processes,
    )
    return replace(data, identity=identity)


def learn(rows: Labelled, identity: RowIdentity, settings: TrainingSettings) -> Model:
    """Train on the columns that `settings` names."""
    if settings.further_inputs:
        raise ConfigError("A table's inputs are all named by `features`, so leave out 'further_inputs'.")
    if settings.tuned is None:
        settings = settings.model_copy(update={"tuned": True})
    return train_persistently(_data(rows, identity, settings), settings)


def train_persistently(data: TrainingData, settings: TrainingSettings) -> Model:
    """Train, and where tuned settings leave a network empty, try looser ones."""
    first, *looser = attempts(data, settings)
    model = train(data, first)
    for attempt in looser if _is_empty(model) else ():
        if not _is_empty(again := train(data, attempt)):
            key = "shrinkage" if attempt.lam == first.lam else "lam"
            again.info["warnings"].append(
                f"A network learnt nothing at {key} = {getattr(first, key):g}, so the model was trained with "
                f"{key} = {getattr(attempt, key):g}."
            )
            return again
    return model


def _is_empty(model: Model) -> bool:
    """Judged on training rows alone, so that held-out figures stay unbiased."""
    return any(check["train_against_test"]["auc_train"] < _LEAST_AUC for check in model.info["checks"])


def flatten(rows: Labelled, identity: RowIdentity, settings: TrainingSettings) -> Model:
    """Fit the method's transforms to the score that is the one input of `settings`.

    Each fold gets a network that only passes the score on, so the result is a model like any other. The
    rows may all be background.
    """
    recipe = resolve(settings.method, settings.options)
    if recipe.shapes_training or not recipe.giving("transform"):
        raise ConfigError(
            f"A score that is given is not trained, so the method must be a transform such as 'quantile', "
            f"and '{recipe.name}' is not."
        )
    settings = with_working_point(settings, recipe)
    recipe, data = resolve(settings.method, settings.options), bridged(_data(rows, identity, settings))
    for name in (label.name for label in data.nuisances):
        raise ConfigError(
            f"A transform can take '{name}' out of a given score only by reading it, and collision data have no "
            "simulation's label. Leave it out, or train a classifier with it as `nuisance`. If they do have "
            "it, rename it."
        )
    recipe.require(data.variables)
    if "folds" in settings.open_keys:
        settings = settings.model_copy(update={"folds": FOLDS})
    split = Split.of("folds", settings.folds)
    networks, checks = [], []
    for part in split_events(data, split, needs_signal=bool(data.is_signal.any())):
        network = in_given_range(passing_on(data.inputs[0], part), recipe, data.columns[data.inputs[0]])
        ((_, network),) = with_transforms(network, recipe, data, part)
        networks.append(network)
        checks.append({"group": None, "fold": part.fold} | check_network(data, part, network, settings))
    info = model_info(data, settings, recipe) | {"lam": None, "seed": 0, "checks": checks}
    return Model(data.inputs, data.protected_names, None, split, {None: tuple(networks)}, plain(info))


def background_efficiencies(
    score: np.ndarray, rows: Labelled, model: Model, points: Sequence[float]
) -> dict[str, Any]:
    """For a sample without signal: what the cuts that keep these shares keep in bins of each protected column."""
    found, weights = {}, rows.weights.astype(float)
    points = [model.background_efficiency] if model.background_efficiency else points
    for name in model.protected:
        values = rows.columns[name].astype(float)
        known = ~is_missing(values, model.placeholders.get(name, ()))
        edges = np.unique(np.quantile(values[known], np.linspace(0, 1, _BINS + 1), method="inverted_cdf"))
        if len(levels := np.unique(values[known])) <= _BINS:
            edges = np.append(levels, levels[-1] + 1)
        curves = efficiency_against_mass(
            score[known], values[known], weights[known], rows.is_signal[known], edges, points
        )
        found[name] = {"group": None, "variable": name, "edges": edges, "curves": list(map(asdict, curves))}
    return found
