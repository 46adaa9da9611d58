"""The background a_c · f_i · t_c(m_i) that the categories of a group share, as samples of a pyhf workspace.

pyhf has no polynomial, so each Bernstein term is a sample with a `normfactor` as its coefficient. The free
spectrum is a `shapefactor` that the categories share. A `staterror` cannot be shared between channels, so
the pooled spectrum's MC error is a `histosys` for each bin.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.engine.asimov import ordered_names
from vhbb_decorr.engine.likelihood import Likelihood, Minimum, Spec, bare_workspace, modifier
from vhbb_decorr.engine.newton import RIDGE
from vhbb_decorr.statistics.bins import bin_index, supported_bins
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.transfer import bernstein, positions
from vhbb_decorr.templates.partition import stacked
from vhbb_decorr.templates.region_spectra import Spectrum

OWN_PARAMETERS = ("transfer_", "spectrum_", "mcstat_")
"""How the names of this background's parameters begin."""
_FLOOR = 1e-4
"""An empty cell counts as this share of what it should hold, which keeps the fitted rates positive."""
_PYHF_BOUND = 10.0


@dataclass(frozen=True)
class Panel:
    """One group's categories, the lowest first, in the mass bins that they share."""

    signal: np.ndarray
    """(categories, bins)."""
    kept: np.ndarray
    """(templates, categories, bins) of the backgrounds that keep their template."""
    background: Histogram
    """(categories, bins) of the backgrounds that are estimated."""
    position: np.ndarray
    """Of each bin, between 0 and 1."""

    @classmethod
    def of(cls, signal: np.ndarray, kept: np.ndarray, background: Histogram, edges: ArrayLike) -> "Panel":
        """Without negative cells, and with no category or bin that lacks background."""
        filled = (background.values > 0).any(axis=1)
        starts = supported_bins(background.values[filled])

        def merged(cells: np.ndarray) -> np.ndarray:
            return np.add.reduceat(cells[..., filled, :].clip(0), starts, axis=-1)

        position = positions(np.asarray(edges, dtype=float)[[*starts, -1]])
        return cls(merged(signal), merged(kept), Histogram(*map(merged, background)), position)

    @property
    def flat(self) -> np.ndarray:
        """The background if every category had the inclusive shape."""
        values = self.background.values
        return np.outer(values.sum(axis=1) / values.sum(), values.sum(axis=0))


def panel_of_events(
    category: np.ndarray, mass: np.ndarray, weights: np.ndarray, is_signal: np.ndarray, edges: ArrayLike
) -> Panel:
    """One group's events, in categories that count from 0."""
    shape = (int(category.max()) + 1, np.size(edges) - 1)
    cell = category.astype(np.intp) * shape[1] + bin_index(mass, edges)
    signal, background = (Histogram.of(cell, weights * side, shape) for side in (is_signal, ~is_signal))
    return Panel.of(signal.values, np.empty((0, *shape)), background, edges)


def panels_of_spectra(families: Sequence[Sequence[Spectrum]], kept: Collection[str]) -> list[Panel]:
    """A panel for each family that has background to estimate. The `kept` processes stay templates."""
    panels = []
    for spectra in families:
        processes, (values, variances) = spectra[0].processes, stacked(spectra)
        is_kept = np.array([name in kept for name in processes.names])
        estimated = Histogram(
            *(sums[~processes.is_signal & ~is_kept].sum(axis=0) for sums in (values, variances))
        )
        if (estimated.values > 0).any():
            panels.append(
                Panel.of(processes.signal(values), values[is_kept], estimated, spectra[0].region.binning)
            )
    return panels


