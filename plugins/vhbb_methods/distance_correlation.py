"""Weighted squared distance correlation, differentiable in x.

With weights w that sum to 1, a_ij = |x_i − x_j|, a_i = Σ_j w_j a_ij, and b likewise for y:

    dCov²(x, y) = Σ w_i w_j a_ij b_ij − 2 Σ w_i a_i b_i + (Σ w_i a_i)(Σ w_i b_i)
    dCorr² = dCov²(x, y) / √(dCov²(x, x) dCov²(y, y)), or 0 if x or y is constant.
"""

import tensorflow as tf

_LEAF_BITS = 5  # blocks of this many bits of rank are quicker pair by pair


def by_pairs(x: tf.Tensor, y: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
    """O(N²), for y of shape (dimensions, events)."""
    w = weight / tf.reduce_sum(weight)
    a = tf.abs(x[:, None] - x)
    b = tf.sqrt(tf.add_n([tf.square(row[:, None] - row) for row in tf.unstack(y)]))
    ab, aa, bb = (tf.reduce_sum(w * tf.reduce_sum(w * pairs, axis=1)) for pairs in (a * b, a * a, b * b))
    return _correlation(w, tf.reduce_sum(w * a, axis=1), tf.reduce_sum(w * b, axis=1), ab, aa, bb)


def by_sorting(x: tf.Tensor, y: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
    """O(N log N), for y of shape (events,). The idea is that of Huo and Székely, arXiv:1410.1503.

    Once both orders are known, every |·| is a sum with fixed signs, and so linear in x.
    """
    by_y = tf.argsort(y)
    by_x = tf.argsort(tf.gather(tf.stop_gradient(x), by_y))
    # From here on events stand in the order of y, and `by_x` lists their ranks in the order of x.
    # Doubles, because the result is a small difference of large sums.
    x, y, w = (tf.cast(_permute(values, by_y), tf.float64) for values in (x, y, weight))
    w /= tf.reduce_sum(w)
    x, y = x - tf.reduce_sum(w * x), y - tf.reduce_sum(w * y)
    x_rank = tf.math.invert_permutation(by_x)

    moments = tf.stack([w, w * y], axis=1)
    below_y = tf.cumsum(moments, exclusive=True)
    below_x = _permute(tf.cumsum(_permute(tf.stack([w, w * y, w * x], 1), by_x), exclusive=True), x_rank)
    # Σ_j sign(x_i − x_j) sign(y_i − y_j) moments_j, but for a term j = i that cancels in the next line.
    signed = 4 * _below_both(by_x, x_rank, moments) - 2 * below_x[:, :2] - 2 * below_y
    signed += tf.reduce_sum(moments, axis=0)
    ab = 2 * tf.reduce_sum(w * x * tf.stop_gradient(y * signed[:, 0] - signed[:, 1]))

    a = x * (2 * below_x[:, 0] - 1) - 2 * below_x[:, 2]
    b = y * (2 * below_y[:, 0] - 1) - 2 * below_y[:, 1]
    aa, bb = 2 * tf.reduce_sum(w * x * x), 2 * tf.reduce_sum(w * y * y)
    return tf.cast(_correlation(w, a, b, ab, aa, bb), tf.float32)


def _permute(values: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    # Adding zero makes the gather's gradient dense, which the operations before it need.
    return tf.gather(values + 0, order)


def _below_both(by_x: tf.Tensor, x_rank: tf.Tensor, moments: tf.Tensor) -> tf.Tensor:
    """For each event, the sum of `moments` over the events of lower x and lower y.

    A radix sort from the order of x into that of y, highest bit first. At each bit the events stand in
    blocks that agree in all higher bits, ordered by x. One whose bit is set lies above, in both x and y,
    exactly those before it in its block whose bit is clear.
    """
    count = by_x.shape[0]
    leaf = 2**_LEAF_BITS
    padding = -count % leaf
    rank = tf.reshape(tf.pad(x_rank, [[0, padding]]), [-1, leaf])
    within = tf.range(leaf)
    below = (rank[:, None, :] < rank[:, :, None]) & (within < within[:, None])
    blocks = tf.reshape(tf.pad(moments, [[0, padding], [0, 0]]), [-1, leaf, 2])
    total = tf.reshape(tf.cast(below, tf.float64) @ blocks, [-1, 2])[:count]

    with_count = tf.concat([moments, tf.ones((count, 1), tf.float64)], axis=1)
    place = tf.range(count)

    def split(size: tf.Tensor, order: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        high = tf.bitwise.bitwise_and(order, size) > 0
        start = tf.bitwise.bitwise_and(place, -2 * size)
        sums = tf.cumsum(tf.where(high[:, None], tf.zeros((), tf.float64), tf.gather(with_count, order)))
        sums = tf.pad(sums, [[1, 0], [0, 0]])
        before = sums[:-1] - tf.gather(sums, start)
        lows = tf.cast(before[:, 2], tf.int32)
        gained = tf.where(high[:, None], before[:, :2], tf.zeros((), tf.float64))
        target = tf.where(high, place + size - lows, start + lows)
        moved = tf.scatter_nd(target[:, None], order, [count])
        return size // 2, moved, tf.tensor_scatter_nd_add(total, order[:, None], gained)

    top = tf.constant(2 ** (count - 1).bit_length() // 2)
    return tf.while_loop(lambda size, *_: size >= leaf, split, (top, by_x, total))[2]


def _correlation(
    w: tf.Tensor, a: tf.Tensor, b: tf.Tensor, ab: tf.Tensor, aa: tf.Tensor, bb: tf.Tensor
) -> tf.Tensor:
    def covariance(pairs: tf.Tensor, one: tf.Tensor, other: tf.Tensor) -> tf.Tensor:
        return pairs - 2 * tf.reduce_sum(w * one * other) + tf.reduce_sum(w * one) * tf.reduce_sum(w * other)

    spreads = covariance(aa, a, a), covariance(bb, b, b)
    varies = tf.minimum(*spreads) > 1e-18
    # The inner `where` keeps the gradient finite for a constant.
    norm = tf.math.rsqrt(tf.where(varies, spreads[0] * spreads[1], tf.ones_like(ab)))
    return tf.where(varies, covariance(ab, a, b) * norm, tf.zeros_like(ab))
