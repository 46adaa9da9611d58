"""A decorrelation method in a package of its own. Copy this folder to start yours."""

from pydantic import Field

from vhbb_decorr import Method, Settings


class Hsic(Method):
    """Minimise the Hilbert–Schmidt independence criterion, with Gaussian kernels."""

    lam = 100.0
    lam_grid = (0.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
    min_flatness = 5.0

    class Options(Settings):
        width: float = Field(0.5, gt=0, description="The kernels' width, in standard deviations.")

    def penalty(self, batch, adversary):
        import tensorflow as tf

        def kernel(rows):
            distance = tf.add_n([tf.square(row[:, None] - row) for row in tf.unstack(rows)])
            return tf.exp(-distance / (2 * self.options.width**2))

        score = kernel(batch.standard_score()[None])
        mass = kernel(batch.encode(12**0.5 * batch.rank))
        means = batch.mean(mass)
        centred = mass - means - means[:, None] + batch.mean(means)
        return batch.mean(batch.mean(score * centred))
