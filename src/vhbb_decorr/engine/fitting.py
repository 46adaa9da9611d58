"""A workspace fitted to one data set, and all that follows from the minimum: errors, profiles and yields."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from vhbb_decorr.engine.likelihood import AUXILIARY, Likelihood, Minimum
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.results import Breakdown, GoodnessOfFit, Impact, Interval, Parameter, Scan

_FLAT = 1e-12
"""Eigenvalues of a curvature with a unit diagonal that are rounding."""
_INFLATION = 1e6
"""A variance that the other free factors raise so many times is not known; HESSE gives up there too."""
_SCAN_POINTS = 21


class Postfit(NamedTuple):
    """One channel. Arrays are (samples and then their total, bins and then their sum)."""

    samples: list[str]
    values: np.ndarray
    errors: np.ndarray
    data: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """The two fits of the discovery test. If the signal strength is fixed, they are the same."""

    likelihood: Likelihood
    data: np.ndarray
    best: Minimum
    without_signal: Minimum

    @classmethod
    def of(cls, likelihood: Likelihood, data: np.ndarray | None = None) -> "Fit":
        """By default to the Asimov data. Raises FitError unless both fits converge."""
        data = likelihood.expected(likelihood.nominal()) if data is None else data
        best = likelihood.minimum(data)
        if likelihood.fixed[likelihood.poi]:
            return cls(likelihood, data, best, best)
        null = likelihood.minimum(data, held={likelihood.poi: 0.0})
        if null.deviance < best.deviance - 1e-3:  # the free fit met a local minimum
            best = likelihood.minimum(data, null.point)
        return cls(likelihood, data, best, null)

    @property
    def significance(self) -> float:
        """√q₀. It does not go by way of a p-value, which underflows above 37σ."""
        rise = self.without_signal.deviance - self.best.deviance
        return float(np.sqrt(max(rise, 0))) if self.signal_strength > 0 else 0.0

    @property
    def poi_name(self) -> str:
        return self.likelihood.labels[self.likelihood.poi]

    @property
    def signal_strength(self) -> float:
        return float(self.best.point[self.likelihood.poi])

    @property
    def uncertainty(self) -> float | None:
        """Of the signal strength, from the curvature; None if that lies on its bound or is undetermined."""
        return self.error(self.likelihood.poi)

    @property
    def scale(self) -> float:
        """The uncertainty of the signal strength, or on a bound the expected one."""
        return self.uncertainty or float(Fit.of(self.likelihood).errors[self.likelihood.poi]) or 1.0

    def error(self, index: int) -> float | None:
        """A parameter's error; None if it is fixed, on a bound or undetermined."""
        return None if self._degeneracy[0][index] else float(self.errors[index]) or None

    @cached_property
    def covariance(self) -> np.ndarray:
        point = self.best.point
        return covariance(self.likelihood, self.data, point, floating(self.likelihood, self.data, point))

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> np.ndarray:
        products = np.outer(self.errors, self.errors)
        return np.divide(self.covariance, products, out=np.zeros_like(products), where=products > 0)

    @property
    def undetermined(self) -> list[str]:
        """The free factors whose effect the others can reproduce."""
        return self.labels(self._degeneracy[0])

    @property
    def is_determined(self) -> bool:
        """Whether the signal strength is."""
        return not self._degeneracy[0][self.likelihood.poi]

    @property
    def degrees_of_freedom(self) -> int:
        return self.likelihood.bins - self._degeneracy[1]

    @cached_property
    def _degeneracy(self) -> tuple[np.ndarray, int]:
        """Which parameters the others can stand in for, and how many unconstrained directions the data fix."""
        free = ~self.likelihood.fixed
        free[self.likelihood.constrained] = False
        curvature = self.likelihood.derivatives(self.best.point, self.data)[1]
        _, values, vectors = _modes(curvature[np.ix_(free, free)])
        undetermined = np.zeros(len(free), bool)
        undetermined[free] = (vectors**2 / values.clip(_FLAT / 100)).sum(axis=1) > _INFLATION
        return undetermined, int(np.count_nonzero(values > _FLAT))

    @property
    def mc_statistical(self) -> np.ndarray:
        """Which parameters stand for the simulation's statistical error in a bin."""
        labels = self.likelihood.labels
        return self.likelihood.of_kind("staterror") | [label.startswith("mcstat_") for label in labels]

    @property
    def systematic(self) -> np.ndarray:
        """Which parameters are systematics, with a constraint of 0 ± 1."""
        return self.likelihood.of_kind("normsys", "histosys") & ~self.mc_statistical

    @property
    def on_bound(self) -> list[str]:
        """The free parameters that ended on a bound."""
        ended = (self.best.point[:, None] == self.likelihood.bounds).any(axis=1)
        return self.labels(ended & ~self.likelihood.fixed)

    def labels(self, chosen: np.ndarray) -> list[str]:
        return [self.likelihood.labels[index] for index in np.flatnonzero(chosen)]

    def profile(self, index: int, value: float) -> Minimum:
        """The fit with one parameter held at a value."""
        likelihood, best = self.likelihood, self.best.point
        # The parabola's valley is a start from which one or two steps find the profile.
        valley = self.covariance[index] / (self.covariance[index, index] or 1)
        for start in (best + valley * (value - best[index]), best):
            found = likelihood.minima(self.data[None], start, {index: value})
            if np.isfinite(found.deviance[0]):
                return Minimum(found.point[0], float(found.deviance[0]))
        return likelihood.minimum(self.data, held={index: value})


