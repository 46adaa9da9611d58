"""A designed decorrelated tagger: Dolen and others, arXiv:1603.00027, in the form of CMS, arXiv:1710.00159."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from vhbb_decorr import Method, ScoredSample, Settings, Transform, Variable
from vhbb_methods.quantile import Quantile

_BISECTIONS = 50


class Ddt(Method):
    """Subtract the cut that keeps a fixed share of the background at each mass (arXiv:1603.00027).

    The cut `score > 0` is then flat, and other cuts need not be. The subtracted map is where the smoothed
    rank of the `quantile` method reaches 1 − efficiency.
    """

    min_flatness = None
    takes_any_range = True
    efficiency_option = "efficiency"

    class Options(Settings):
        efficiency: float = Field(0.1, gt=0, lt=1, description="The share of the background above zero.")

    def refuses(self, variables: Sequence[Variable]) -> str | None:
        return Quantile().refuses(variables)

    def transform(self, sample: ScoredSample) -> Transform:
        lowest, highest = float(sample.score.min()), float(sample.score.max())
        # A transform is constant beyond its knots, so they leave room for scores that are yet to come.
        room = highest - lowest or 1.0
        ends = np.array([0, 1] if 0 <= lowest <= highest <= 1 else [lowest - room, highest + room])
        rank = Quantile().ranks(sample, tail=True)
        knots = _finest(rank)
        grid = np.meshgrid(*knots.values(), indexing="ij")
        places = {name: axis.ravel() for name, axis in zip(knots, grid, strict=True)}
        low, high = np.full(grid[0].size, lowest), np.full(grid[0].size, highest)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = rank.apply(middle, places) > 1 - self.options.efficiency
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return Transform(knots, ends, ends - high.reshape(*grid[0].shape, 1))


def _finest(rank: Transform) -> dict[str, np.ndarray]:
    """The knots of all steps. A cut moves with each of them."""
    return {
        name: np.unique(np.concatenate([step.knots.get(name, []) for step in rank.steps]))
        for name in rank.steps[-1].knots
    }
