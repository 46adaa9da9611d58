"""One training step of one network, as a pure function of tensors."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vhbb_decorr.methods.perceptron import perceptron, perceptron_arrays
from vhbb_decorr.methods.protocol import Batch, Method, Variable
from vhbb_decorr.model.network import MIN_WIDTH, head_size
from vhbb_decorr.training.batch_table import BACKGROUND, FIRST_PROCESS
from vhbb_decorr.training.device import distributions
from vhbb_decorr.training.loop.compiled import Adam, DeviceTable, branch, draw_rows, unflatten, uniform
from vhbb_decorr.training.nuisance import CELLS

_CELL_EVENTS = 256
_SOFT_CUTS = np.array([-1, 0, 1, 2], np.float32)  # in standard deviations of a cell's logit
_GRACE = 50  # updates in which a new adversary, whose output may start at zero, cannot count as dead


class State(NamedTuple):
    classifier: Adam
    adversary: Adam


class Controls(NamedTuple):
    """What may differ between networks without a new compilation."""

    key: tf.Tensor
    spans: tf.Tensor
    lam: tf.Tensor
    nuisance_lam: tf.Tensor
    learning_rate: tf.Tensor
    adversary_learning_rate: tf.Tensor
    weight_decay: tf.Tensor
    shrinkage: tf.Tensor
    steps: tf.Tensor
    decay_steps: tf.Tensor
    fresh_adversary: tf.Tensor


@dataclass(frozen=True)
class Step:
    """All that is fixed at compile time. Equal steps share one compiled loop."""

    inputs: int
    variables: tuple[Variable, ...]
    hidden: tuple[int, ...]
    gaussians: int
    batch_size: int
    processes: int
    has_nuisances: bool
    signed: bool
    momentum: float
    shared_pass: bool
    revive: bool
    separate_updates: int
    """Adversary updates on batches of their own."""
    method: Method | None = field(compare=False)
    method_identity: tuple[type, str] | None

    @property
    def _sizes(self) -> list[int]:
        """Events from each stratum."""
        half = self.batch_size // 2
        return [self.batch_size - half, half, *[half // 2] * self.processes]

    @property
    def _penalised(self) -> list[int]:
        """Events from each stratum that the penalty sees."""
        return [self._sizes[0] if self.method and self.method.uses_signal else 0, *self._sizes[1:]]

    @property
    def classifier_shapes(self) -> list[tuple[int, ...]]:
        return [array.shape for array in self._classifier(np.random.default_rng(0))]

    def _classifier(self, rng: np.random.Generator) -> list[np.ndarray]:
        arrays = perceptron_arrays([self.inputs, *self.hidden, head_size(self.gaussians)], rng)
        # Components start apart, or they would stay alike; and narrow, so that they do not drown the means.
        arrays[-1][: self.gaussians, 0] = 0.5 * (np.arange(self.gaussians) - (self.gaussians - 1) / 2)
        arrays[-1][self.gaussians : 2 * self.gaussians] = -2
        return arrays

    def _adversaries(self, rng: np.random.Generator) -> list[np.ndarray]:
        """One adversary for the whole background, then one for each process."""
        if not self.method:
            return []
        return [a for _ in range(1 + self.processes) for a in self.method.adversary(self.variables, rng)]

    def initial(self, rng: np.random.Generator) -> State:
        return State(Adam.start(self._classifier(rng)), Adam.start(self._adversaries(rng)))

    def __call__(
        self, state: State, controls: Controls, table: DeviceTable, number: tf.Tensor
    ) -> tuple[State, tf.Tensor]:
        """The next state, and (loss, penalty). While `number` is negative only the adversary learns."""
        key = branch(controls.key, number)
        classifier, adversary = state
        signal, background = self._sizes[:2]
        rows = self._draw(table, controls, self._sizes, key)
        with tf.GradientTape() as tape:
            tape.watch(classifier.values)
            logit = self._logit(classifier.values, rows, key)
            sign = np.repeat(np.array([-1, 1, 0], np.float32), [signal, background, sum(self._sizes[2:])])
            weight = self._weights(rows[-1], self._sizes) * np.abs(sign)
            total = loss = tf.reduce_sum(weight * tf.nn.softplus(sign * logit)) / self.batch_size
            penalty = tf.zeros(())
            if self.method:
                unseen = signal - self._penalised[0]
                score = tf.sigmoid(logit[unseen:])
                with tape.stop_recording():
                    penalty, slope, ascent = self._penalise(
                        adversary.values, score, rows[:, unseen:], controls
                    )
                total += controls.lam * tf.reduce_sum(slope * score)
            if self.has_nuisances:
                # At full strength from the start, it would hold the network at a score of pure noise.
                strength = controls.nuisance_lam * tf.minimum(2 * _real(number) / controls.steps, 1.0) ** 2
                total += strength * self._dependence(classifier.values, controls, table, branch(key, -1))

        rate = controls.learning_rate * tf.minimum(
            1.0, (controls.steps - _real(number)) / controls.decay_steps
        )
        updated = classifier.descend(tape.gradient(total, classifier.values), rate, self.momentum)
        updated = updated._replace(values=self._regularise(updated.values, rate, controls, number))
        classifier = Adam(*(tf.where(number < 0, *pair) for pair in zip(classifier, updated, strict=True)))
        if adversary.values.shape[0]:
            if self.shared_pass:
                adversary = adversary.descend(-ascent, controls.adversary_learning_rate, self.momentum)
            adversary = self._follow(classifier.values, adversary, controls, table, key)
            if self.revive:
                adversary = self._revived(adversary, slope, controls)
        return State(classifier, adversary), tf.stack([loss, penalty])

    def _dependence(
        self, values: tf.Tensor, controls: Controls, table: DeviceTable, key: tf.Tensor
    ) -> tf.Tensor:
        """Half the squared correlations of soft cuts on the score with the nuisances, summed over their cells.

        For a weak dependence this is about the mutual information. It needs no adversary, so it can be strong.
        """
        first = FIRST_PROCESS + self.processes
        rows = self._draw(table, controls, [0] * first + [_CELL_EVENTS] * (2 * CELLS), key)
        logit = tf.reshape(self._logit(values, rows, key), [-1, 1, _CELL_EVENTS])
        cuts = _standardised(tf.sigmoid(2 * (_standardised(logit) - _SOFT_CUTS[:, None])))
        contrasts = tf.reshape(
            rows[self.inputs + 2 * len(self.variables) : -1], [-1, 2 * CELLS, _CELL_EVENTS]
        )
        # Without each event's product with itself, the square has no bias from the batch's size.
        sums, squares = (tf.einsum("cke,jce->ckj", cuts**power, contrasts**power) for power in (1, 2))
        squared = tf.reduce_sum(tf.reduce_mean(sums * sums - squares, axis=1), axis=1) / _CELL_EVENTS**2
        return tf.reduce_sum(tf.where(controls.spans[first:, 1] > 0, squared, 0.0)) / 2

    def _regularise(
        self, values: tf.Tensor, rate: tf.Tensor, controls: Controls, number: tf.Tensor
    ) -> tf.Tensor:
        """Weight decay, then a proximal L1 step that grows over the first third. Biases are left alone."""
        is_weight = [np.full(shape, 1 - index % 2) for index, shape in enumerate(self.classifier_shapes)]
        rates = rate * Adam.start(is_weight).values
        values *= 1 - rates * controls.weight_decay
        pull = rates * controls.shrinkage * tf.clip_by_value(3 * _real(number) / controls.steps, 0.0, 1.0)
        return values - tf.maximum(-pull, tf.minimum(values, pull))

    def _revived(self, adversary: Adam, slope: tf.Tensor, controls: Controls) -> Adam:
        """Start the adversaries afresh if one no longer responds to any score.

        Facing an independent score, the best adversary is a constant, and it can get there by switching off a
        whole ReLU layer. No gradient brings that back, and the classifier would be free to sculpt.
        """
        signal, *parts = tf.split(tf.abs(slope), self._penalised)
        steepest = tf.stack([tf.reduce_max(part) for part in parts]) + tf.reduce_sum(signal)
        present = controls.spans[BACKGROUND : BACKGROUND + 1 + self.processes, 1] > 0
        dead = tf.reduce_any(present & (steepest == 0)) & (adversary.count >= _GRACE)
        fresh = controls.fresh_adversary, 0.0, 0.0, 0.0
        return Adam(*(tf.where(dead, *pair) for pair in zip(fresh, adversary, strict=True)))

    def _follow(
        self, classifier: tf.Tensor, adversary: Adam, controls: Controls, table: DeviceTable, key: tf.Tensor
    ) -> Adam:
        def update(count: tf.Tensor, adversary: Adam) -> tuple[tf.Tensor, Adam]:
            batch_key = branch(key, count + 1)
            rows = self._draw(table, controls, self._penalised, batch_key)
            score = tf.sigmoid(self._logit(classifier, rows, batch_key))
            ascent = self._penalise(adversary.values, score, rows, controls)[2]
            return count + 1, adversary.descend(-ascent, controls.adversary_learning_rate, self.momentum)

        if self.separate_updates <= 1:
            return update(tf.constant(0), adversary)[1] if self.separate_updates else adversary
        return tf.while_loop(lambda count, _: count < self.separate_updates, update, (0, adversary))[1]

    def _draw(self, table: DeviceTable, controls: Controls, sizes: list[int], key: tf.Tensor) -> tf.Tensor:
        # An absent process is stood in for by the whole background, and its penalty counts for nothing.
        spans = tf.where(controls.spans[:, 1:] > 0, controls.spans, controls.spans[BACKGROUND])
        return draw_rows(table, spans, sizes, key)

    def _logit(self, values: tf.Tensor, rows: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
        head = perceptron(unflatten(values, self.classifier_shapes), rows[: self.inputs])
        if not self.gaussians:
            return head[0]
        logit = response(head, self.gaussians)
        if self.gaussians == 1:
            return logit.quantile(uniform(key, 3, rows.shape[1]))
        return logit.sample(seed=tf.bitcast(tf.stack([key, key]), tf.int32))

    def _weights(self, signs: tf.Tensor, sizes: list[int]) -> tf.Tensor:
        """Weights of mean 1 in each stratum."""
        if not self.signed:
            return tf.ones(signs.shape)
        return tf.concat([s / tf.maximum(tf.reduce_mean(s), 0.05) for s in tf.split(signs, sizes)], axis=0)

    def _penalise(
        self, values: tf.Tensor, score: tf.Tensor, rows: tf.Tensor, controls: Controls
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The penalty, and from one backward pass its gradients in the scores and in the adversary."""
        assert self.method
        seen, *sizes = self._penalised
        weight = self._weights(rows[-1], self._penalised)
        protected, rank = tf.split(rows[self.inputs : self.inputs + 2 * len(self.variables)], 2)
        present = tf.cast(controls.spans[FIRST_PROCESS : FIRST_PROCESS + self.processes, 1] > 0, tf.float32)
        shares = [1.0, *tf.unstack(present / tf.maximum(tf.reduce_sum(present), 1.0))]
        shapes = [np.shape(array) for array in self._adversaries(np.random.default_rng(0))]
        each = len(shapes) // len(sizes)
        with tf.GradientTape() as tape:
            tape.watch([score, values])
            arrays = unflatten(values, shapes)
            penalty = tf.zeros(())
            tensors = score, protected, rank, weight
            signal = Batch(self.variables, *(tensor[..., :seen] for tensor in tensors)) if seen else None
            for index, (start, stop) in enumerate(pairwise(np.cumsum([seen, *sizes]).tolist())):
                parts = [*(tensor[..., start:stop] for tensor in tensors), signal]
                term = self.method.penalty(Batch(self.variables, *parts), arrays[index * each :][:each])
                penalty += shares[index] * tf.ensure_shape(term, ())
        slope, ascent = tape.gradient(penalty, [score, values], unconnected_gradients="zero")
        return penalty, tf.convert_to_tensor(slope), ascent


def _standardised(values: tf.Tensor) -> tf.Tensor:
    centred = values - tf.reduce_mean(values, axis=-1, keepdims=True)
    return centred * tf.math.rsqrt(tf.reduce_mean(centred * centred, axis=-1, keepdims=True) + 1e-6)


def _real(number: tf.Tensor) -> tf.Tensor:
    return tf.cast(number, tf.float32)


def response(head: tf.Tensor, gaussians: int) -> Any:
    """The distribution of each event's logit, given the last layer. `Network.score` draws from the same one."""
    tfd = distributions()
    means, raw, logits = tf.split(head, [gaussians, gaussians, gaussians - 1])
    widths = tf.nn.softplus(raw) + MIN_WIDTH
    if gaussians == 1:
        return tfd.Normal(tf.reshape(means, [-1]), tf.reshape(widths, [-1]))
    fractions = tfd.Categorical(tf.transpose(tf.pad(logits, [[1, 0], [0, 0]])))
    # Implicit reparametrisation (arXiv:1805.08498) gives the fractions a gradient too.
    components = tfd.Normal(tf.transpose(means), tf.transpose(widths))
    return tfd.MixtureSameFamily(fractions, components, reparameterize=True)
