"""What an export starts from: a pyhf workspace with the data that may leave, and its entry of results.json."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vhbb_decorr.engine.fitting import Fit, covariance, floating
from vhbb_decorr.engine.likelihood import Likelihood, Spec, observations
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.results import MC_STATISTICS, STATISTICAL, SYSTEMATICS, Result

NUISANCES = ("normsys", "histosys")


class Parameter(NamedTuple):
    """One number of the model. `width` is that of its Gaussian constraint, or None if it has none."""

    start: float
    low: float
    high: float
    fixed: bool
    width: float | None


class Difference(NamedTuple):
    """A convention of the other program that is not ours, and by how much it moves the figures."""

    cause: str
    significance: float
    signal_strength: float

    def __str__(self) -> str:
        return (
            f"{self.cause} That moves the significance by {self.significance:+.4f}σ "
            f"and the signal strength by {self.signal_strength:+.4f}."
        )


class Written(NamedTuple):
    """What a format's writer reports: how to use its files, the names in them, and where it is not exact."""

    usage: str
    names: Mapping[str, Mapping[str, str]]
    differences: list[Difference]


@dataclass(frozen=True, eq=False)
class StoredFit:
    """One workspace. Unless `is_observed`, its observations are never read, and Asimov data replace them."""

    name: str
    stored: Spec
    entry: Result
    axes: Mapping[str, tuple[str, list[float]]] = field(default_factory=dict)
    """The variable and the bin edges of each region, for tables."""

    @property
    def is_observed(self) -> bool:
        return self.entry.observed is not None and not self.entry.blinded

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood.of(self.stored)

    @cached_property
    def counts(self) -> dict[str, np.ndarray]:
        """The data of each channel."""
        if self.is_observed:
            return {name: np.array(counts, float) for name, counts in observations(self.stored).items()}
        expected = self.likelihood.expected(self.likelihood.nominal())
        return {name: expected[bins] for name, bins in self.likelihood.channels.items()}

    @property
    def workspace(self) -> Spec:
        """The pyhf workspace with those data."""
        data = [{"name": name, "data": counts.tolist()} for name, counts in self.counts.items()]
        return self.stored | {"observations": data}

    @property
    def channels(self) -> list[Spec]:
        return self.stored["channels"]

    @property
    def poi(self) -> str:
        return self.stored["measurements"][0]["config"]["poi"]

    @cached_property
    def fit(self) -> Fit:
        return Fit.of(self.likelihood, self.likelihood.data(self.counts))

    def index(self, name: str, bin_number: int = 0) -> int:
        """The place of a modifier's parameter. One that acts on all bins has the same in each."""
        places = self.likelihood.parameters[name]
        return min(places.start + bin_number, places.stop - 1)

    def parameter(self, name: str, bin_number: int = 0) -> Parameter:
        model, index = self.likelihood, self.index(name, bin_number)
        low, high = model.bounds[index].tolist()
        width = next(iter(model.widths[model.constrained == index].tolist()), None)
        return Parameter(float(model.start[index]), low, high, bool(model.fixed[index]), width)

    def modifiers(self, *kinds: str) -> list[str]:
        """The names of the modifiers of these types."""
        return [
            name
            for name in self.likelihood.parameters
            if any(name in self.likelihood.kinds[k] for k in kinds)
        ]

    def within(self, program: str, ranges: Mapping[int, tuple[float, float]]) -> list[Difference]:
        """What changes if a program gives the parameters at these places other ranges than ours."""
        bounds, ours = self.likelihood.bounds.copy(), self.fit
        for index, limits in ranges.items():
            bounds[index] = limits
        narrowest = (
            np.maximum(bounds[:, 0], self.likelihood.bounds[:, 0]),
            np.minimum(bounds[:, 1], self.likelihood.bounds[:, 1]),
        )
        points = np.array([ours.best.point, ours.without_signal.point])
        reached = ((points <= narrowest[0]) | (points >= narrowest[1])).any(axis=0)
        reached &= (bounds != self.likelihood.bounds).any(axis=1) & ~self.likelihood.fixed
        if not reached.any():
            return []
        cause = f"{program} has its own range for {', '.join(ours.labels(reached))}, and the fit meets it or ours."
        try:
            theirs = Fit.of(replace(self.likelihood, bounds=bounds), ours.data)
        except FitError as error:
            raise FitError(f"{self.name} cannot be exported. {cause} Within that range, {error}.") from None
        shifts = theirs.significance - ours.significance, theirs.signal_strength - ours.signal_strength
        return [Difference(cause, *shifts)]

    def with_term(self, cause: str, term: Callable[[np.ndarray], float]) -> Difference:
        """What changes if a program's −2 ln L is ours plus a small `term(point)`."""
        ours, poi = self.fit, self.likelihood.poi
        best, at_best = self._minimum_with(term, ours.best.point, None)
        _, at_zero = self._minimum_with(term, ours.without_signal.point, poi)
        significance = np.sqrt(max(at_zero - at_best, 0)) if best[poi] > 0 else 0.0
        return Difference(
            cause, float(significance - ours.significance), float(best[poi] - ours.signal_strength)
        )

    def _minimum_with(
        self, term: Callable[[np.ndarray], float], point: np.ndarray, held: int | None
    ) -> tuple[np.ndarray, float]:
        """Newton's steps from our own minimum, with our curvature."""
        likelihood, data = self.likelihood, self.fit.data
        free = floating(likelihood, data, point) & (np.arange(len(point)) != held)
        inverse = covariance(likelihood, data, point, free) / 2
        probes = np.diag(1e-4 * np.sqrt(np.diag(inverse)))

        def total(point: np.ndarray) -> float:
            return likelihood.deviance(point, data) + term(point)

        for _ in range(3):
            slopes = [(term(point + p) - term(point - p)) / (2 * p.sum()) if p.any() else 0.0 for p in probes]
            step = inverse @ (likelihood.derivatives(point, data)[0] + slopes)
            point = min(
                (np.clip(point - size * step, *likelihood.bounds.T) for size in (0, 0.5, 1)), key=total
            )
        return point, total(point)

    def with_rates(self, cause: str, rates: Callable[[np.ndarray], np.ndarray]) -> Difference:
        """What changes if a program expects `rates(point)` events, which are close to ours."""
        counts = self.fit.data[: self.likelihood.bins]

        def term(point: np.ndarray) -> float:
            ours, theirs = self.likelihood.by_sample(point).sum(axis=0), rates(point)
            filled = (ours > 0) & (theirs > 0)
            return 2 * float(np.sum(theirs - ours) - counts[filled] @ np.log(theirs[filled] / ours[filled]))

        return self.with_term(cause, term)

    @property
    def goes_negative(self) -> bool:
        """Whether a fit expects fewer than no events in a bin, which pyhf allows where none are seen."""
        minima = self.fit.best, self.fit.without_signal
        return any(self.likelihood.by_sample(minimum.point).sum(axis=0).min() < -1e-9 for minimum in minima)


