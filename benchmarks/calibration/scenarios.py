"""Searches without a signal, whose truth is known. Masses run from 50 to 200, and `x` is independent of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

LOW, HIGH = 50.0, 200.0
Shape = Callable[[np.ndarray], np.ndarray]


def falling(decades: float) -> Shape:
    return lambda mass: 10 ** (-decades * (mass - LOW) / (HIGH - LOW))


def peak(centre: float, width: float) -> Shape:
    return lambda mass: np.exp(-0.5 * ((mass - centre) / width) ** 2)


def bow(mass: np.ndarray) -> np.ndarray:
    return -(((mass - 125) / 50) ** 2)


def turn_on(mass: np.ndarray) -> np.ndarray:
    return expit((mass - 70) / 7) * falling(1.5)(mass)


def power_law(mass: np.ndarray) -> np.ndarray:
    return (1 - mass / 400) ** 4 / mass**4


@dataclass(frozen=True)
class Process:
    """`x` is a unit Gaussian around `shift`. The data hold `in_data` times the `expected` events."""

    shape: Shape
    expected: float
    simulated: int
    shift: float = 0.0
    in_data: float = 1.0
    weights: Callable[[np.random.Generator, int], np.ndarray] = lambda rng, count: np.ones(count)

    def masses(self, quantiles: np.ndarray) -> np.ndarray:
        grid = np.linspace(LOW, HIGH, 3001)
        share = np.append(0, np.cumsum(self.shape((grid[1:] + grid[:-1]) / 2)))
        return np.interp(quantiles, share / share[-1], grid)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        count = self.simulated
        weights = self.weights(rng, count) * self.expected / max(count, 1)
        return pd.DataFrame(
            {"mass": self.masses(rng.random(count)), "x": rng.normal(self.shift, 1, count), "weight": weights}
        )


def signal(expected: float, centre: float = 125, width: float = 8, shift: float = 1.5) -> Process:
    return Process(peak(centre, width), expected, 10_000, shift)


@dataclass(frozen=True)
class Scenario:
    """The user's score is `x` plus `sculpting` of the mass.

    `score` says what becomes of it: it is `flattened` by the quantile transform, used `as given`, or it is the
    input of a classifier that is `trained`. With `none`, the fit is inclusive.
    """

    signal: Process
    backgrounds: Mapping[str, Process]
    background: str = "data"
    score: str = "flattened"
    sculpting: Shape = bow
    bins: int = 15
    gap: tuple[float, float] | None = None
    """The background sample has no events here."""
    candidates: int = 1
    """So many rows stand for each event, all alike."""
    fit: Mapping[str, Any] = field(default_factory=dict)
    is_ample: bool = False


def continuum(expected: float, simulated: int, shape: Shape = falling(1), **more: Any) -> dict[str, Process]:  # noqa: B008
    return {"continuum": Process(shape, expected, simulated, **more)}


def _signed(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.where(rng.random(count) < 0.25, -2.0, 2.0)


def _spiky(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.where(rng.random(count) < 0.005, 100.0, 1.0) / 1.495


def _none(mass: np.ndarray) -> np.ndarray:
    return 0 * mass


_AMPLE, _EQUAL = continuum(5000, 150_000), continuum(20_000, 30_000)
_TAIL = {"signal": signal(8, 170, 4), "sculpting": peak(170, 4), "bins": 30}
_FEW = {"signal": signal(4, shift=3), "backgrounds": continuum(15, 20_000)}
_CURVE: dict[str, Any] = {"background": "smooth", "score": "none", "bins": 30}
_Z = Process(peak(95, 8), 600, 10_000, shift=1)

SCENARIOS = {
    "ample simulation": Scenario(signal(60), _AMPLE, is_ample=True),
    "ample, pooled": Scenario(signal(60), _AMPLE, "pooled", is_ample=True),
    "ample, smooth": Scenario(signal(60), _AMPLE, "smooth", is_ample=True),
    "ample, templates": Scenario(signal(60), _AMPLE, "simulation", is_ample=True),
    "ample, trained": Scenario(signal(25), continuum(1500, 40_000), score="trained", is_ample=True),
    "as much simulation as data, trained": Scenario(signal(120), continuum(15_000, 15_000), score="trained"),
    "a narrow peak, trained": Scenario(
        signal(200, width=3), continuum(100_000, 25_000), score="trained", sculpting=peak(125, 3), bins=30
    ),
    "20 simulated events under a learnt peak": Scenario(
        backgrounds=continuum(1e5, 200_000, falling(5)), **_TAIL
    ),
    "the same, templates": Scenario(
        backgrounds=continuum(1e5, 200_000, falling(5)), background="simulation", **_TAIL
    ),
    "200 simulated events under a learnt peak": Scenario(
        backgrounds=continuum(1e5, 100_000, falling(3.3)), **_TAIL
    ),
    "thin templates": Scenario(signal(60), continuum(5000, 3000), "simulation"),
    "40 times more data than simulation": Scenario(signal(3500), continuum(2e6, 50_000)),
    "30 times the expected background": Scenario(signal(300), continuum(3000, 50_000, in_data=30)),
    "a bump of half an error in the score": Scenario(
        signal(60),
        continuum(5000, 300_000),
        score="as given",
        sculpting=lambda mass: 0.05 * peak(125, 8)(mass),
    ),
    "sidebands, with a bump in the gap": Scenario(
        signal(120), _EQUAL, "smooth", sculpting=peak(125, 5), gap=(105, 145)
    ),
    "a second signal, 7 times its prediction": Scenario(
        signal(100, shift=2.5),
        continuum(8000, 80_000) | {"other": Process(peak(125, 8), 100, 20_000, 0.5, 7)},
    ),
    "a peaking background beside the signal": Scenario(signal(120), continuum(20_000, 100_000) | {"Z": _Z}),
    "three equal candidates in each event": Scenario(signal(60), continuum(2000, 20_000), candidates=3),
    "a handful of events": Scenario(**_FEW),
    "a handful of events, templates": Scenario(**_FEW, background="simulation"),
    "an empty category, no simulation": Scenario(
        signal(6, shift=3), continuum(60, 0), score="as given", sculpting=_none, fit={"closure": 0.01}
    ),
    "a peak at the edge": Scenario(signal(150, 58, 5), _EQUAL),
    "a wide peak": Scenario(signal(250, 125, 25), _EQUAL),
    "a quarter of the weights negative": Scenario(signal(120), continuum(20_000, 80_000, weights=_signed)),
    "rare weights of 100": Scenario(signal(120), continuum(20_000, 80_000, weights=_spiky)),
    "rare weights of 100, templates": Scenario(
        signal(120), continuum(20_000, 80_000, weights=_spiky), "simulation"
    ),
    "a turn-on, pooled": Scenario(signal(150, 85, 6), continuum(20_000, 30_000, turn_on), "pooled"),
    "smooth, no classifier": Scenario(signal(250, width=5), continuum(50_000, 0, power_law), **_CURVE),
    "smooth, on a turn-on": Scenario(signal(400, 100, 5), continuum(50_000, 0, turn_on), **_CURVE),
    "smooth, in an empty tail": Scenario(signal(12, 170, 4), continuum(50_000, 0, falling(5)), **_CURVE),
}