@dataclass(frozen=True)
class SharedBackground:
    """One panel's background in the `channels` of its categories. With all factors at 1, it is `panel.flat`.

    With a `spectrum_order` it is that of the `pooled` model, and without one that of the `data` model.
    """

    panel: Panel
    channels: Sequence[str]
    order: int
    spectrum_order: int | None

    @property
    def spectrum(self) -> str:
        return f"spectrum_{self.channels[0]}"

    @property
    def polynomials(self) -> dict[str, np.ndarray]:
        """The terms of each polynomial, by how the names of its coefficients begin."""
        position = self.panel.position
        transfer = bernstein(position, max(min(self.order, len(position) - 2), 0))
        found = {f"transfer_{channel}": transfer for channel in self.channels[1:]}
        if self.spectrum_order is None:
            return found
        return {self.spectrum: bernstein(position, min(self.spectrum_order, len(position) - 1)), **found}

    @property
    def mc_errors(self) -> dict[str, float]:
        """The relative error of each bin of a simulated spectrum, by the name of its parameter."""
        values, variances = (sums.sum(axis=0) for sums in self.panel.background)
        errors = np.minimum(np.sqrt(variances) / values, 1) if self.spectrum_order is not None else ()
        return {f"mcstat_{self.channels[0]}_{index}": error for index, error in enumerate(errors)}

    def samples(self, name: str, spectrum: ArrayLike = 1.0) -> dict[str, list[Spec]]:
        """Each channel's samples. A free `spectrum` starts at these multiples of the panel's."""
        terms = {
            prefix: [(row, modifier(f"{prefix}_{index}", "normfactor")) for index, row in enumerate(basis)]
            for prefix, basis in self.polynomials.items()
        }
        shared = terms.get(self.spectrum) or [(np.asarray(spectrum), modifier(self.spectrum, "shapefactor"))]
        errors = self.mc_errors
        found: dict[str, list[Spec]] = {}
        for channel, flat in zip(self.channels, self.panel.flat, strict=True):
            factors = [shared, *filter(None, [terms.get(f"transfer_{channel}")])]
            found[channel] = []
            for index, chosen in enumerate(itertools.product(*factors)):
                values, modifiers = flat.copy(), [item for _, item in chosen]
                for shape, _ in chosen:
                    values *= shape
                changes = np.diag(values * list(errors.values())) if errors else ()
                modifiers += [shift(n, values, c) for n, c in zip(errors, changes, strict=True) if c.any()]
                label = f"{name}[{index}]" if index else name
                found[channel].append({"name": label, "data": values, "modifiers": modifiers})
        return found

    def settings(self, starts: Mapping[str, np.ndarray] | None = None, room: float = np.inf) -> list[Spec]:
        """The parameters' bounds, which leave `room` for so many times the `starts` of each polynomial."""
        found: list[Spec] = []
        for prefix, basis in self.polynomials.items():
            values = starts[prefix] if starts else np.ones(len(basis))
            highest = room * max(float(np.abs(values).max()), 1)
            for index, value in enumerate(values):
                # A polynomial that is positive may still have negative inner coefficients.
                lowest = -highest if 0 < index < len(values) - 1 else 0.0
                found.append({"name": f"{prefix}_{index}", "inits": [value], "bounds": [[lowest, highest]]})
        if room > _PYHF_BOUND and self.spectrum_order is None:
            found.append({"name": self.spectrum, "bounds": [[0.0, room]] * len(self.panel.position)})
        elif room > _PYHF_BOUND:
            found += [{"name": n, "bounds": [[min(-5, -1 / e), room / e]]} for n, e in self.mc_errors.items()]
        return found


def shift(name: str, values: np.ndarray, change: np.ndarray) -> Spec:
    """A parameter that adds so many times `change` to a sample."""
    return modifier(name, "histosys", {"hi_data": values + change, "lo_data": values - change})


