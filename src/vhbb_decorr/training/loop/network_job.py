"""One network from its first step to its checks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import MethodError
from vhbb_decorr.methods.recipe import Recipe
from vhbb_decorr.model.network import Forest, Network, features
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.statistics.divergence import inverse_jsd
from vhbb_decorr.training.boosting import boost
from vhbb_decorr.training.checks import check_network, passes, protected_bins, warnings_for
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import FoldEvents
from vhbb_decorr.training.loop.monitor import Monitor
from vhbb_decorr.training.loop.step import Controls, State, Step
from vhbb_decorr.training.schedule import Schedule
from vhbb_decorr.training.transforming import with_transforms

_CURVE_POINTS = 30
_LONGEST_STRETCH = 500  # steps between chances to show progress or to be interrupted
_TARGET_TOLERANCE = 2.0
_TREE_EVENTS = 200_000  # of each class
_ADAPTATIONS = 100  # of λ, in a training with a target
_STEERING_EVENTS = 100_000
_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class Task:
    """What to train one network on, and how. Points of a scan share it."""

    data: TrainingData
    settings: TrainingSettings
    recipe: Recipe
    part: FoldEvents
    spans: np.ndarray
    schedule: Schedule
    step: Step

    @property
    def curve_steps(self) -> set[int]:
        """The steps after which the training curves get a point, and a target adapts λ."""
        steps = self.schedule.steps
        count = _ADAPTATIONS if self.settings.target_flatness else _CURVE_POINTS
        return self._every(min(-(-steps // count), _LONGEST_STRETCH)) - {0}

    @property
    def monitor_steps(self) -> set[int]:
        return self._every(self.settings.monitor_interval) if self.settings.monitor_interval else set()

    def _every(self, interval: int) -> set[int]:
        return {*range(0, self.schedule.steps, interval), self.schedule.steps}


@dataclass(frozen=True, eq=False)
class Trained:
    """What scores one fold."""

    network: Network
    history: dict[str, Any]
    check: dict[str, Any]
    warnings: list[str]


class Job:
    """The Python side of one network's training, consulted between stretches of the compiled loop."""

    def __init__(self, task: Task, lam: float, seed: int) -> None:
        self.task, self._lam, self._seed = task, lam, seed
        data, part, settings = task.data, task.part, task.settings
        rng = np.random.default_rng([seed, part.group, part.fold])
        self._key = rng.integers(2**32, dtype=np.uint32)
        self.initial: State = task.step.initial(rng)
        self.error: Exception | None = None
        self._curves: dict[str, list[float]] = {"step": [], "loss": [], "penalty": [], "lam": []}
        self._sums = np.zeros(2)
        self._curve_steps, self._monitor_steps = task.curve_steps, task.monitor_steps
        self._monitor = Monitor(data, part) if settings.monitor_interval else None
        self._multiplier = None
        if target := settings.target_flatness:
            self._multiplier = _Multiplier(data, part, task.recipe, target, settings)

    def controls(self) -> Controls:
        schedule, settings = self.task.schedule, self.task.settings
        rates = schedule.learning_rate, schedule.adversary_learning_rate, schedule.weight_decay
        steps = schedule.steps, max(schedule.decay * schedule.steps, 1)
        numbers = np.array([self._lam, settings.nuisance_lam, *rates, settings.shrinkage, *steps], np.float32)
        return Controls._make([self._key, self.task.spans, *numbers, self.initial.adversary.values])

    def observe(self, start: int, stop: int, values: np.ndarray, figures: np.ndarray) -> None:
        """Take the classifier's `values` after step `stop`, and the mean (loss, penalty) since `start`."""
        if self.error:
            return
        if not (np.isfinite(values).all() and np.isfinite(figures).all()):
            self.error = MethodError(
                f"Training with '{self.task.recipe.name}' at λ = {self._lam:g} diverged: the "
                f"{self.task.part.label} has non-finite values by step {stop}. Lower λ or the learning rates."
            )
            return
        self._values = values
        if start >= 0:
            self._sums += figures * (stop - start)
        if stop in self._curve_steps:
            means = self._sums / (stop - (self._curves["step"] or [0])[-1])
            for curve, value in zip(self._curves.values(), (stop, *means, self._lam), strict=True):
                curve.append(value)
            self._sums[:] = 0
            if self._multiplier:
                self._lam = self._multiplier.adapt(self._lam, self._network())
        if self._monitor and stop in self._monitor_steps:
            self._monitor.measure(stop, self._network())

    def _network(self) -> Network:
        shapes = self.task.step.classifier_shapes
        parts = np.split(self._values.copy(), np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        layers = tuple(
            (w.reshape(len(bias), -1), bias) for w, bias in zip(parts[::2], parts[1::2], strict=True)
        )
        data, part = self.task.data, self.task.part
        return Network(
            data.inputs, part.scaling, layers, self.task.step.gaussians, self._seed, gaps=part.gaps
        )

    def _forest(self) -> Forest:
        data, part, settings = self.task.data, self.task.part, self.task.settings
        sides = (np.flatnonzero((data.is_signal[part.train] == side) & (part.weight != 0)) for side in (0, 1))
        chosen = np.concatenate([thin(side, _TREE_EVENTS) for side in sides])
        rows, weight = part.train[chosen], part.weight[chosen].astype(float)
        return boost(
            features(data.inputs, part.scaling, part.gaps, data.columns, rows),
            data.is_signal[rows],
            weight if self.task.step.signed else np.abs(weight),
            list(data.protected(rows).values()),
            settings.trees or 0,
            np.random.default_rng([self._seed, part.group, part.fold, 1]),
            data.first_of_event(rows),
        )

    def finish(self) -> list[Trained]:
        """Add the trees and the transforms, and check the result on each fold that it scores."""
        task = self.task
        network = replace(self._network(), forest=self._forest() if task.settings.trees else None)
        return [
            self._checked(*finished)
            for finished in with_transforms(network, task.recipe, task.data, task.part)
        ]

    def _checked(self, part: FoldEvents, network: Network) -> Trained:
        data, recipe, settings = self.task.data, self.task.recipe, self.task.settings
        place = {"group": data.group_values[part.group], "fold": part.fold}
        history = place | self._curves | ({"information": self._monitor.record} if self._monitor else {})
        check = place | check_network(data, part, network, settings)
        floor = settings.min_flatness or recipe.min_flatness(self._lam)
        missed = []
        if self._multiplier and (target := settings.target_flatness):
            reached = check["training_flatness"] = self._multiplier.flatness
            floor = settings.min_flatness or target / _TARGET_TOLERANCE**2
            if reached < target / _TARGET_TOLERANCE:
                missed.append(
                    f"The {part.label} missed the target flatness of {target:g}: its training events end at "
                    f"1/JSD = {reached:.3g}, with λ = {self._lam:.3g}. Lower the target, or give it more steps."
                )
        return Trained(network, history, check, [*missed, *warnings_for(check, part.label, floor)])


class _Multiplier:
    """Integral control of log λ by the log of the shortfall in 1/JSD.

    It sees training events only: steering by the held-out ones would let them shape their own score.
    """

    def __init__(
        self, data: TrainingData, part: FoldEvents, recipe: Recipe, target: float, settings: TrainingSettings
    ) -> None:
        self._data, self._target = data, target
        self._rows = thin(part.train, _STEERING_EVENTS)
        self._bins, self._settings = protected_bins(data, self._rows), settings
        self._limits = recipe.lam / 100, max(*recipe.lam_grid, recipe.lam)
        self.flatness = np.nan
        """The last measurement: that of the least flat variable."""

    def adapt(self, lam: float, network: Network) -> float:
        score = network.score(self._data.columns, self._data.keys, self._rows)
        passing, weight = (
            passes(self._data, self._rows, score, self._settings),
            self._data.weights[self._rows],
        )
        pairs = [self._bins.pair(name, passing, weight) for name in self._bins.edges]
        found = [inverse_jsd(passing.values, every.values) for passing, every in pairs]
        self.flatness = float(np.min(found)) if found else np.nan
        if np.isnan(self.flatness):  # no background passes
            return lam
        shortfall = np.clip(np.log(self._target) - np.log(self.flatness), -1.5, 1.5)
        return float(np.clip(lam * np.exp(_GAIN * shortfall), *self._limits))
