"""Handing a transform somebody's finished score in its own units."""

from dataclasses import replace

import numpy as np

from vhbb_decorr.methods.recipe import Recipe
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.transform import Transform

_KNOTS = 1025


def in_given_range(passing: Network, recipe: Recipe, score: np.ndarray) -> Network:
    """The network that squeezes `score` into (0, 1), followed by a transform that undoes this.

    A quantile is the same either way, but a subtraction is not. A method that expects a score between
    0 and 1, as methods may, keeps the squeezed one if the given one leaves that range.
    """
    low, high = float(passing.scaling.low[0]), float(passing.scaling.high[0])
    is_share = np.nanmin(score) >= 0 and np.nanmax(score) <= 1
    if low == high or not (is_share or next(iter(recipe.giving("transform").values())).takes_any_range):
        return passing
    ends = np.clip([2 * low - high, 2 * high - low], *((0, 1) if is_share else (-np.inf, np.inf)))
    wider = replace(passing, scaling=replace(passing.scaling, low=ends[:1], high=ends[1:]))
    given = np.linspace(ends[0], ends[1], _KNOTS)
    squeezed = wider.score({wider.inputs[0]: given}, np.zeros(_KNOTS, np.uint64), np.arange(_KNOTS))
    knots, first = np.unique(squeezed, return_index=True)
    return replace(wider, transforms=(Transform({}, knots, given[first]),))
