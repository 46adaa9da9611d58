"""The background a_c · f_i · t_c(m_i) on plain arrays: the fast twin of the `data` and `pooled` workspaces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from vhbb_decorr.fit.newton import RIDGE, minimise
from vhbb_decorr.statistics.bins import supported_bins
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.transfer import bernstein, positions

_FLOOR = 1e-4
"""An empty cell counts as this share of what it should hold, which keeps the fitted rates positive."""


@dataclass(frozen=True)
class Panel:
    """One group's categories, the lowest first, in the mass bins that they share."""

    templates: np.ndarray
    """(templates, categories, bins): the signal, then the backgrounds that keep their template."""
    background: Histogram
    """(categories, bins) of the backgrounds that are estimated."""
    position: np.ndarray
    """Of each bin, between 0 and 1."""

    @classmethod
    def of(cls, templates: ArrayLike, background: Histogram, edges: ArrayLike) -> "Panel":
        """Without negative cells, and with no category or bin that lacks background."""
        filled = (background.values > 0).any(axis=1)
        starts = supported_bins(background.values[filled])

        def merged(cells: np.ndarray) -> np.ndarray:
            return np.add.reduceat(cells[..., filled, :].clip(0), starts, axis=-1)

        return cls(
            merged(np.asarray(templates, dtype=float)),
            Histogram(*map(merged, background)),
            positions(np.asarray(edges, dtype=float)[[*starts, -1]]),
        )

    @property
    def flat(self) -> np.ndarray:
        """The background if every category had the inclusive shape."""
        values = self.background.values
        return np.outer(values.sum(axis=1) / values.sum(), values.sum(axis=0))


