"""What a method gives to the training, and what it is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from vhbb_decorr.foundation.errors import MethodError
from vhbb_decorr.foundation.settings import Settings
from vhbb_decorr.model.transform import Transform

Tensor = Any
"""A float32 TensorFlow tensor. The real type would need the import."""


@dataclass(frozen=True)
class Variable:
    """A protected variable.

    Attributes:
        name: Its column.
        levels: A discrete variable's distinct values, in rising order.
    """

    name: str
    levels: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        """Its rows in `Batch.encode`."""
        return len(self.levels) or 1


@dataclass(frozen=True, eq=False)
class Batch:
    """Background events, drawn independently and in proportion to their weight. Events are the last axis."""

    variables: tuple[Variable, ...]
    """The protected variables."""
    score: Tensor
    """(events,), in (0, 1)."""
    protected: Tensor
    """(variables, events): standardised if continuous, and the place in `levels` if discrete."""
    rank: Tensor
    """(variables, events): the share of the background below each value, counting half of its ties."""
    weight: Tensor
    """(events,), with mean 1. All are 1 unless negative weights are kept signed."""
    _signal: "Batch | None" = field(default=None, repr=False)

    @property
    def signal(self) -> "Batch":
        """Signal events of the same step. Their `protected` and `rank` are on the background's scales."""
        if self._signal is None:
            raise MethodError("A penalty gets `batch.signal` only if its class sets `uses_signal = True`.")
        return self._signal

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean over events.

        Args:
            values: With the events as their last axis.
        """
        import tensorflow as tf

        return tf.reduce_mean(self.weight * values, axis=-1)

    def standard_score(self) -> Tensor:
        """The score at mean 0 and variance 1. A classifier cannot hide from it by shrinking its range."""
        import tensorflow as tf

        centred = self.score - tf.reduce_mean(self.score)
        return centred * tf.math.rsqrt(tf.reduce_mean(centred * centred) + 1e-8)

    def encode(self, continuous: Tensor) -> Tensor:
        """The protected variables as a network's inputs, with one-hot rows for each discrete one.

        Args:
            continuous: (variables, events), such as `rank`. Its rows for the continuous variables are kept.
        """
        import tensorflow as tf

        rows = [
            tf.one_hot(tf.cast(self.protected[index], tf.int32), variable.width, axis=0)
            if variable.levels
            else continuous[index : index + 1]
            for index, variable in enumerate(self.variables)
        ]
        return tf.concat(rows, axis=0)


@dataclass(frozen=True, eq=False)
class Sample:
    """One network's training events, signal and background.

    Attributes:
        variables: The protected variables.
        protected: Each one's values, in its own unit.
        weight: Of either sign.
        is_signal: Each event's class.
    """

    variables: tuple[Variable, ...]
    protected: Mapping[str, np.ndarray]
    weight: np.ndarray
    is_signal: np.ndarray


@dataclass(frozen=True, eq=False)
class ScoredSample:
    """One network's training events, with their scores. They may all be background.

    Attributes:
        variables: The protected variables.
        score: What the transform is to map.
        protected: Each one's values, in its own unit.
        weight: Of either sign.
        is_signal: Each event's class.
        event: For each row, the first row of its event, which may have several. Split a sample by these.
    """

    variables: tuple[Variable, ...]
    score: np.ndarray
    protected: Mapping[str, np.ndarray]
    weight: np.ndarray
    is_signal: np.ndarray
    event: np.ndarray | None = None


class Method:
    """A way to decorrelate: override `reweight`, `penalty`, `transform` or several of them.

    The first line of a subclass's docstring is its summary in `vhbb-decorr methods`. Import TensorFlow
    inside `penalty`, so that listing methods stays quick.

    Args:
        options: An instance of the class's `Options`; None is their defaults.
    """

    lam: ClassVar[float] = 1.0
    """The default multiplier of the penalty."""
    lam_grid: ClassVar[tuple[float, ...]] = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
    """What a scan tries: from no decorrelation to too much."""
    min_flatness: float | None = 10.0
    """A held-out 1/JSD clearly below this counts as a failed training. None promises nothing."""
    uses_signal: ClassVar[bool] = False
    """Whether the penalty reads `batch.signal`."""
    takes_any_range: ClassVar[bool] = False
    """Whether `transform` wants a given score as it stands even outside [0, 1], and not squeezed into it."""
    efficiency_option: ClassVar[str | None] = None
    """For a transform that is flat at one cut only: the option that is this cut's background efficiency."""
    light_options: ClassVar[Mapping[str, Any]] = {}
    """Cheaper options that are enough for the penalty where a calibrated transform follows it."""

    class Options(Settings):
        """The method's own settings, given in the config under `training.options.NAME`."""

    def __init__(self, options: Settings | None = None) -> None:
        self.options: Any = self.Options() if options is None else options

    def refuses(self, variables: Sequence[Variable]) -> str | None:
        """Why the method cannot protect these variables; None if it can.

        Args:
            variables: The protected variables.
        """
        return None

    def schedule(self, name: str, group: Any) -> Mapping[str, float]:
        """Where the method departs from a schedule.

        Args:
            name: The schedule, "default" or "paper".
            group: The network's value of the group column.

        Returns:
            Any of steps, batch_size, learning_rate, adversary_learning_rate, adversary_steps and weight_decay.
        """
        return {}

    def reweight(self, sample: Sample) -> np.ndarray:
        """The weights with which these events are trained on. Transforms, checks and fits keep the old ones.

        Args:
            sample: One network's training events.
        """
        raise NotImplementedError

    def adversary(self, variables: Sequence[Variable], rng: np.random.Generator) -> list[np.ndarray]:
        """Initial values of the arrays that are trained to *maximise* the penalty.

        Args:
            variables: The protected variables.
            rng: The only source of random numbers that keeps a seed's result fixed.
        """
        return []

    def penalty(self, batch: Batch, adversary: Sequence[Tensor]) -> Tensor:
        """A scalar that grows with the score's dependence on the protected variables. XLA compiles it.

        Args:
            batch: Scored background events.
            adversary: The present values of the arrays that `adversary` gave.
        """
        raise NotImplementedError

    def transform(self, sample: ScoredSample) -> Transform:
        """Fit a map of the trained score.

        Args:
            sample: One network's training events.
        """
        raise NotImplementedError

    def calibrate(self, transform: Transform, fitted: ScoredSample, unseen: ScoredSample) -> Transform:
        """Correct a transform for the network's overfitting.

        Args:
            transform: What `transform` gave.
            fitted: The training events that it was fitted to.
            unseen: Events that the network never saw.
        """
        raise NotImplementedError