class TransferModel:
    """The workspace of some panels with nothing else in it: μ of either sign, and a factor on each kept template.

    Counts are all panels' cells in one row, as `cells` makes them. The kept templates at the places `known`
    have no free factor.
    """

    def __init__(
        self,
        panels: Sequence[Panel],
        order: int,
        spectrum_order: int | None = None,
        known: Collection[int] = (),
    ) -> None:
        self.panels, self.order, self.spectrum_order = panels, order, spectrum_order
        self._templates = ["signal", *ordered_names(len(panels[0].kept), "kept")]
        self._shared = [
            SharedBackground(panel, ordered_names(len(panel.signal), group), order, spectrum_order)
            for panel, group in zip(panels, ordered_names(len(panels)), strict=True)
        ]
        channels: dict[str, list[Spec]] = {}
        for shared in self._shared:
            channels |= shared.samples("background")
            for name, template in zip(
                self._templates, [shared.panel.signal, *shared.panel.kept], strict=True
            ):
                for channel, values in zip(shared.channels, template, strict=True):
                    channels[channel].append(
                        {"name": name, "data": values, "modifiers": [modifier(name, "normfactor")]}
                    )
        settings: list[Spec] = [{"name": "signal", "inits": [0.0], "bounds": [[-np.inf, np.inf]]}]
        settings += [
            {"name": name, "bounds": [[0, np.inf]], "fixed": place in known}
            for place, name in enumerate(self._templates[1:])
        ]
        settings += [setting for shared in self._shared for setting in shared.settings()]
        self.likelihood = Likelihood.of(bare_workspace(channels, "signal", settings))
        self._floor = _FLOOR * cells([panel.flat for panel in panels])

    @property
    def simulated(self) -> np.ndarray:
        """All of the panels' background."""
        return cells([panel.background.values + panel.kept.sum(axis=0) for panel in self.panels])

    def fit(self, counts: np.ndarray, strength: float | None = None) -> Minimum:
        """With μ free or at `strength`."""
        held = {} if strength is None else {self.likelihood.poi: strength}
        return self.likelihood.minimum(self._data(counts), held=held)

    def asimov(self) -> np.ndarray:
        """The parameters of the Asimov data: μ = 1, and this model fitted to the estimated background."""
        likelihood = self.likelihood
        held = [*np.flatnonzero(likelihood.named(*self._templates)), *likelihood.constrained]
        point = likelihood.minimum(
            self._data(self.simulated), held={i: likelihood.start[i] for i in held}
        ).point
        return self.with_strength(point, 1.0)

    def with_strength(self, point: np.ndarray, strength: float) -> np.ndarray:
        return np.where(np.arange(len(point)) == self.likelihood.poi, strength, point)

    def significance(self) -> float:
        return float(np.sqrt(max(self.fit(self.expected(self.asimov()), 0.0).deviance, 0)))

    def expected(self, point: np.ndarray) -> np.ndarray:
        return self.likelihood.by_sample(point).sum(axis=0)

    def backgrounds(self, point: np.ndarray) -> list[np.ndarray]:
        """Each panel's estimated background."""
        is_estimated = ~np.isin(self.likelihood.samples, self._templates)
        return self.split(self.likelihood.by_sample(point)[is_estimated].sum(axis=0))

    def split(self, row: np.ndarray) -> list[np.ndarray]:
        """The inverse of `cells`."""
        parts = np.split(row, np.cumsum([panel.signal.size for panel in self.panels])[:-1])
        return [part.reshape(panel.signal.shape) for part, panel in zip(parts, self.panels, strict=True)]

    def response(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The fit's error on μ here, and how far an event more in each cell would move μ."""
        likelihood, rate = self.likelihood, self.expected(point)
        # The rates are linear in each parameter.
        steps = np.diag(~likelihood.fixed).astype(float)
        jacobian = np.array([self.expected(point + step) - rate for step in steps])
        weighted = jacobian / np.maximum(rate, self._floor)
        information = weighted @ jacobian.T
        information[likelihood.constrained, likelihood.constrained] += 1
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        scaled = information / np.outer(scale, scale) + RIDGE * np.eye(len(scale))
        row = np.linalg.solve(scaled, np.eye(len(scale))[likelihood.poi])
        if not 0 < row[likelihood.poi] < 1e-3 / RIDGE:  # the background can mimic the signal
            return np.nan, np.full(len(rate), np.nan)
        covariance = row / (scale * scale[likelihood.poi])
        return float(np.sqrt(covariance[likelihood.poi])), covariance @ weighted

    def exported(
        self, point: np.ndarray, families: Sequence[Sequence[str]], sample: str, excess: float
    ) -> tuple[dict[str, list[Spec]], list[Spec]]:
        """The samples and settings of the background at `point`, in channels with the names of `families`.

        The bounds leave room for data that are `excess` times as many.
        """
        samples: dict[str, list[Spec]] = {}
        settings, places = [], self.likelihood.parameters
        for shared, channels in zip(self._shared, families, strict=True):
            renamed = replace(shared, channels=channels)
            starts = {
                new: np.concatenate([point[places[f"{old}_{index}"]] for index in range(len(basis))])
                for (old, basis), new in zip(shared.polynomials.items(), renamed.polynomials, strict=True)
            }
            samples |= renamed.samples(
                sample, point[places[shared.spectrum]] if shared.spectrum in places else 1.0
            )
            settings += renamed.settings(starts, max(_PYHF_BOUND, 5 * excess))
        return samples, settings

    def _data(self, counts: np.ndarray) -> np.ndarray:
        return np.append(np.maximum(counts, self._floor), self.likelihood.centres)


def cells(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Each panel's (categories, bins) in one row."""
    return np.concatenate([part.ravel() for part in parts])