class Terms:
    """One panel's part of the model. Its parameters are all 1 (or 0, if constrained) for `panel.flat`."""

    def __init__(self, panel: Panel, order: int, spectrum_order: int | None, first: int, cell: int) -> None:
        self.flat, position = panel.flat, panel.position
        categories, bins = self.flat.shape
        self.transfer_basis = bernstein(position, max(min(order, bins - 2), 0))
        pooled = spectrum_order is not None
        self.spectrum_basis = (
            bernstein(position, min(spectrum_order or 0, bins - 1)) if pooled else np.eye(bins)
        )
        values, variances = (sums.sum(axis=0) for sums in panel.background)
        self.mc_error = np.minimum(np.sqrt(variances) / values, 1)
        sizes = [(categories - 1) * len(self.transfer_basis), len(self.spectrum_basis), bins * pooled]
        self.end = first + sum(sizes)
        transfer, self.spectrum, self.pulls = np.split(np.arange(first, self.end), np.cumsum(sizes)[:-1])
        self.transfer = transfer.reshape(categories - 1, len(self.transfer_basis))
        self.cells = np.arange(cell, cell + self.flat.size).reshape(self.flat.shape)

    def factors(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t (categories, bins), and the two factors of f (bins): the free one and the simulation's noise."""
        transfer = np.ones_like(self.flat)
        transfer[1:] = parameters[self.transfer] @ self.transfer_basis
        noise = 1 + self.mc_error * (parameters[self.pulls] if len(self.pulls) else 0)
        return transfer, parameters[self.spectrum] @ self.spectrum_basis, noise

    def background(self, parameters: np.ndarray) -> np.ndarray:
        transfer, spectrum, noise = self.factors(parameters)
        return self.flat * transfer * spectrum * noise


class TransferModel:
    """The fit of several panels. Parameter 0 is μ, of either sign; the other templates' factors follow.

    With a `spectrum_order` it is the `pooled` model, and without one the `data` model. Data are all panels'
    cells in one row, as `cells` makes them. The templates at the places `known` have no free factor.
    """

    def __init__(
        self,
        panels: Sequence[Panel],
        order: int,
        spectrum_order: int | None = None,
        known: Sequence[int] = (),
    ) -> None:
        self.panels, self.order, self.spectrum_order = panels, order, spectrum_order
        self._known = list(known)
        self.templates = np.concatenate([p.templates.reshape(len(p.templates), -1) for p in panels], axis=1)
        self.terms: list[Terms] = []
        size, cell = len(self.templates), 0
        for panel in panels:
            self.terms.append(Terms(panel, order, spectrum_order, size, cell))
            size, cell = self.terms[-1].end, cell + panel.background.values.size
        self.pulls = np.concatenate([terms.pulls for terms in self.terms])
        self.start = np.ones(size)
        self.start[[0, *self.pulls]] = 0
        self.bounds = np.tile([0, np.inf], (size, 1))
        # A polynomial that is positive may still have negative inner coefficients.
        for terms in self.terms:
            inner = terms.spectrum[1 : -1 if len(terms.pulls) else 0]
            self.bounds[[0, *terms.pulls, *terms.transfer[:, 1:-1].ravel(), *inner], 0] = -np.inf
        self._floor = _FLOOR * cells([terms.flat for terms in self.terms])

    @property
    def simulated(self) -> np.ndarray:
        """All of the panels' background."""
        return cells([panel.background.values for panel in self.panels]) + self.templates[1:].sum(axis=0)

    def fit(self, data: np.ndarray, strength: float | None = None) -> np.ndarray:
        """The best parameters, with μ free or at `strength`."""
        start, fixed = self.start.copy(), np.zeros(len(self.start), bool)
        start[0], fixed[0], fixed[self._known] = strength or 0, strength is not None, True
        return minimise(self, np.maximum(data, self._floor), start, self.bounds, fixed)

    def asimov(self) -> np.ndarray:
        """The parameters of the Asimov data: μ = 1, and this model fitted to the estimated background."""
        start, fixed = self.start.copy(), np.arange(len(self.start)) < len(self.templates)
        fixed[self.pulls] = True
        parameters = minimise(self, np.maximum(self.simulated, self._floor), start, self.bounds, fixed)
        parameters[0] = 1
        return parameters

    def significance(self) -> float:
        data = self.expected(self.asimov())
        return float(np.sqrt(max(self.deviance(self.fit(data, 0.0), data), 0)))

    def response(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The fit's error on μ here, and how far an event more in each cell would move μ."""
        rate, jacobian = self.expected(parameters), self._jacobian(parameters)
        weighted = jacobian / np.maximum(rate, self._floor)
        information = weighted @ jacobian.T
        information[self.pulls, self.pulls] += 1
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        scaled = information / np.outer(scale, scale) + RIDGE * np.eye(len(scale))
        row = np.linalg.solve(scaled, np.eye(len(scale))[0])
        if not 0 < row[0] < 1e-3 / RIDGE:  # the background can mimic the signal
            return np.nan, np.full(len(rate), np.nan)
        covariance = row / (scale * scale[0])
        return float(np.sqrt(covariance[0])), covariance @ weighted

    def expected(self, parameters: np.ndarray) -> np.ndarray:
        estimated = cells([terms.background(parameters) for terms in self.terms])
        return parameters[: len(self.templates)] @ self.templates + estimated

    def deviance(self, parameters: np.ndarray, data: np.ndarray) -> float:
        rate, pulls = self.expected(parameters), parameters[self.pulls]
        if not (rate > 0).all():
            return np.inf
        return float(2 * np.sum(xlogy(data, data / rate) - data + rate) + pulls @ pulls)

    def derivatives(
        self, parameters: np.ndarray, data: np.ndarray, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The deviance's gradient and curvature. `exact` adds the terms that t and f share."""
        rate, jacobian = self.expected(parameters), self._jacobian(parameters)
        residual = 1 - data / rate
        gradient, curvature = jacobian @ residual, (jacobian * (data / rate**2)) @ jacobian.T
        for terms in self.terms if exact else ():
            for rows, cell, flat in self._upper(terms):
                change = flat * terms.factors(parameters)[2] * residual[cell]
                shared = (terms.transfer_basis * change) @ terms.spectrum_basis.T
                curvature[np.ix_(rows, terms.spectrum)] += shared
                curvature[np.ix_(terms.spectrum, rows)] += shared.T
        gradient[self.pulls] += parameters[self.pulls]
        curvature[self.pulls, self.pulls] += 1
        return 2 * gradient, 2 * curvature

    @staticmethod
    def _upper(terms: Terms) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return zip(terms.transfer, terms.cells[1:], terms.flat[1:], strict=True)

    def _jacobian(self, parameters: np.ndarray) -> np.ndarray:
        jacobian = np.zeros((len(parameters), self.templates.shape[1]))
        jacobian[: len(self.templates)] = self.templates
        jacobian[self._known] = 0
        for terms in self.terms:
            transfer, spectrum, noise = terms.factors(parameters)
            for rows, cell, flat in self._upper(terms):
                jacobian[rows[:, None], cell] = terms.transfer_basis * flat * spectrum * noise
            shaped = terms.flat * transfer
            jacobian[terms.spectrum[:, None, None], terms.cells] = (
                terms.spectrum_basis[:, None] * shaped * noise
            )
            if len(terms.pulls):
                jacobian[terms.pulls, terms.cells] = shaped * spectrum * terms.mc_error
        return jacobian


def cells(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Each panel's (categories, bins) in one row."""
    return np.concatenate([part.ravel() for part in parts])
