"""Planing, from Chang, Cohen and Ostdiek, arXiv:1709.10106."""

import numpy as np
from pydantic import Field

from vhbb_decorr import Method, Sample, Settings

_EVENTS_IN_A_CELL = 50
_MAX_CELLS = 64


class Planing(Method):
    """Train on events that are reweighted to one mass spectrum for both classes (arXiv:1709.10106).

    The bins hold equal shares of signal plus background, taken at equal totals, and each class is made flat
    over them. The mass alone then says nothing about the class, but the score can still depend on it.
    """

    min_flatness = None

    class Options(Settings):
        bins: int | None = Field(
            None, ge=2, description="Bins of each continuous variable; null chooses by the sample's size."
        )

    def reweight(self, sample: Sample) -> np.ndarray:
        cell = self._cells(sample)
        sides = sample.is_signal, ~sample.is_signal
        contents = np.array([np.bincount(cell, sample.weight * side) for side in sides])
        sizes = np.array([np.bincount(cell, np.abs(sample.weight) * side) for side in sides])
        # A cell with one class would give the class away, and one whose weights cancel would swamp the rest.
        shared = (contents > 0.1 * sizes).all(axis=0)
        if not shared.any():
            raise ValueError("signal and background have no bin of the protected variables in common")
        flat = contents.sum(axis=1, keepdims=True) / shared.sum()
        factors = np.divide(flat, contents, out=np.zeros_like(contents), where=shared)
        return sample.weight * np.where(sample.is_signal, *factors[:, cell])

    def _cells(self, sample: Sample) -> np.ndarray:
        size = np.abs(sample.weight)
        sides = size[sample.is_signal], size[~sample.is_signal]
        balanced = size / np.where(sample.is_signal, *(side.sum() for side in sides))
        effective = min(side.sum() ** 2 / (side @ side) for side in sides)
        continuous = sum(not variable.levels for variable in sample.variables)
        cells = min(effective / _EVENTS_IN_A_CELL, _MAX_CELLS)
        bins = self.options.bins or max(round(cells ** (1 / max(continuous, 1))), 2)
        places = []
        for variable in sample.variables:
            values = sample.protected[variable.name]
            edges = variable.levels or np.quantile(
                values, np.arange(1, bins) / bins, weights=balanced, method="inverted_cdf"
            )
            places.append(np.searchsorted(edges, values))
        return np.unique(places, axis=1, return_inverse=True)[1].ravel()
