"""Each penalty against an answer known from elsewhere."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from vhbb_decorr import Batch, Variable
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.training.device import start_tensorflow

MASS, KIND = Variable("mass"), Variable("kind", (0.0, 1.0))


@pytest.fixture(scope="module")
def tf():
    return start_tensorflow()


def tensors(score, protected, weight=None):
    protected = np.atleast_2d(protected)
    rank = (stats.rankdata(protected, axis=1) - 0.5) / len(score)
    weight = np.ones(len(score)) if weight is None else weight / weight.mean()
    return [start_tensorflow().constant(np.float32(a)) for a in (score, protected, rank, weight)]


def supremum(tf, name, variables, score, protected):
    """Train the adversary on the first half of the events, and evaluate the penalty on the second."""
    from vhbb_decorr.training.loop.compiled import Adam, unflatten

    method = resolve(name, {name: {"hidden": (24, 24)}}).penalty
    arrays = method.adversary(variables, np.random.default_rng(0))
    columns, half, steps = tensors(score, protected), len(score) // 2, 1000

    def penalty(values, rows):
        batch = Batch(variables, *(tf.gather(column, rows, axis=-1) for column in columns))
        return method.penalty(batch, unflatten(values, [array.shape for array in arrays]))

    def update(count, adam):
        with tf.GradientTape() as tape:
            tape.watch(adam.values)
            loss = -penalty(adam.values, (tf.range(500) + 499 * count) % half)
        rate = 0.01 * (1 - tf.cast(count, tf.float32) / steps)
        return count + 1, adam.descend(tape.gradient(loss, adam.values), rate, 0.9)

    @tf.function(jit_compile=True, autograph=False)
    def fit(adam):
        return tf.while_loop(lambda count, _: count < steps, update, (0, adam))[1]

    start = tf.nest.map_structure(tf.constant, Adam.start(arrays))
    return float(penalty(fit.get_concrete_function(start)(start).values, tf.range(half, 2 * half)))


def gaussians(rho):
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 100_000).T
    return 0.5 + 0.1 * x, y


def test_mind_is_the_mutual_information_of_correlated_gaussians(tf):
    assert supremum(tf, "mind", (MASS,), *gaussians(0.7)) == pytest.approx(-0.5 * np.log(0.51), abs=0.015)


def test_emax_is_minus_the_conditional_entropy_of_a_gaussian_and_a_coin(tf):
    score, mass = gaussians(0.7)
    kind = np.random.default_rng(1).random(len(score)) < stats.norm.cdf(score, 0.5, 0.1)
    coin = integrate.quad(lambda p: stats.entropy([p, 1 - p]), 0, 1)[0]
    entropy = 0.5 * np.log(2 * np.pi * np.e * 0.51) + coin
    assert supremum(tf, "emax", (MASS, KIND), score, [mass, kind]) == pytest.approx(-entropy, abs=0.015)


def test_mind_sees_a_dependence_on_two_variables_that_neither_shows_alone(tf):
    rng = np.random.default_rng(0)
    mass, kind = rng.normal(size=100_000), rng.integers(2, size=100_000)
    score = 0.5 + 0.1 * (0.7 * mass * (2 * kind - 1) + 0.51**0.5 * rng.normal(size=100_000))
    found = supremum(tf, "mind", (MASS, KIND), score, [mass, kind])
    assert found == pytest.approx(-0.5 * np.log(0.51), abs=0.02)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_disco_equals_dcor_on_events_repeated_by_their_weight(tf, dimensions, monkeypatch):
    with monkeypatch.context() as patch:
        # The import would spend a minute compiling kernels that the naive method never calls.
        for name in ("njit", "guvectorize"):
            patch.setattr(f"numba.{name}", lambda *args, **options: lambda function: function)
        import dcor

    rng = np.random.default_rng(0)
    mass, weight = rng.normal(size=(dimensions, 300)).round(1), rng.integers(1, 4, 300)
    score = (rng.random(300) / 2 + np.exp(-(mass[0] ** 2)) / 2).round(2)
    batch = Batch((MASS,) * dimensions, *tensors(score, mass, weight))
    expected = dcor.distance_correlation_sqr(score.repeat(weight), mass.T.repeat(weight, 0), method="naive")
    assert float(resolve("disco").penalty.penalty(batch, [])) == pytest.approx(expected, rel=1e-5)


def slow_distance_correlation(tf, x, y, w):
    def centred(values):
        distance = tf.abs(values[:, None] - values)
        means = tf.linalg.matvec(distance, w)
        return distance - means - means[:, None] + tf.reduce_sum(means * w)

    a, b, pairs = centred(x), centred(y), w * w[:, None]
    return tf.reduce_sum(pairs * a * b) / tf.sqrt(tf.reduce_sum(pairs * a * a) * tf.reduce_sum(pairs * b * b))


def value_and_gradient(tf, function, x, *others):
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = function(x, *others)
    return float(value), tf.convert_to_tensor(tape.gradient(value, x)).numpy()


@settings(max_examples=15)
@given(st.sampled_from([5, 31, 32, 33, 64, 65, 257, 700]), st.integers(0, 99))
def test_sorting_equals_the_quadratic_formula_with_signed_weights(tf, count, seed):
    from vhbb_methods.distance_correlation import by_sorting

    rng = np.random.default_rng(seed)
    y = rng.normal(size=count).round(1)
    x, weight = (
        rng.random(count) + np.cos(y),
        np.where(np.arange(count) % 7 == 6, -0.3, 1 + rng.random(count)),
    )
    single = [tf.constant(np.float32(values)) for values in (x, y, weight)]
    x, y, weight = (tf.cast(values, tf.float64) for values in single)
    value, gradient = value_and_gradient(tf, by_sorting, *single)
    expected = value_and_gradient(
        tf, lambda x: slow_distance_correlation(tf, x, y, weight / tf.reduce_sum(weight)), x
    )
    assert value == pytest.approx(expected[0], rel=1e-5)
    assert gradient == pytest.approx(expected[1], abs=1e-5 * np.abs(expected[1]).max())


@pytest.mark.parametrize("dimensions", [1, 2])
def test_disco_of_a_constant_is_zero_with_a_finite_gradient(tf, dimensions):
    method = resolve("disco").penalty
    score, *rest = tensors(np.full(100, 0.3), np.random.default_rng(0).normal(size=(dimensions, 100)))
    value, gradient = value_and_gradient(
        tf, lambda x: method.penalty(Batch((MASS,) * dimensions, x, *rest), []), score
    )
    assert value == 0
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("degree", [1, 2])
def test_mode_is_blind_to_polynomials_up_to_its_order(tf, degree):
    # A two-valued score: F differs between masses only in the gap, and there by the share of high scores.
    rng = np.random.default_rng(0)
    mass = rng.uniform(-1, 1, 200_000)
    share = 0.5 + 0.3 * np.polynomial.Legendre.basis(degree)(mass)
    batch = Batch((MASS,), *tensors(np.where(rng.random(len(mass)) < share, 0.8, 0.2), mass))
    gap = 2  # in standard deviations of the score
    for order in range(3):
        found = float(resolve("mode", {"mode": {"order": order}}).penalty.penalty(batch, []))
        assert found == pytest.approx(gap * share.var() * (order < degree), rel=0.15, abs=1e-4)
