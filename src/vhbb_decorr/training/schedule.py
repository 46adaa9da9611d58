"""How long, how fast and in what order the networks are updated."""

from dataclasses import dataclass, replace
from typing import Any

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.methods.recipe import Recipe, blame


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch_size: int
    learning_rate: float
    adversary_learning_rate: float
    adversary_steps: int
    pretraining: int
    """Adversary updates before the classifier's first."""
    shared_pass: bool
    """Whether the adversary's first update in a step reuses the classifier's batch and backward pass."""
    revive: bool
    """Whether an adversary whose ReLUs have died starts again."""
    weight_decay: float
    """The classifier's, decoupled from the gradient and in units of its learning rate."""
    decay: float
    """The last share of the steps, over which the classifier's rate falls linearly to zero."""
    momentum: float
    """Adam's β₁."""
    split: str


SCHEDULES = {
    "default": Schedule(2000, 1000, 2e-3, 4e-3, 1, 0, True, True, 0.0, 0.5, 0.5, "folds"),
    "paper": Schedule(30_000, 1000, 2e-4, 4e-4, 5, 1000, False, False, 0.0, 0.0, 0.9, "third"),
}
_ADJUSTABLE = (
    "steps",
    "batch_size",
    "learning_rate",
    "adversary_learning_rate",
    "adversary_steps",
    "weight_decay",
)


def schedule_for(settings: TrainingSettings, recipe: Recipe, group: Any) -> Schedule:
    """The named schedule, changed first by the penalty and then by the user."""
    schedule = SCHEDULES[settings.schedule]
    if settings.target_flatness and settings.schedule == "default":
        # A target can drive λ far up, and one update a step then falls behind the classifier.
        schedule = replace(schedule, adversary_steps=3)
    layers = [settings]
    if recipe.penalty:
        with blame(recipe.name):
            changes = dict(recipe.penalty.schedule(settings.schedule, group))
            if changes.keys() - _ADJUSTABLE:
                raise ValueError(f"schedule() may set only {', '.join(_ADJUSTABLE)}")
        layers.insert(0, validate(TrainingSettings, changes, f"The schedule of the method '{recipe.name}'"))
    for layer in layers:
        given = {key: getattr(layer, key) for key in _ADJUSTABLE if getattr(layer, key) is not None}
        schedule = replace(schedule, **given)
    return schedule
