"""What a model's transforms mean for the figures of the events that it scored."""

from collections.abc import Callable

import numpy as np

from vhbb_decorr.model.model import Model
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.sculpting import NO_TRANSFORM, TransformNoise

NoiseOf = Callable[[float], TransformNoise]
"""From the effective background events of the sample that is judged."""


def no_noise(_: float) -> TransformNoise:
    return NO_TRANSFORM


def has_transforms(model: Model) -> bool:
    return any(network.transforms for group in model.networks.values() for network in group)


def transform_noise(model: Model, effective: float, applied: bool) -> TransformNoise:
    """For a sample whose background amounts to so many `effective` events.

    A model that is `applied` was trained elsewhere, though perhaps on these very events.
    """
    if not has_transforms(model):
        return NO_TRANSFORM
    split = model.split
    paired = bool(model.info["settings"].get("paired"))  # twin folds calibrate each other
    sums = [check.get("training_background") for check in model.info["checks"]]
    # An older model does not say how many events it saw: take them for as many as these.
    share, is_own = 1.0, not applied
    if sums and all(sums):
        repeats = split.folds - (2 if paired else 1) if split.kind == "folds" else 1
        total, squares = (sum(own[key] for own in sums) / repeats for key in ("weight", "squares"))
        share = float(effective / effective_events(total, squares))
        is_own = is_own or abs(share - 1) < 1e-6
    if is_own and split.kind == "folds":
        folds = 2 if paired else split.folds
        return TransformNoise.across_folds(np.arange(split.folds) % folds, folds, share)
    return TransformNoise(share)
