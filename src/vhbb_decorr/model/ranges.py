"""Whether new events lie where a model's training events lay, which they do not in other units."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing

_OTHER_UNIT = 100  # the factor from which a column is taken to be in another unit
_ENOUGH = 20  # values from which that is certain enough to refuse them
_SAMPLE = 200_000


def check_ranges(model: Model, columns: Mapping[str, Any]) -> list[str]:
    """Raise InputError for a column that is evidently in other units. Lesser doubts are returned."""
    doubts = []
    for name, (low, high, typical, is_log) in _trained_on(model).items():
        values = thin(np.asarray(columns[name], float), _SAMPLE) if name in columns else np.empty(0)
        values = values[~is_missing(values, model.placeholders.get(name, ()))]
        unknown = [value for value in find_placeholders(values) if not low <= value <= high]
        values = values[~is_missing(values, unknown)]
        doubts += [
            f"'{name}' holds {value:g}, which looks like a placeholder and which the model never met. It is "
            "scored as the nearest value that the model knows. Train on such events too, or leave them out."
            for value in unknown
        ]
        if not len(sizes := np.abs(values[values != 0])) or not typical:
            continue
        factor = (np.exp(np.log(sizes).mean()) if is_log else np.sqrt(np.mean(values**2))) / typical
        is_scaled = not 1 / _OTHER_UNIT < factor < _OTHER_UNIT
        known = values[values != 0]
        is_outside = np.mean((known < low) | (known > high)) > 0.5
        found = (
            f"'{name}' is typically {np.median(sizes):.4g} here, and the model was trained on values from "
            f"{low:.4g} to {high:.4g}."
        )
        if is_scaled and is_outside and len(sizes) >= _ENOUGH:
            raise InputError(
                f"{found} It seems to be in other units, such as MeV for GeV. Convert it, or train a model on "
                "these events."
            )
        if is_outside or (is_scaled and factor < 1 and len(sizes) >= _ENOUGH):
            doubts.append(f"{found} Check its units: the scores mean little outside the model's experience.")
    return doubts


def _trained_on(model: Model) -> dict[str, tuple[float, float, float, bool]]:
    """Each column's range over all networks, its typical size, and whether that is a geometric mean."""
    found: dict[str, tuple[float, float, float, bool]] = {}
    for name, low, high, typical, is_log in _seen(model):
        old = found.get(name, (low, high, typical, is_log))
        found[name] = min(low, old[0]), max(high, old[1]), old[2], old[3]
    return found


def _seen(model: Model) -> Iterator[tuple[str, float, float, float, bool]]:
    for network in (network for group in model.networks.values() for network in group):
        scaling = network.scaling
        for name, low, high, is_log, mean, scale in zip(
            model.inputs, scaling.low, scaling.high, scaling.log, scaling.mean, scaling.scale, strict=False
        ):
            yield name, low, high, np.exp(mean) if is_log else np.hypot(mean, scale), bool(is_log)
        for transform in network.transforms:
            for name, knots in transform.knots.items():
                yield name, knots[0], knots[-1], np.sqrt(np.mean(knots**2)), False
