"""The background a_c · f_i · t_c(m_i) that the categories of a group share, as samples of a pyhf workspace.

pyhf has no polynomial, so each Bernstein term is a sample with a `normfactor` as its coefficient. A free
spectrum is a `shapefactor` that the categories share. A `staterror` cannot be shared between channels, so a
simulated spectrum is such a `shapefactor` too, which a further channel ties to the simulation's effective events.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.config.background_settings import SMOOTH, BackgroundSettings
from vhbb_decorr.engine.asimov import ordered_names
from vhbb_decorr.engine.likelihood import AUXILIARY, Likelihood, Minimum, Spec, bare_workspace, modifier
from vhbb_decorr.engine.newton import RIDGE
from vhbb_decorr.statistics.bins import bin_index, effective_events, supported_bins
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.curves import smooth_curve
from vhbb_decorr.statistics.transfer import bernstein, positions
from vhbb_decorr.templates.partition import stacked
from vhbb_decorr.templates.region_spectra import Spectrum

OWN_PARAMETERS = ("transfer_", "spectrum_", "mcstat_")
"""How the names of this background's parameters begin."""
_SELDOM_EMPTY = 3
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
    polynomial: np.ndarray | None = None
    """(terms, bins) of the free polynomial on the spectrum. Without one, each bin of the spectrum is free."""
    curve: np.ndarray | None = None
    """The spectrum under that polynomial. Without one, it is that of `background`, with its errors."""

    @classmethod
    def of(
        cls, signal: np.ndarray, kept: np.ndarray, background: Histogram, edges: ArrayLike, merge: bool = True
    ) -> "Panel":
        """Without negative cells or empty categories. With `merge`, each bin has background.

        A category with signal alone is the best evidence for or against it, so it stays, with half an event.
        """
        has_background = background.values.max(axis=1) > 0
        filled = has_background | (signal > 0).any(axis=1)
        starts = supported_bins(background.values) if merge else np.arange(signal.shape[1])

        def merged(cells: np.ndarray) -> np.ndarray:
            return np.add.reduceat(cells[..., filled, :].clip(0), starts, axis=-1)

        values, variances = map(merged, background)
        weight = variances.sum() / values.sum()
        values[~has_background[filled]] = weight * values.sum(axis=0) / values.sum() / 2
        variances[~has_background[filled]] += weight * values[~has_background[filled]]
        position = positions(np.asarray(edges, dtype=float)[[*starts, -1]])
        return cls(merged(signal), merged(kept), Histogram(values, variances), position)

    @property
    def flat(self) -> np.ndarray:
        """The background if every category had the common spectrum."""
        values = self.background.values
        return np.outer(
            values.sum(axis=1) / values.sum(), values.sum(axis=0) if self.curve is None else self.curve
        )

    @property
    def simulated_events(self) -> np.ndarray | None:
        """The effective events in each bin, if the spectrum is the simulation's. They are at least one."""
        if self.polynomial is None or self.curve is not None:
            return None
        return effective_events(*(sums.sum(axis=0) for sums in self.background)).clip(1, 1e12)


def shaped(
    signal: np.ndarray,
    kept: np.ndarray,
    background: Histogram,
    edges: ArrayLike,
    settings: BackgroundSettings,
) -> Panel:
    """The panel of a simulated background, with the spectrum that `settings` ask for."""
    panel = Panel.of(signal, kept, background, edges, merge=settings.background != SMOOTH)
    if settings.background == "pooled":
        order = min(settings.spectrum_order, len(panel.position) - 1)
        return replace(panel, polynomial=bernstein(panel.position, order))
    if settings.background == SMOOTH:
        values, variances = (sums.sum(axis=0) for sums in panel.background)
        scale = min(values.sum() / variances.sum(), 1)  # the noise of a thin sample asks for no order
        edges = np.asarray(edges, float)
        curve = smooth_curve(
            scale * values, edges, panel.signal.sum(axis=0), 0 * values, settings.smooth_order
        )
        return replace(panel, polynomial=curve.basis, curve=curve.values / scale)
    return panel


