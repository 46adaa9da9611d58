"""The search for the best edges between categories, on histograms in slices of the score."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.transfer import quick_q0
from vhbb_decorr.templates.group_sample import effective_background, joint_significance


class Ladder:
    """One group's histograms, summed up to each candidate edge. Steps index those edges.

    `below` is (edges, processes, bins), and `position` that of each bin for a transfer function.
    """

    def __init__(self, group: Any, edges: np.ndarray, below: Histogram, position: np.ndarray) -> None:
        self.group, self.edges, self._below, self.position = group, edges, below, position

    def between(self, steps: list[int]) -> Histogram:
        return Histogram(*(np.diff(sums[steps], axis=0) for sums in self._below))

    def allows(self, steps: list[int], floor: float) -> bool:
        return bool(effective_background(self.between(steps)).min() >= floor)

    def start(self, count: int, floor: float) -> list[int]:
        """From the top down, categories that double in signal; failing that, the narrowest allowed."""
        top = len(self.edges) - 1
        for unit in (top / (2**count - 1), 0):
            steps = [top]
            for rank in range(count - 1):
                below = range(steps[0] - max(round(unit * 2**rank), 1), 0, -1)
                steps.insert(0, next((step for step in below if self.allows([step, steps[0]], floor)), 0))
            if self.allows([0, *steps], floor):
                return [0, *steps]
        available = effective_background(self.between([0, top]))[0]
        where = "" if self.group is None else f" of group {self.group}"
        raise InputError(
            f"The events{where} cannot be cut into {count} categories with enough background in "
            f"each: the folds that choose the edges hold {available:.0f} effective events and need "
            f"{floor:.0f} a category. Ask for fewer categories, lower categories.min_effective_background, "
            "or simulate more background."
        )


def climb(
    ladders: Mapping[Any, Ladder], count: int, floors: Mapping[Any, float], order: int | None
) -> dict[Any, list[int]]:
    """Move one edge at a time to its best place, until none moves."""

    def significance(steps: Mapping[Any, list[int]]) -> float:
        parts = {group: ladders[group].between(own).values for group, own in steps.items()}
        if order is None:
            return joint_significance([region for own in parts.values() for region in own])
        # What `pooled` adds comes from the inclusive spectrum, so the same edges are best for it.
        return sum(
            quick_q0(own[:, 0], own[:, 1:].sum(axis=1), ladders[g].position, order)
            for g, own in parts.items()
        )

    steps = {group: ladder.start(count, floors[group]) for group, ladder in ladders.items()}
    best, moved = significance(steps), True
    while moved:
        moved = False
        for group, ladder in ladders.items():
            for edge in range(count - 1, 0, -1):
                before, after = steps[group][:edge], steps[group][edge + 1 :]
                for step in range(before[-1] + 1, after[0]):
                    trial = {**steps, group: [*before, step, *after]}
                    if ladder.allows(trial[group], floors[group]) and (found := significance(trial)) > best:
                        steps, best, moved = trial, found, True
    return steps
