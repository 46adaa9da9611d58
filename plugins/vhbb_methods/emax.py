"""Entropy maximisation, from Louppe, Kagan and Cranmer's "Learning to pivot", arXiv:1611.01046."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from pydantic import Field, PositiveInt

from vhbb_decorr import Batch, Method, Settings, Variable, perceptron, perceptron_arrays

_MIN_WIDTH = 0.05  # or a component could collapse onto tied values, and the likelihood diverge


class Emax(Method):
    """Maximise the entropy of the protected variables, given the score (arXiv:1611.01046).

    The penalty is ⟨log p(m | ŷ)⟩. The density is a mixture, each of whose components is a product of a
    Gaussian for each continuous variable and a categorical for each discrete one. A continuous m is
    first mapped through its rank to a unit Gaussian, which shifts the entropy by a constant.
    """

    lam = 5.0
    lam_grid = (0.0, 1.0, 2.5, 5.0, 10.0, 20.0)
    min_flatness = 20.0

    class Options(Settings):
        hidden: tuple[PositiveInt, ...] = Field(
            (30,) * 6, min_length=1, description="The widths of the adversary's ReLU layers."
        )
        components: int = Field(10, ge=1, description="Components of the adversary's mixture.")

    def _sizes(self, variables: Sequence[Variable]) -> list[int]:
        """Outputs for the mixture fractions, then for each variable."""
        return [self.options.components * n for n in (1, *(len(v.levels) or 2 for v in variables))]

    def schedule(self, name: str, group: Any) -> Mapping[str, float]:
        # Without decay the classifier flattens the training events' fluctuations, not their distribution.
        return {"weight_decay": 0.5} if name == "default" else {}

    def adversary(self, variables: Sequence[Variable], rng: np.random.Generator) -> list[np.ndarray]:
        sizes, count = self._sizes(variables), self.options.components
        arrays = perceptron_arrays([1, *self.options.hidden, sum(sizes)], rng)
        for variable, bias in zip(variables, np.split(arrays[-1][:, 0], np.cumsum(sizes))[1:], strict=False):
            if variable.levels:
                bias[:] = rng.normal(size=len(bias))
            elif count > 1:  # narrow components, side by side
                bias[:count], bias[count:] = rng.permutation(np.linspace(-1.5, 1.5, count)), -0.5
        return arrays

    def penalty(self, batch: Batch, adversary: Sequence[Any]) -> Any:
        import tensorflow as tf

        tfd = _distributions()
        outputs = tf.transpose(perceptron(adversary, batch.standard_score()[None]))
        fractions, *parameters = tf.split(outputs, self._sizes(batch.variables), axis=1)
        factors, values = [], []
        for index, (variable, given) in enumerate(zip(batch.variables, parameters, strict=True)):
            if variable.levels:
                logits = tf.reshape(given, [-1, self.options.components, variable.width])
                factors.append(tfd.Categorical(logits, dtype=tf.float32))
                values.append(batch.protected[index])
            else:
                means, raw = tf.split(given, 2, axis=1)
                factors.append(tfd.Normal(means, tf.nn.softplus(raw) + _MIN_WIDTH))
                values.append(tf.math.ndtri(tf.clip_by_value(batch.rank[index], 1e-4, 1 - 1e-4)))
        mixture = tfd.MixtureSameFamily(tfd.Categorical(fractions), tfd.Blockwise(factors))
        return batch.mean(mixture.log_prob(tf.stack(values, axis=1)))


@cache
def _distributions() -> Any:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # it imports distutils
        import tensorflow_probability as tfp

        return tfp.distributions