def panel_of_events(
    category: np.ndarray, mass: np.ndarray, weights: np.ndarray, is_signal: np.ndarray, edges: ArrayLike
) -> Panel:
    """One group's events, in categories that count from 0."""
    shape = (int(category.max()) + 1, np.size(edges) - 1)
    cell = category.astype(np.intp) * shape[1] + bin_index(mass, edges)
    signal, background = (Histogram.of(cell, weights * side, shape) for side in (is_signal, ~is_signal))
    return Panel.of(signal.values, np.empty((0, *shape)), background, edges)


def sorted_templates(
    spectra: Sequence[Spectrum], kept: Collection[str]
) -> tuple[np.ndarray, np.ndarray, Histogram]:
    """A family's signal, its `kept` backgrounds, and the sum of the others."""
    processes, (values, variances) = spectra[0].processes, stacked(spectra)
    is_kept = np.array([name in kept for name in processes.names])
    estimated = Histogram(
        *(sums[~processes.is_signal & ~is_kept].sum(axis=0) for sums in (values, variances))
    )
    return processes.signal(values), values[is_kept], estimated


def panels_of_spectra(families: Sequence[Sequence[Spectrum]], settings: BackgroundSettings) -> list[Panel]:
    """A panel for each family that has simulated background to estimate."""
    parts = [
        (*sorted_templates(family, settings.keep_templates), family[0].region.binning) for family in families
    ]
    return [shaped(*part, settings) for part in parts if (part[2].values > 0).any()]