def floating(likelihood: Likelihood, data: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The parameters that have an error at a minimum: they act, and are neither fixed nor held by a bound."""
    (gradient, curvature), (low, high) = likelihood.derivatives(point, data), likelihood.bounds.T
    held = ((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0))
    return ~(likelihood.fixed | held | (np.diag(curvature) == 0))


def covariance(likelihood: Likelihood, data: np.ndarray, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Of all parameters, with zeros for those that are not `free`.

    HESSE would add to a nearly singular matrix's diagonal, which shrinks every error. Here flat directions are
    left out, so the result holds for all that does not depend on them, such as total yields.
    """
    chosen = np.ix_(free, free)
    scale, values, vectors = _modes(likelihood.derivatives(point, data)[1][chosen])
    basis = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT]) / scale[:, None]
    exact = basis.T @ likelihood.derivatives(point, data, exact=True)[1][chosen] @ basis
    # Empty bins have no curvature of their own. Where they alone fix a direction, the expected one serves.
    if np.linalg.eigvalsh(exact).min(initial=1) < 1e-6:
        exact = np.eye(len(exact))
    whole = np.zeros((len(point), len(point)))
    whole[chosen] = 2 * basis @ np.linalg.solve(exact, basis.T)
    return whole


def _modes(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = np.sqrt(np.where(np.diag(curvature) > 0, np.diag(curvature), 1))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return scale, values, vectors


def minos(fit: Fit, index: int) -> Interval:
    centre, width = fit.best.point[index], fit.errors[index]

    @functools.cache
    def excess(shift: float) -> float:
        if not shift:
            return -1.0
        try:
            return float(np.sqrt(max(fit.profile(index, centre + shift).deviance - fit.best.deviance, 0)) - 1)
        except FitError:
            if np.isfinite(fit.likelihood.deviance(_moved(fit.best.point, index, shift), fit.data)):
                raise
            return 10.0  # so far out, a bin with events has no rate

    found, at_bound = {}, []
    for side, room in zip(("down", "up"), fit.likelihood.bounds[index] - centre, strict=True):
        inner, outer = 0.0, np.sign(room) * min(abs(room), 1.1 * width or 1e-3 * abs(room))
        while excess(outer) < 0 and outer != room:
            inner, outer = outer, np.sign(room) * min(abs(room), 2 * abs(outer))
        at_bound += [side] * bool(excess(outer) < 0)
        found[side] = room if excess(outer) < 0 else brentq(excess, inner, outer, rtol=2e-4)
    return Interval.model_validate(found | {"at_bound": at_bound})


def _moved(point: np.ndarray, index: int | np.integer, shift: float) -> np.ndarray:
    return point + shift * (np.arange(len(point)) == index)


def breakdown(fit: Fit) -> Breakdown | None:
    """The systematics are held at their best values, and then the MC-statistical parameters too.

    What is left is `statistics`, which so includes the free normalisations.
    """
    if (total := fit.uncertainty) is None:
        return None
    free, poi, variances = fit.errors > 0, fit.likelihood.poi, [total**2]
    for group in (fit.systematic, fit.mc_statistical):
        changes, free = (free & group).any(), free & ~group
        left = covariance(fit.likelihood, fit.data, fit.best.point, free)[poi, poi] if changes else np.inf
        variances.append(min(left, variances[-1]))
    systematics, simulation, statistics = np.sqrt(np.abs(np.diff([*variances, 0])))
    return Breakdown(statistics=statistics, mc_statistics=simulation, systematics=systematics, total=total)


def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """The likelihood ratio to the saturated model, taken to follow χ². No p without degrees of freedom."""
    deviance, count = max(fit.best.deviance, 0), fit.degrees_of_freedom
    p_value = chdtrc(count, deviance) if count > 0 else None
    return GoodnessOfFit(p_value=p_value, deviance=deviance, degrees_of_freedom=count)


def parameters(fit: Fit, with_minos: bool = False) -> dict[str, Parameter]:
    """MINOS errors are for those that have an error and no single bin."""
    whole, found = ~(fit.mc_statistical | fit.likelihood.of_kind("shapefactor")), {}
    for index, name in enumerate(fit.likelihood.labels):
        found[name] = Parameter(value=fit.best.point[index], uncertainty=fit.error(index))
        if with_minos and whole[index] and fit.error(index):
            found[name] = found[name].but(minos=minos(fit, index))
    return found


def impacts(fit: Fit) -> list[Impact]:
    """As cabinetry's ranking, in the order of the parameters. A parameter moves no further than its bound."""
    likelihood, before = fit.likelihood, np.zeros(len(fit.errors))
    before[likelihood.constrained] = likelihood.widths * ~likelihood.fixed[likelihood.constrained]

    def impact(index: int, shift: float) -> float:
        value = np.clip(fit.best.point[index] + shift, *likelihood.bounds[index])
        return fit.profile(index, value).point[likelihood.poi] - fit.signal_strength if shift else 0.0

    return [
        Impact(
            name=name,
            prefit_up=impact(index, before[index]),
            prefit_down=impact(index, -before[index]),
            postfit_up=impact(index, after),
            postfit_down=impact(index, -after),
        )
        for index, (name, after) in enumerate(zip(likelihood.labels, fit.errors, strict=True))
        if index != likelihood.poi
    ]


def scan(fit: Fit) -> Scan:
    """The profile likelihood within 2.5 standard deviations of the best signal strength."""
    poi = fit.likelihood.poi
    low, high = np.clip(fit.signal_strength + fit.scale * np.array([-2.5, 2.5]), *fit.likelihood.bounds[poi])
    strengths = np.linspace(low, high, _SCAN_POINTS).tolist()
    rises = [fit.profile(poi, strength).deviance - fit.best.deviance for strength in strengths]
    return Scan(signal_strength=strengths, twice_delta_nll=rises)


def postfit(fit: Fit) -> dict[str, Postfit]:
    """Each channel's prediction, with the covariance of all parameters carried through."""
    likelihood, best = fit.likelihood, fit.best.point
    wholes = [_whole(name, likelihood.samples) for name in likelihood.samples]
    samples = sorted(set(wholes))
    joining = np.array([*([whole == name for whole in wholes] for name in samples), [True] * len(wholes)])
    free, central = np.flatnonzero(fit.errors > 0), joining @ likelihood.by_sample(best)
    moved = [joining @ likelihood.by_sample(_moved(best, index, 1e-5 * fit.errors[index])) for index in free]
    shifts = 1e5 * (np.reshape(moved, (-1, *central.shape)) - central)
    correlation, channels = fit.correlation[np.ix_(free, free)], {}
    for name, bins in likelihood.channels.items():
        if name.startswith(AUXILIARY):
            continue
        values, changes = (_with_sum(part[..., bins]) for part in (central, shifts))
        variances = (np.tensordot(correlation, changes, 1) * changes).sum(axis=0)
        channels[name] = Postfit(samples, values, np.sqrt(variances.clip(0)), fit.data[bins])
    return channels


def _whole(sample: str, samples: list[str]) -> str:
    """A background from data is written as several samples, which are the terms of one."""
    return "background" if sample == "closure" and "background" in samples else sample.partition("[")[0]


def _with_sum(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)
