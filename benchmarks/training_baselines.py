"""What one would write first: a plain XLA loop over one MIND model, and the textbook distance correlation."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from vhbb_decorr.training.device import start_tensorflow

tf = start_tensorflow()

BATCH = 1000
CLASSIFIER = (8, 30, 30, 30, 2)
CRITIC = (2, *[30] * 6, 1)


def network(sizes: tuple[int, ...]) -> tuple[list[Any], Callable[[Any], Any]]:
    rng = np.random.default_rng(0)
    weights = [tf.Variable(np.float32(rng.normal(0, np.sqrt(2 / n), (n, m)))) for n, m in pairwise(sizes)]
    biases = [tf.Variable(tf.zeros(size)) for size in sizes[1:]]

    def forward(values: Any) -> Any:
        for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
            values = tf.nn.relu(values @ weight + bias)
        return values @ weights[-1] + biases[-1]

    return weights + biases, forward


def _adam(variables: list[Any], rate: float) -> Callable[[Any, Any], None]:
    moments = [[tf.Variable(tf.zeros_like(variable)) for _ in range(2)] for variable in variables]
    count = tf.Variable(0.0)

    def descend(tape: Any, loss: Any) -> None:
        count.assign_add(1.0)
        size = rate * tf.sqrt(1 - 0.999**count) / (1 - 0.9**count)
        for variable, gradient, (m, v) in zip(
            variables, tape.gradient(loss, variables), moments, strict=True
        ):
            m.assign(0.9 * m + 0.1 * gradient)
            v.assign(0.999 * v + 0.001 * gradient * gradient)
            variable.assign_sub(size * m / (tf.sqrt(v) + 1e-8))

    return descend


def plain_loop(signal: np.ndarray, background: np.ndarray) -> Callable[[int], None]:
    """`run(steps)`, with two adversary updates in a step. The mass is the first of the eight columns."""
    pools = [tf.constant(events, tf.float32) for events in (signal, background)]
    (own, classifier), (adversary, critic) = network(CLASSIFIER), network(CRITIC)
    descend, ascend = _adam(own, 1e-3), _adam(adversary, 2e-3)
    half = BATCH // 2

    def draw(pool: Any) -> Any:
        return tf.gather(pool, tf.random.uniform([half], 0, pool.shape[0], tf.int32))

    def logits(events: Any) -> Any:
        head = classifier(events)
        return head[:, 0] + tf.nn.softplus(head[:, 1]) * tf.random.normal([events.shape[0]])

    def information(score: Any, mass: Any) -> Any:
        pairs = tf.concat([tf.stack([score, mass], 1), tf.stack([score, tf.roll(mass, 1, 0)], 1)], 0)
        value = critic(pairs)[:, 0]
        return tf.reduce_mean(value[:half]) - tf.reduce_logsumexp(value[half:]) + np.float32(np.log(half))

    def step(number: Any) -> tuple[Any]:
        events = tf.concat([draw(pool) for pool in pools], 0)
        with tf.GradientTape() as tape:
            logit = logits(events)
            entropy = tf.nn.sigmoid_cross_entropy_with_logits(np.repeat(np.float32([1, 0]), half), logit)
            loss = tf.reduce_mean(entropy) + 5 * information(tf.sigmoid(logit[half:]), events[half:, 0])
        descend(tape, loss)
        for _ in range(2):
            events = draw(pools[1])
            score = tf.sigmoid(logits(events))
            with tf.GradientTape() as tape:
                loss = -information(score, events[:, 0])
            ascend(tape, loss)
        return (number + 1,)

    @tf.function(jit_compile=True, autograph=False)
    def loop(steps: Any) -> Any:
        return tf.while_loop(lambda number: number < steps, step, (0,))[0]

    return lambda steps: loop(tf.constant(steps)).numpy()


def textbook_distance_correlation(x: Any, y: Any, weight: Any) -> Any:
    """From doubly centred N × N matrices, as in arXiv:2001.05310."""
    w = weight / tf.reduce_sum(weight)

    def centred(values: Any) -> Any:
        distance = tf.abs(values[:, None] - values)
        means = tf.reduce_sum(distance * w, axis=1)
        return distance - means - means[:, None] + tf.reduce_sum(means * w)

    def mean(matrix: Any) -> Any:
        return tf.reduce_sum(tf.reduce_sum(matrix * w, axis=1) * w)

    a, b = centred(x), centred(y)
    return mean(a * b) / tf.sqrt(mean(a * a) * mean(b * b))