def fullest_model(entry: Result) -> str:
    """The suffix of the workspace that the observed result and the limits come from."""
    return next((m for m in (SYSTEMATICS, MC_STATISTICS) if entry.expected(m) is not None), STATISTICAL)


def of_type(sample: Spec, *kinds: str) -> list[Spec]:
    return [modifier for modifier in sample["modifiers"] if modifier["type"] in kinds]


def shifts(sample: Spec) -> dict[str, np.ndarray]:
    """For each histosys, how far its down and its up template lie from the nominal one."""
    return {
        modifier["name"]: np.array([modifier["data"]["lo_data"], modifier["data"]["hi_data"]])
        - sample["data"]
        for modifier in of_type(sample, "histosys")
    }


def shortfall(sample: Spec, reach: Callable[[str], float]) -> np.ndarray:
    """How far below zero each bin can go while its systematics, together, stay within their `reach`.

    pyhf lets one sample be negative as long as the total is not. ROOT and Combine cut each off at zero.
    """
    falls = [reach(name) * both.min(axis=0).clip(max=0) for name, both in shifts(sample).items()]
    return (np.sqrt(sum(np.square(fall) for fall in falls)) - np.array(sample["data"])).clip(min=0)


def identifiers(
    names: Iterable[str], prefix: str, taken: Iterable[str] = (), joiner: str = "_"
) -> dict[str, str]:
    """A distinct C identifier for each name. One that is such an identifier already, and free, stays."""
    plain = {}
    for name in names:
        word = (
            re.sub(r"[^A-Za-z0-9]+", joiner, name).strip("_").replace("AND", "And")
        )  # Combine splits at AND
        plain[name] = word if word[:1].isalpha() else f"{prefix}{joiner}{word}".strip("_")
    reserved, used, found = set(taken), set(), {}
    for name in sorted(plain, key=lambda name: plain[name] != name):
        found[name], copy = plain[name], 1
        while found[name] in reserved or found[name].lower() in used:  # some file systems ignore case
            copy += 1
            found[name] = f"{plain[name]}{joiner}{copy}"
        used.add(found[name].lower())
    return {name: found[name] for name in plain}
