"""MIND, from Windischhofer, Zgubič and Bortoletto, arXiv:1907.02098."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, PositiveInt

from vhbb_decorr import Batch, Method, Settings, Variable, perceptron, perceptron_arrays


class Mind(Method):
    """Minimise a neural estimate of the mutual information (arXiv:1907.02098).

    The penalty is the Donsker–Varadhan bound ⟨T⟩_joint − log⟨exp T⟩_marginals, in nats.
    """

    lam = 5.0
    lam_grid = (0.0, 1.0, 2.5, 5.0, 10.0, 20.0)
    min_flatness = 20.0
    light_options: ClassVar[Mapping[str, Any]] = {"hidden": (16, 16)}

    class Options(Settings):
        hidden: tuple[PositiveInt, ...] = Field(
            (30,) * 6, min_length=1, description="The widths of the adversary's ReLU layers."
        )

    def schedule(self, name: str, group: Any) -> Mapping[str, float]:
        # Without decay the classifier flattens the training events' fluctuations, not their distribution.
        return {"weight_decay": 0.5} if name == "default" else {}

    def adversary(self, variables: Sequence[Variable], rng: np.random.Generator) -> list[np.ndarray]:
        return perceptron_arrays([1 + sum(v.width for v in variables), *self.options.hidden, 1], rng)

    def penalty(self, batch: Batch, adversary: Sequence[Any]) -> Any:
        import tensorflow as tf

        def rolled(values: Any) -> Any:
            # Events are drawn independently, so each one's neighbour is as good as a shuffle.
            return tf.concat([values[..., 1:], values[..., :1]], axis=-1)

        # Ranks carry the same information as the values, without their tails.
        protected = batch.encode(12**0.5 * (batch.rank - 0.5))
        score = batch.standard_score()[None]
        pairs = tf.concat([tf.concat([score, score], 1), tf.concat([protected, rolled(protected)], 1)], 0)
        joint, marginal = tf.split(tf.reshape(perceptron(adversary, pairs), [-1]), 2)

        weight = batch.weight * rolled(batch.weight)
        top = tf.stop_gradient(tf.reduce_max(marginal))
        terms = tf.exp(marginal - top)
        mean = tf.reduce_mean(weight * terms) / tf.maximum(tf.reduce_mean(weight), 0.1)
        # Negative weights could cancel the mean, and with it bound nothing.
        return batch.mean(joint) - top - tf.math.log(tf.maximum(mean, 0.1 * tf.reduce_mean(terms)))
