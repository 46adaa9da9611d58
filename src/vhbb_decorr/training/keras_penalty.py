"""Any method's penalty as a Keras layer, for networks that are not ours."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import ConfigError, InputError, MethodError
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.methods.protocol import Batch, Method, Variable
from vhbb_decorr.methods.recipe import blame, resolve
from vhbb_decorr.training.loop.compiled import Adam, unflatten
from vhbb_decorr.training.schedule import schedule_for

_EVENTS = 1024
_GRACE = 50  # updates in which a new adversary cannot count as dead


@keras.saving.register_keras_serializable("vhbb_decorr")
class DecorrelationPenalty(keras.layers.Layer):
    """λ times a method's penalty on a batch: a scalar to add to your loss.

    The layer trains its own adversary, so your optimiser sees no further weights.

    Args:
        method: A method that has a penalty alone, by name or as a class.
        lam: The multiplier; None is the method's default.
        options: Values for the method's `Options`.
        discrete: The values of each protected column that is a category, by its position.
        from_logits: Whether the score is a logit.
        seed: Fixes the adversary's initial weights.
        **layer: Keras's own arguments, such as `name`.
    """

    def __init__(
        self,
        method: str | type[Method] = "mind",
        lam: float | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        discrete: Mapping[int, Sequence[float]] | None = None,
        from_logits: bool = False,
        seed: int = 0,
        **layer: Any,
    ) -> None:
        super().__init__(**{"dtype": "float32"} | layer)
        if keras.backend.backend() != "tensorflow":
            raise ConfigError("The penalties are written in TensorFlow. Set KERAS_BACKEND=tensorflow.")
        name = resolve(method).name
        recipe = resolve(method, {name: dict(options)} if options else None)
        if (
            not recipe.penalty
            or len(recipe.parts) > 1
            or recipe.giving("reweight")
            or recipe.giving("transform")
        ):
            raise MethodError(
                f"A Keras layer takes a penalty alone, such as 'mind' or 'disco', unlike '{name}'. "
                "Fit a transform to the trained network's score with `fit_transform`."
            )
        settings = validate(TrainingSettings, {"lam": lam, "seed": seed}, type(self).__name__)
        self.lam = recipe.lam if settings.lam is None else settings.lam
        self._recipe, self._schedule = recipe, schedule_for(settings, recipe, None)
        self._seed, self._from_logits = seed, from_logits
        self._levels = {
            int(key): tuple(sorted(map(float, levels))) for key, levels in (discrete or {}).items()
        }
        self._compiled = tf.function(self._penalise, jit_compile=True, autograph=False)

    def get_config(self) -> dict[str, Any]:
        (method,) = self._recipe.parts.values()
        return keras.layers.Layer.get_config(self) | {
            "method": self._recipe.name,
            "lam": self.lam,
            "options": method.options.model_dump(mode="json"),
            "discrete": {str(key): list(levels) for key, levels in self._levels.items()},
            "from_logits": self._from_logits,
            "seed": self._seed,
        }

    def build(self, score_shape: Any, protected_shape: Any) -> None:
        count = protected_shape[1] if len(protected_shape) > 1 else 1
        if len(protected_shape) > 2 or not self._levels.keys() <= set(range(count)):
            raise InputError(
                f"The protected variables have shape {tuple(protected_shape)}. They need a row for each event, "
                "and a column for each variable, those in `discrete` included."
            )
        self._variables_seen = tuple(Variable(f"column {n}", self._levels.get(n, ())) for n in range(count))
        self._recipe.require(self._variables_seen)
        with blame(self._recipe.name):
            arrays = self._method.adversary(self._variables_seen, np.random.default_rng(self._seed))
        self._shapes, self._fresh = [np.shape(array) for array in arrays], Adam.start(arrays)._asdict()
        self._adversary = [
            self.add_weight(np.shape(start), keras.initializers.Constant(start), trainable=False, name=name)
            for name, start in self._fresh.items()
            if arrays
        ]

    @property
    def _method(self) -> Method:
        return next(iter(self._recipe.parts.values()))

    def compute_output_shape(self, score_shape: Any) -> tuple[()]:
        return ()

    def call(
        self, score: Any, protected: Any, labels: Any = None, weights: Any = None, training: bool = True
    ) -> Any:
        """The penalty on a batch, which should hold several hundred background events.

        Args:
            score: Your network's output.
            protected: A column for each variable, in any unit.
            labels: 1 for signal and 0 for background.
            weights: Of either sign; 1 by default.
            training: Whether the adversary learns from this batch.
        """
        if labels is None:
            raise InputError(
                "The penalty is called as penalty(score, protected, labels), so it cannot be given to compile(). "
                "To train with fit(), wrap your network in DecorrelatedModel."
            )
        score = _signal_column(score, "score", self._from_logits)
        score = tf.sigmoid(score) if self._from_logits else score
        is_signal = _signal_column(labels, "labels") > 0.5
        weights = tf.ones_like(score) if weights is None else tf.reshape(tf.cast(weights, tf.float32), [-1])
        values = tf.transpose(tf.reshape(tf.cast(protected, tf.float32), [-1, len(self._variables_seen)]))

        sides = [~is_signal, *([is_signal] if self._method.uses_signal else [])]
        sizes = [tf.where(side, tf.abs(weights), 0.0) for side in sides]
        rows = tf.concat([_resampled(size) for size in sizes], axis=0)
        usable = tf.reduce_all([tf.math.count_nonzero(size) > 1 for size in sizes])
        drawn = tf.gather(score + 0, rows)  # adding zero makes the gradient dense
        state = [weight.value for weight in self._adversary] or list(self._fresh.values())
        fixed = tf.stop_gradient(drawn), tf.gather(values, rows, axis=1), tf.sign(tf.gather(weights, rows))
        with blame(self._recipe.name):
            penalty, slope, updated = self._compiled(Adam(*state), *fixed)
        for weight, new in zip(self._adversary if training else (), updated, strict=False):
            weight.assign(tf.where(usable, new, weight))
        # Only the slope in the score is passed on: the adversary has already climbed the other gradient.
        penalty, slope = (tf.stop_gradient(tf.where(usable, part, 0.0)) for part in (penalty, slope))
        return self.lam * (penalty + tf.reduce_sum(slope * (drawn - tf.stop_gradient(drawn))))

    def _penalise(self, adversary: Adam, score: Any, values: Any, signs: Any) -> tuple[Any, Any, Adam]:
        protected, rank = self._scaled(values)
        with tf.GradientTape() as tape:
            tape.watch([score, adversary.values])
            batch = None
            for start in reversed(range(0, score.shape[0], _EVENTS)):  # the signal, then the background
                *parts, sign = (
                    rows[..., start : start + _EVENTS] for rows in (score, protected, rank, signs)
                )
                fields = [*parts, sign / tf.maximum(tf.reduce_mean(sign), 0.05), batch]
                batch = Batch(self._variables_seen, *fields)
            assert batch
            penalty = self._method.penalty(batch, unflatten(adversary.values, self._shapes))
        slope, ascent = tape.gradient(penalty, [score, adversary.values], unconnected_gradients="zero")
        slope = tf.convert_to_tensor(slope)
        updated = adversary.descend(-ascent, self._schedule.adversary_learning_rate, self._schedule.momentum)
        # An adversary whose ReLUs have died never recovers, and would leave the network free to sculpt.
        dead = tf.reduce_all(slope == 0) & (adversary.count >= _GRACE)
        revived = (tf.where(dead, *pair) for pair in zip(self._fresh.values(), updated, strict=True))
        # A protected value that is NaN would get some rank in silence, so it is made to show in the loss.
        return tf.where(tf.reduce_all(tf.math.is_finite(values)), penalty, np.nan), slope, Adam(*revived)

    def _scaled(self, values: Any) -> tuple[Any, Any]:
        """`Batch.protected` and `Batch.rank`, on the scales of this batch's background."""
        background = tf.sort(values[:, :_EVENTS])
        below = tf.searchsorted(background, values, "left") + tf.searchsorted(background, values, "right")
        mean, variance = tf.nn.moments(background, [1], keepdims=True)
        standard = tf.math.divide_no_nan(values - mean, tf.sqrt(variance))
        rows = [
            tf.cast(tf.argmin(tf.abs(values[index][:, None] - variable.levels), axis=1), tf.float32)
            if variable.levels
            else standard[index]
            for index, variable in enumerate(self._variables_seen)
        ]
        return tf.stack(rows), tf.cast(below, tf.float32) / (2 * _EVENTS)


def _signal_column(values: Any, name: str, logits: bool = False) -> Any:
    """One number for each event. Of two columns, as a softmax gives them, the second is the signal's."""
    values = tf.cast(values, tf.float32)
    if len(values.shape) == 1:
        return values
    if len(values.shape) > 2 or values.shape[1] > 2:
        raise InputError(f"The {name} has shape {values.shape}. Give the one column that stands for signal.")
    return values[:, 1] - values[:, 0] if logits and values.shape[1] == 2 else values[:, -1]


def _resampled(sizes: Any) -> Any:
    """A fixed number of rows, in proportion to their weight, as the plugin protocol promises.

    Evenly spaced draws add next to no noise. Their order is mixed, since penalties pair neighbours.
    """
    running = tf.cumsum(sizes)
    points = (np.random.default_rng(0).permutation(_EVENTS).astype(np.float32) + 0.5) / _EVENTS
    return tf.minimum(tf.searchsorted(running, points * running[-1], "right"), tf.size(sizes) - 1)