@dataclass(frozen=True)
class SharedBackground:
    """One panel's background in the `channels` of its categories. With all factors at 1, it is `panel.flat`."""

    panel: Panel
    channels: Sequence[str]
    order: int

    @property
    def spectrum(self) -> str:
        return f"spectrum_{self.channels[0]}"

    @property
    def bins(self) -> str | None:
        """The name of the factor in each bin, if there is one."""
        if self.panel.polynomial is None:
            return self.spectrum
        return None if self.panel.simulated_events is None else f"mcstat_{self.channels[0]}"

    @property
    def auxiliary(self) -> dict[str, np.ndarray]:
        """The counts of the channel that holds the simulation's events, if there is one."""
        events = self.panel.simulated_events
        return {} if events is None else {f"{AUXILIARY}{self.channels[0]}": events}

    @property
    def polynomials(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By how the names of its coefficients begin: each polynomial's terms, and the yields that it scales."""
        panel, flat = self.panel, self.panel.flat
        transfer = bernstein(panel.position, max(min(self.order, len(panel.position) - 2), 0))
        found = {
            f"transfer_{name}": (transfer, row) for name, row in zip(self.channels[1:], flat[1:], strict=True)
        }
        return (
            found
            if panel.polynomial is None
            else {self.spectrum: (panel.polynomial, flat.sum(axis=0)), **found}
        )

    def samples(self, name: str, spectrum: ArrayLike = 1.0) -> dict[str, list[Spec]]:
        """Each channel's samples. A free `spectrum` starts at these multiples of the panel's."""
        terms = {
            prefix: [(row, modifier(f"{prefix}_{index}", "normfactor")) for index, row in enumerate(basis)]
            for prefix, (basis, _) in self.polynomials.items()
        }
        per_bin = [modifier(self.bins, "shapefactor")] if self.bins else []
        found = {
            c: [{"name": name, "data": events, "modifiers": per_bin}] for c, events in self.auxiliary.items()
        }
        for channel, flat in zip(self.channels, self.panel.flat * spectrum, strict=True):
            factors = filter(None, [terms.get(self.spectrum), terms.get(f"transfer_{channel}")])
            found[channel] = [
                {
                    "name": f"{name}[{index}]" if index else name,
                    "data": math.prod((shape for shape, _ in chosen), start=flat),
                    "modifiers": [*per_bin, *(item for _, item in chosen)],
                }
                for index, chosen in enumerate(itertools.product(*factors))
            ]
        return found

    def settings(self, starts: Mapping[str, np.ndarray] | None = None, room: float = np.inf) -> list[Spec]:
        """The parameters' bounds, which leave `room` for so many times the `starts` of each polynomial."""
        found: list[Spec] = []
        for prefix, (basis, yields) in self.polynomials.items():
            values = starts[prefix] if starts else np.ones(len(basis))
            # A polynomial that is positive may have large and negative inner coefficients. But where a bin can be
            # empty, nothing else would keep its rate above zero.
            reach = 1 if self.panel.curve is None else 2 ** (len(basis) - 1)
            highest = room * reach * max(float(np.abs(values).max()), 1)
            is_signed = basis[:, yields < _SELDOM_EMPTY].max(axis=1, initial=0) < 0.05
            for index, value in enumerate(values):
                lowest = -highest if 0 < index < len(values) - 1 and is_signed[index] else 0.0
                found.append({"name": f"{prefix}_{index}", "inits": [value], "bounds": [[lowest, highest]]})
        if self.bins and room > _PYHF_BOUND:
            found.append({"name": self.bins, "bounds": [[0.0, room]] * len(self.panel.position)})
        return found


def shift(name: str, values: np.ndarray, change: np.ndarray) -> Spec:
    """A parameter that adds so many times `change` to a sample."""
    return modifier(name, "histosys", {"hi_data": values + change, "lo_data": values - change})


class TransferModel:
    """The workspace of some panels with nothing else in it: μ of either sign, and a factor on each kept template.

    Counts are all panels' cells in one row, as `cells` makes them. The kept templates at the places `known`
    have no free factor.
    """

    def __init__(self, panels: Sequence[Panel], order: int, known: Collection[int] = ()) -> None:
        self.panels, self.order = panels, order
        self._templates = ["signal", *ordered_names(len(panels[0].kept), "kept")]
        self._shared = [
            SharedBackground(panel, ordered_names(len(panel.signal), group), order)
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
        noise = [str(shared.bins) for shared in self._shared if shared.auxiliary]
        held = np.flatnonzero(likelihood.named(*self._templates, *noise)).tolist()
        point = likelihood.minimum(
            self._data(self.simulated), held={i: likelihood.start[i] for i in held}
        ).point
        return likelihood.with_strength(point, 1.0)

    def significance(self) -> float:
        return float(np.sqrt(max(self.fit(self.expected(self.asimov()), 0.0).deviance, 0)))

    def expected(self, point: np.ndarray) -> np.ndarray:
        return self.likelihood.expected(point)[: len(self._floor)]

    def backgrounds(self, point: np.ndarray) -> list[np.ndarray]:
        """Each panel's estimated background."""
        is_estimated = ~np.isin(self.likelihood.samples, self._templates)
        return self.split(self.likelihood.by_sample(point)[is_estimated, : len(self._floor)].sum(axis=0))

    def split(self, row: np.ndarray) -> list[np.ndarray]:
        """The inverse of `cells`."""
        parts = np.split(row, np.cumsum([panel.signal.size for panel in self.panels])[:-1])
        return [part.reshape(panel.signal.shape) for part, panel in zip(parts, self.panels, strict=True)]

    def response(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The fit's error on μ here, and how far an event more in each cell would move μ."""
        likelihood, rate = self.likelihood, self.likelihood.expected(point)
        # The rates are linear in each parameter.
        steps = np.diag(~likelihood.fixed).astype(float)
        jacobian = np.array([likelihood.expected(point + step) - rate for step in steps])
        weighted = jacobian / self._data(rate[: len(self._floor)])
        information = weighted @ jacobian.T
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        scaled = information / np.outer(scale, scale) + RIDGE * np.eye(len(scale))
        row = np.linalg.solve(scaled, np.eye(len(scale))[likelihood.poi])
        if not 0 < row[likelihood.poi] < 1e-3 / RIDGE:  # the background can mimic the signal
            return np.nan, np.full(len(self._floor), np.nan)
        covariance = row / (scale * scale[likelihood.poi])
        return float(np.sqrt(covariance[likelihood.poi])), covariance @ weighted[:, : len(self._floor)]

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
                for (old, (basis, _)), new in zip(
                    shared.polynomials.items(), renamed.polynomials, strict=True
                )
            }
            samples |= renamed.samples(
                sample, point[places[shared.spectrum]] if shared.spectrum in places else 1.0
            )
            settings += renamed.settings(starts, max(_PYHF_BOUND, 5 * excess))
        return samples, settings

    def _data(self, counts: np.ndarray) -> np.ndarray:
        simulated = [events for shared in self._shared for events in shared.auxiliary.values()]
        return np.concatenate([np.maximum(counts, self._floor), *simulated])


def cells(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Each panel's (categories, bins) in one row."""
    return np.concatenate([part.ravel() for part in parts])
