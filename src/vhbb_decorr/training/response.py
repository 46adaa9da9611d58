"""The randomised classifier's response, differentiable. `model.kernel.draw_logit` is its twin for scoring."""

import tensorflow as tf
from tensorflow_probability.python import distributions as tfd

from vhbb_decorr.model.kernel import MIN_WIDTH


def draw_logit(head: tf.Tensor, gaussians: int, choice: tf.Tensor, place: tf.Tensor) -> tf.Tensor:
    """A draw from each event's mixture: the uniform `choice` picks a Gaussian, and `place` its quantile."""
    if not gaussians:
        return head[0]
    means, raw, logits = tf.split(head, [gaussians, gaussians, gaussians - 1])
    widths = tf.nn.softplus(raw) + MIN_WIDTH
    if gaussians == 1:
        return tf.reshape(tfd.Normal(means, widths).quantile(place), [-1])

    logits = tf.transpose(tf.concat([tf.zeros_like(means[:1]), logits], axis=0))
    components = tfd.Normal(tf.transpose(means), tf.transpose(widths))
    mixture = tfd.MixtureSameFamily(tfd.Categorical(logits), components)
    running = tf.cumsum(tf.nn.softmax(logits), axis=1)[:, :-1]
    chosen = tf.reduce_sum(tf.cast(running < choice[:, None], tf.int32), axis=1)
    drawn = tf.reduce_sum(
        components.quantile(place[:, None]) * tf.one_hot(chosen, gaussians, dtype=head.dtype), axis=1
    )
    drawn = tf.stop_gradient(drawn)
    # Implicit reparametrisation (arXiv:1805.08498): the draw moves so that its quantile stays, which
    # gives the mixture fractions a gradient too.
    level = mixture.cdf(drawn)
    return drawn - (level - tf.stop_gradient(level)) / tf.stop_gradient(mixture.prob(drawn) + 1e-12)
