"""Defaults for a table, which may be far smaller and wider than an analysis's sample."""

import math
from typing import Any

import numpy as np

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.schedule import schedule_for

_GENTLE = 0.1  # of a method's own λ, where a transform finishes the work
_SMALL, _LARGE = 3000, 50_000  # effective training rows
_SHRINKAGE, _MOST_SHRINKAGE = 0.35, 0.4


def attempts(data: TrainingData, settings: TrainingSettings) -> list[TrainingSettings]:
    """`settings` with a value for what the user left open, then looser ones in case a network learns nothing.

    Where the classes differ little, a penalty and shrinkage can empty a network before it finds the difference.
    """
    if settings.schedule != "default":
        return [settings]
    recipe = resolve(settings.method, settings.options)
    rows = _effective_rows(data) * (1 - 1 / settings.folds if settings.split == "folds" else 1)
    tuned: dict[str, Any] = {}
    lam_is_open = bool(recipe.lam and settings.lam is None and not settings.target_flatness)
    if lam_is_open:
        tuned["lam"] = round(recipe.lam * (_GENTLE if recipe.giving("transform") else 1), 6)
    strength = (tuned.get("lam", recipe.lam) if settings.lam is None else settings.lam) / (recipe.lam or 1)
    if is_gentle := strength <= 2 * _GENTLE:  # a strong penalty needs the schedule that it was tuned with
        tuned |= {"learning_rate": 3e-3, "weight_decay": 0.0}
        if rows < _LARGE:
            tuned |= {"steps": 1500, "batch_size": 128 if rows < _SMALL else 512}
    first = settings.model_copy(update={k: v for k, v in tuned.items() if getattr(settings, k) is None})

    looser = [{"lam": tuned["lam"] / factor} for factor in (4, 16)] if lam_is_open else []
    if "shrinkage" not in settings.model_fields_set:
        # What a finite sample adds to a weight's gradient is √(batch / rows) of the gradient's noise, which
        # is Adam's unit. A pull of that size leaves only the weights that the data support.
        chance = math.sqrt(schedule_for(first, recipe, None).batch_size / max(rows, 1))
        shrinkage = min(_SHRINKAGE * math.log(1 + len(data.inputs)) * chance, _MOST_SHRINKAGE)
        shrinkage *= 1 if is_gentle else 0.6 / max(strength, 1)  # the penalty's own noise enlarges that unit
        first = first.model_copy(update={"shrinkage": round(shrinkage, 3)})
        looser = looser or [{"shrinkage": 0.0}]
    return [first, *(first.model_copy(update=change) for change in looser)]


def _effective_rows(data: TrainingData) -> float:
    """The size of an unweighted, balanced sample with the same noise."""
    sides = (np.abs(data.weights[data.is_signal == side]) for side in (True, False))
    signal, background = (float(effective_events(weight.sum(), weight @ weight)) for weight in sides)
    return 4 * signal * background / (signal + background or 1)
