"""Defaults that follow the sample's size, which runs from a small, wide table to a whole production."""

import math
from typing import Any

import numpy as np

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.methods.recipe import Recipe, resolve
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.schedule import schedule_for

_GENTLE, _FIRM = 0.1, 0.8  # of a method's own λ where a transform follows, in a poor and a rich sample
_SMALL, _LARGE = 3000, 50_000  # effective training rows
_SHRINKAGE, _MOST_SHRINKAGE = 0.35, 0.4
FOLDS = 5
_PAIRED_BACKGROUND = 400  # effective events in a group; with fewer, too few of a fold pass any cut
_HUGE = 2_000_000  # rows, at which more folds only cost memory
_POOR, _RICH = 300, 1500  # effective training rows for each input
_TREES = 400


def attempts(
    data: TrainingData, settings: TrainingSettings, recipe: Recipe | None = None
) -> list[TrainingSettings]:
    """`settings` with a value for what the user left open, then looser ones in case a network learns nothing.

    Where the classes differ little, a penalty and shrinkage can empty a network before it finds the difference.
    """
    recipe = recipe or resolve(settings.method, settings.options)
    if not is_tuned(settings, recipe):
        return [settings]
    signal, background = _effective_events(data)
    first = _filled(settings, _division(data, settings, recipe, background))
    rows = (
        4 * signal * background / (signal + background or 1)
    )  # as noisy as so many balanced, unweighted ones
    if first.split in (None, "folds"):
        rows *= 1 - (2 if first.paired else 1) / first.folds
    elif first.paired:
        rows *= 0.8
    rows = 2 ** (round(2 * math.log2(max(rows, 1))) / 2)  # in steps, so that no single event decides

    richness = 0.0
    tuned: dict[str, Any] = {}
    if recipe.calibrates:
        richness = float(np.interp(math.log(rows / len(data.inputs)), np.log([_POOR, _RICH]), [0, 1]))
        # These rely on a penalty, which trees evade.
        if not (settings.per_process or settings.target_flatness or data.nuisances):
            tuned["trees"] = _TREES
    gentle = _GENTLE * (_FIRM / _GENTLE) ** richness
    lam_is_open = bool(recipe.lam and settings.lam is None and not settings.target_flatness)
    if lam_is_open:
        tuned["lam"] = float(f"{recipe.lam * (gentle if recipe.giving('transform') else 1):.3g}")
    strength = (tuned.get("lam", recipe.lam) if settings.lam is None else settings.lam) / (recipe.lam or 1)
    # A strong penalty needs the schedule that it was tuned with.
    if is_gentle := strength <= 2 * gentle and not (settings.target_flatness and recipe.penalty):
        tuned |= {"learning_rate": 3e-3, "weight_decay": 0.0}
        if rows < _LARGE:
            tuned |= {"steps": 1500, "batch_size": 128 if rows < _SMALL else 512}
        if recipe.calibrates:
            tuned |= _longer(rows, richness)
            first = _with_light_penalty(first, recipe)
    first = _filled(first, tuned)

    looser = [{"lam": tuned["lam"] / factor} for factor in (4, 16)] if lam_is_open else []
    if "shrinkage" in settings.open_keys:
        # What a finite sample adds to a weight's gradient is √(batch / rows) of the gradient's noise, which
        # is Adam's unit. A pull of that size leaves only the weights that the data support.
        chance = math.sqrt(schedule_for(first, recipe, None).batch_size / rows)
        shrinkage = min(_SHRINKAGE * math.log(1 + len(data.inputs)) * chance, _MOST_SHRINKAGE)
        shrinkage *= 1 if is_gentle else 0.6 / max(strength, 1)  # the penalty's own noise enlarges that unit
        shrinkage *= 0.3 if data.nuisances else 1
        first = first.model_copy(update={"shrinkage": round(shrinkage * (1 - richness), 3)})
        looser = looser or [{"shrinkage": 0.0}]
    return [first, *(first.model_copy(update=change) for change in looser)]


def with_working_point(settings: TrainingSettings, recipe: Recipe) -> TrainingSettings:
    """A transform that is flat at one cut only takes the user's working point, or else gives its own."""
    for name, part in list(recipe.giving("transform").items())[-1:]:
        if not (key := part.efficiency_option):
            continue
        given, wanted = settings.options.get(name, {}), settings.background_efficiency
        if wanted and key in given and getattr(part.options, key) != wanted:
            raise ConfigError(
                f"training.background_efficiency is {wanted:g}, but '{name}' is to be flat at {given[key]}. Give one."
            )
        if wanted:
            return settings.model_copy(update={"options": settings.options | {name: given | {key: wanted}}})
        if settings.working_point == TrainingSettings().working_point:
            return settings.model_copy(update={"background_efficiency": getattr(part.options, key)})
    return settings


def is_tuned(settings: TrainingSettings, recipe: Recipe) -> bool:
    return settings.schedule == "default" and (
        recipe.calibrates if settings.tuned is None else settings.tuned
    )


def is_paired(settings: TrainingSettings, recipe: Recipe, background: float) -> bool:
    """Whether a tuned training calibrates its transform, given so many effective background events."""
    if settings.paired is not None:
        return settings.paired
    return is_tuned(settings, recipe) and recipe.calibrates and background >= _PAIRED_BACKGROUND


def _filled(settings: TrainingSettings, tuned: dict[str, Any]) -> TrainingSettings:
    return settings.model_copy(update={key: tuned[key] for key in tuned.keys() & settings.open_keys})


def _division(
    data: TrainingData, settings: TrainingSettings, recipe: Recipe, background: float
) -> dict[str, Any]:
    paired = is_paired(settings, recipe, background)
    if settings.split == "none":
        return {"paired": paired}
    if settings.split not in (None, "folds") or "folds" not in settings.open_keys:
        return {}
    networks = 2 if len(data.keys) > _HUGE and recipe.calibrates else FOLDS
    return {"paired": paired, "folds": networks * (1 + paired)}


def _longer(rows: float, richness: float) -> dict[str, Any]:
    """With many rows for each input, none needs switching off: train longer, held back by weight decay."""
    steps = 1500 + richness * float(np.interp(rows, [_SMALL, 20_000], [0, 2000]))
    return {"steps": int(round(steps, -2)), "weight_decay": round(0.3 * richness * min(1, _LARGE / rows), 3)}


def _with_light_penalty(settings: TrainingSettings, recipe: Recipe) -> TrainingSettings:
    options = dict(settings.options)
    for name, penalty in recipe.giving("penalty").items():
        if penalty.light_options:
            options[name] = {**penalty.light_options, **options.get(name, {})}
    return settings.model_copy(update={"options": options})


def _effective_events(data: TrainingData) -> tuple[float, float]:
    """Of the signal and of the background, each in the group that has the fewest."""
    size, cells = np.abs(data.weights, dtype=float), 2 * data.groups + ~data.is_signal
    members = (np.flatnonzero(cells == cell) for cell in range(2 * max(len(data.group_values), 1)))
    signal, background = np.reshape(
        [data.effective_events(rows, size[rows]) for rows in members], (-1, 2)
    ).min(axis=0)
    return float(signal), float(background)
