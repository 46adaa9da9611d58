"""The likelihood of a pyhf workspace, with the derivatives and the speed that pyhf's numpy backend lacks."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.engine import newton
from vhbb_decorr.foundation.errors import FitError

Spec = dict[str, Any]
"""A pyhf workspace, or a part of one."""

AUXILIARY = "simulated__"
"""How the name of a channel begins that counts a simulation's events. No region of a user's is named so."""
_MOST_STEPS = 1000
_FAILURES = {
    newton.EMPTY_MODEL: "the model predicts no events in a bin that has some",
    newton.NOT_FINITE: "the likelihood has no finite curvature",
    newton.TOO_MANY_STEPS: "no minimum was found",
}
# pyhf's start and bounds for each modifier, in its order of parameters.
_DEFAULTS = {
    "histosys": (0.0, (-5.0, 5.0)),
    "normfactor": (1.0, (0.0, 10.0)),
    "normsys": (0.0, (-5.0, 5.0)),
    "shapefactor": (1.0, (0.0, 10.0)),
    "staterror": (1.0, (1e-10, 10.0)),
}
PER_BIN = ("staterror", "shapefactor")
_POWERS = np.arange(1, 7)
# From the value, slope and curvature at α = +1 and at α = −1 to the coefficients of α¹ … α⁶.
_FROM_ENDS = np.linalg.inv(
    [
        factor * side ** (_POWERS - order)
        for order, factor in enumerate([np.ones(6), _POWERS, _POWERS * (_POWERS - 1)])
        for side in (1.0, -1.0)
    ]
)


class Minimum(NamedTuple):
    """The best parameters and their deviance. For several data sets, both have a row for each."""

    point: np.ndarray
    deviance: Any


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Parameters and bins are in pyhf's order, and data are pyhf's: the bins, then the auxiliary values."""

    channels: Mapping[str, slice]
    samples: list[str]
    parameters: Mapping[str, slice]
    labels: list[str]
    kinds: Mapping[str, set[str]]
    """The parameters of each type of modifier."""
    poi: int
    start: np.ndarray
    bounds: np.ndarray
    fixed: np.ndarray
    constrained: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    """The constrained parameters' positions, and their Gaussians."""
    cells: tuple[np.ndarray, np.ndarray]
    """Each term's sample and bin."""
    terms: newton.Terms
    order: np.ndarray
    """The parameters as `terms` counts them."""

    @classmethod
    def of(cls, workspace: Spec) -> "Likelihood":
        """The workspace's numbers may be arrays. Its observations are not read."""
        return _Reader(workspace).likelihood()

    @property
    def bins(self) -> int:
        return len(self.terms.first_term) - 1

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Which parameters belong to modifiers of these types."""
        return self.named(*(name for kind in kinds for name in self.kinds.get(kind, ())))

    def named(self, *names: str) -> np.ndarray:
        """Which parameters belong to these modifiers."""
        chosen = np.zeros(len(self.start), bool)
        for name in names:
            chosen[self.parameters[name]] = True
        return chosen

    def with_yields(self, yields: np.ndarray) -> "Likelihood":
        """The same model with other nominal (samples, bins)."""
        return replace(self, terms=self.terms._replace(nominal=yields[self.cells].astype(float)))

    def data(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """A data set from each channel's counts."""
        return np.concatenate([*(np.asarray(counts[name], float) for name in self.channels), self.centres])

    def by_sample(self, point: np.ndarray) -> np.ndarray:
        """The rates, as (samples, bins)."""
        rates = np.zeros((len(self.samples), self.bins))
        rates[self.cells] = self._evaluate(point, np.zeros(self.bins + len(self.centres)), -1.0)[1]
        return np.where(np.abs(rates) > newton.NOTHING, rates, 0)

    def expected(self, point: np.ndarray) -> np.ndarray:
        """The data that these parameters fit perfectly."""
        return np.append(self.by_sample(point).sum(axis=0), point[self.constrained])

    def nominal(self, strength: float | None = None) -> np.ndarray:
        """The parameters of the Asimov data, with another signal `strength` if one is given."""
        point = self.start.copy()
        point[self.constrained] = self.centres
        return point if strength is None else self.with_strength(point, strength)

    def with_strength(self, point: np.ndarray, strength: float) -> np.ndarray:
        return np.where(np.arange(len(point)) == self.poi, strength, point)

    def deviance(self, point: np.ndarray, data: np.ndarray) -> float:
        """−2 ln L above that of a perfect fit; infinite where an observed bin has no positive rate."""
        return self._evaluate(point, data, -1.0)[0]

    def derivatives(
        self, point: np.ndarray, data: np.ndarray, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The deviance's gradient and curvature: Gauss–Newton's, never negative, or the exact one."""
        _, _, gradient, upper = self._evaluate(point, data, float(exact))
        back = np.argsort(self.order)
        return 2 * gradient[back], 2 * (upper + np.triu(upper, 1).T)[np.ix_(back, back)]

    def minimum(
        self, data: np.ndarray, start: np.ndarray | None = None, held: Mapping[int, float] | None = None
    ) -> Minimum:
        """Fit one data set, with the parameters at the places of `held` at those values. Raises FitError."""
        points, deviances, outcomes = self._minimise(data[None], start, held)
        if outcomes[0] != newton.CONVERGED:
            raise FitError(_FAILURES[outcomes[0]])
        return Minimum(points[0], float(deviances[0]))

    def minima(
        self, data_sets: np.ndarray, start: np.ndarray | None = None, held: Mapping[int, float] | None = None
    ) -> Minimum:
        """The same for each row, from one start or one for each. The deviance of a fit that fails is NaN."""
        points, deviances, outcomes = self._minimise(data_sets, start, held)
        return Minimum(points, np.where(outcomes == newton.CONVERGED, deviances, np.nan))

    def _minimise(
        self, data_sets: np.ndarray, start: np.ndarray | None, held: Mapping[int, float] | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count, (low, high), fixed = len(data_sets), self.bounds.T, self.fixed.copy()
        points = np.empty((count, len(fixed)))
        points[:] = np.where(fixed, self.start, np.clip(self.start if start is None else start, low, high))
        for index, value in (held or {}).items():
            points[:, index], fixed[index] = value, True
        deviances, outcomes, order = np.empty(count), np.empty(count, np.int64), self.order
        moved, data_sets = points.take(order, axis=1), np.array(data_sets, float, order="C")
        limits = low[order], high[order], fixed[order]
        newton.minimise(self.terms, data_sets, moved, *limits, _MOST_STEPS, deviances, outcomes)
        points[:, order] = moved
        return points, deviances, outcomes

    def _evaluate(
        self, point: np.ndarray, data: np.ndarray, exactness: float
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        terms, size = self.terms, len(point) if exactness >= 0 else 0
        rates, effects = np.empty(len(terms.nominal)), np.empty((len(terms.kind), 3))
        gradient, curvature, slopes = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        point, data = np.array(point, float)[self.order], np.array(data, float)
        deviance = newton.evaluate(terms, point, data, exactness, rates, effects, gradient, curvature, slopes)
        return deviance, rates, gradient, curvature


def observations(workspace: Spec) -> dict[str, Any]:
    """Each channel's counts."""
    return {channel["name"]: channel["data"] for channel in workspace["observations"]}


def modifier(name: str, kind: str, data: Any = None) -> Spec:
    return {"name": name, "type": kind, "data": data}


def bare_workspace(channels: Mapping[str, list[Spec]], poi: str, parameters: list[Spec]) -> Spec:
    """From each channel's samples, without observations."""
    return {
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "measurements": [{"name": "analysis", "config": {"poi": poi, "parameters": parameters}}],
    }


class _Use(NamedTuple):
    """A modifier on one sample in one channel."""

    modifier: Spec
    channel: str
    terms: np.ndarray


class _Reader:
    """Turns a workspace into terms."""

    def __init__(self, workspace: Spec) -> None:
        self.measurement = workspace["measurements"][0]["config"]
        channels = sorted(workspace["channels"], key=lambda channel: channel["name"])
        self.samples = sorted({sample["name"] for channel in channels for sample in channel["samples"]})
        self.channels: dict[str, slice] = {}
        self.uses: dict[str, dict[str, list[_Use]]] = {kind: defaultdict(list) for kind in _DEFAULTS}
        yields, rows, bins = [], [], []
        first_bin = first_term = 0
        for channel in channels:
            samples = sorted(channel["samples"], key=lambda sample: sample["name"])
            values = np.array([sample["data"] for sample in samples], float).T
            places = first_term + np.arange(values.size).reshape(values.shape)
            self.channels[channel["name"]] = slice(first_bin, first_bin + len(values))
            yields.append(values.ravel())
            rows += [self.samples.index(sample["name"]) for sample in samples] * len(values)
            bins.append(first_bin + np.arange(values.size) // len(samples))
            for sample, terms in zip(samples, places.T, strict=True):
                for item in sorted(sample["modifiers"], key=lambda item: item["name"]):
                    if item["type"] not in _DEFAULTS:
                        raise FitError(f"a modifier of type {item['type']} cannot be fitted")
                    self.uses[item["type"]][item["name"]].append(_Use(item, channel["name"], terms))
            first_bin, first_term = first_bin + len(values), first_term + values.size
        self.nominal, self.rows, self.bins = np.concatenate(yields), np.array(rows), np.concatenate(bins)
        self.uses["staterror"] = dict(sorted(self.uses["staterror"].items()))

    def likelihood(self) -> Likelihood:
        settings = {setting["name"]: setting for setting in self.measurement["parameters"]}
        parameters: dict[str, slice] = {}
        empty: list[list[Any]] = [[] for _ in range(6)]
        labels, start, bounds, fixed, constrained, widths = empty
        for kind, (usual_start, usual_bounds) in _DEFAULTS.items():
            for name, uses in self.uses[kind].items():
                if name in parameters:
                    continue
                size, given = len(uses[0].terms) if kind in PER_BIN else 1, settings.get(name, {})
                errors = self._relative_errors(uses) if kind == "staterror" else np.ones(size)
                parameters[name] = slice(len(start), len(start) + size)
                if kind not in ("normfactor", "shapefactor"):
                    constrained += range(len(start), len(start) + size)
                    widths += np.where(errors > 0, errors, 1).tolist()
                labels += [f"{name}[{index}]" for index in range(size)] if kind in PER_BIN else [name]
                start += given.get("inits") or [usual_start] * size
                bounds += given.get("bounds") or [usual_bounds] * size
                fixed += [given["fixed"]] * size if "fixed" in given else (errors == 0).tolist()
        positions = np.array(constrained, np.intp)
        is_factor = np.zeros(len(start))
        for name in self.uses["staterror"]:
            is_factor[parameters[name]] = 1
        terms, order = self._terms(parameters, positions, np.array(widths, float))
        return Likelihood(
            channels=self.channels,
            samples=self.samples,
            parameters=parameters,
            labels=labels,
            kinds={kind: set(uses) for kind, uses in self.uses.items()},
            poi=parameters[self.measurement["poi"]].start,
            start=np.array(start, float),
            bounds=np.array(bounds, float),
            fixed=np.array(fixed, bool),
            constrained=positions,
            centres=is_factor[positions],
            widths=terms.widths,
            cells=(self.rows, self.bins),
            terms=terms,
            order=order,
        )

    def _relative_errors(self, uses: list[_Use]) -> np.ndarray:
        if len({use.channel for use in uses}) > 1:
            raise FitError(f"the staterror {uses[0].modifier['name']} acts in several channels")
        total = sum(self.nominal[use.terms] for use in uses)
        error = np.sqrt(sum(np.square(use.modifier["data"]) for use in uses))
        return np.divide(error, total, out=np.zeros(len(error)), where=total > 0)

    def _effects(self, parameters: Mapping[str, slice]) -> Iterator[tuple[np.ndarray, np.ndarray, int, Any]]:
        """For each use of a modifier: its terms, their parameters, the kind, and the first coefficients."""
        for kind, by_name in self.uses.items():
            for name, uses in by_name.items():
                places = np.arange(parameters[name].start, parameters[name].stop)
                for item, _, terms in uses:
                    data = item["data"]
                    if kind == "histosys":
                        up, down = np.array([data["hi_data"], data["lo_data"]]) - self.nominal[terms]
                        acts = (up != 0) | (down != 0)
                        shifts = np.array([up - down, up + down]).T[acts] / 2
                        yield terms[acts], places, newton.HISTOSYS, shifts
                    elif kind == "normsys":
                        yield terms, places, newton.NORMSYS, normsys_coefficients(data["hi"], data["lo"])
                    else:
                        yield terms, places, newton.SCALE, None

    def _terms(
        self, parameters: Mapping[str, slice], constrained: np.ndarray, widths: np.ndarray
    ) -> tuple[newton.Terms, np.ndarray]:
        effects = list(self._effects(parameters))
        term = np.concatenate([effect[0] for effect in effects])
        parameter, kind, coefficients = np.empty_like(term), np.empty_like(term), np.zeros((len(term), 8))
        rows = slice(0, 0)
        for terms, places, code, numbers in effects:
            rows = slice(rows.stop, rows.stop + len(terms))
            parameter[rows], kind[rows] = places, code
            if numbers is not None:
                coefficients[rows, : numbers.shape[-1]] = numbers

        size, bins = max(place.stop for place in parameters.values()), self.bins[-1] + 1
        acts = np.zeros((bins, size), bool)
        acts[self.bins[term], parameter] = True
        order = np.argsort(acts.sum(axis=0), kind="stable")
        rank, acts, by_term = np.argsort(order), acts[:, order], np.argsort(term, kind="stable")
        linked = np.zeros((size, size), bool)
        np.logical_or.at(linked, acts.argmax(axis=1), acts)
        for index, row in enumerate(linked):  # eliminating a parameter links all those that it was linked to
            row[: index + 1] = False
            linked[row.argmax()] |= row
        return newton.Terms(
            _starts(self.bins, bins),
            self.nominal,
            _starts(term, len(self.nominal)),
            kind[by_term],
            coefficients[by_term],
            rank[parameter[by_term]],
            *_sparse(acts),
            *_sparse(linked),
            rank[constrained],
            widths,
        ), order


def normsys_coefficients(up: float, down: float) -> np.ndarray:
    """ln up and ln down, then those of α¹ … α⁶ in HistFactory's polynomial, which meets both exponentials."""
    high, low = np.log(up), np.log(down)
    ends = [up - 1, down - 1, up * high, -down * low, up * high**2, down * low**2]
    return np.array([high, low, *_FROM_ENDS @ ends])


def _starts(owners: np.ndarray, count: int) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(owners, minlength=count)))


def _sparse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.nonzero(matrix)
    return _starts(rows, len(matrix)), np.ascontiguousarray(columns)
