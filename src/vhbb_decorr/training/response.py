"""The randomised classifier's response, differentiable. `model.kernel.draw_logit` is its twin for scoring."""

import math

import tensorflow as tf

from vhbb_decorr.model.kernel import MIN_WIDTH


def draw_logit(head: tf.Tensor, gaussians: int, choice: tf.Tensor, place: tf.Tensor) -> tf.Tensor:
    """A draw from each event's mixture: the uniform `choice` picks a Gaussian, and `place` its quantile."""
    if not gaussians:
        return head[0]
    means, raw, logits = tf.split(head, [gaussians, gaussians, gaussians - 1])
    widths = tf.nn.softplus(raw) + MIN_WIDTH
    quantiles = means + widths * tf.math.ndtri(place)
    if gaussians == 1:
        return tf.reshape(quantiles, [-1])

    fractions = tf.nn.softmax(tf.concat([tf.zeros_like(means[:1]), logits], axis=0), axis=0)
    chosen = tf.reduce_sum(tf.cast(tf.cumsum(fractions)[:-1] < choice, tf.int32), axis=0)
    drawn = tf.reduce_sum(quantiles * tf.one_hot(chosen, gaussians, axis=0, dtype=head.dtype), axis=0)
    drawn = tf.stop_gradient(drawn)
    # Implicit reparametrisation (arXiv:1805.08498): the draw moves so that its quantile stays, which
    # gives the mixture fractions a gradient too.
    pulls = (drawn - means) / widths
    level = tf.reduce_sum(fractions * tf.math.erfc(-pulls / math.sqrt(2)), axis=0) / 2
    density = tf.reduce_sum(fractions * tf.exp(-pulls * pulls / 2) / widths, axis=0) / math.sqrt(2 * math.pi)
    return drawn - (level - tf.stop_gradient(level)) / tf.stop_gradient(density + 1e-12)
