"""Each error estimate against the scatter of samples that really are drawn again."""

import numpy as np
import pytest
from scipy.optimize import minimize

from vhbb_decorr.statistics.bootstrap import Histogram, replicas
from vhbb_decorr.statistics.divergence import inverse_jsd
from vhbb_decorr.statistics.flatness import flatness
from vhbb_decorr.statistics.spurious import spurious_signal

BINS = 18
SIGNAL = 100 * np.exp(-0.5 * ((np.arange(BINS) - 8) / 1.5) ** 2)


def draw(rng, bump):
    """A weighted background, and a selection whose efficiency has a bump of this height."""
    size = rng.poisson(10_000)
    index = np.minimum(rng.gamma(3, 2.5, size).astype(int), BINS - 1)
    weights = rng.lognormal(0, 0.5, size) * rng.choice([1, -1], size, p=[0.95, 0.05])
    passed = rng.random(size) < 0.25 * (1 + bump * SIGNAL[index] / 100)
    return [
        Histogram(np.bincount(index, w, BINS), np.bincount(index, w**2, BINS))
        for w in (weights * passed, weights)
    ]


def test_replicas_scatter_as_resampled_events_do():
    rng = np.random.default_rng(0)
    bins = [rng.lognormal(0, 1, 50), np.array([2.0]), np.array([1.0, -1.0, 0.2]), -np.ones(9), np.zeros(1)]
    drawn = replicas(Histogram(*(np.array([(w**k).sum() for w in bins]) for k in (1, 2))), 20_000, rng)
    resampled = np.column_stack([rng.poisson(1, (20_000, len(w))) @ w for w in bins])
    assert drawn.std(axis=0) == pytest.approx(resampled.std(axis=0), rel=0.04)
    assert drawn.mean(axis=0) == pytest.approx(resampled.mean(axis=0), rel=0.02, abs=0.05)


@pytest.mark.parametrize("bump", [0, 1])
def test_errors_match_the_scatter_between_samples(bump):
    rng = np.random.default_rng(1)
    samples = [draw(rng, bump) for _ in range(300)]
    values = [inverse_jsd(region.values, whole.values) for region, whole in samples]
    strengths = [spurious_signal(SIGNAL, *sample, 1, rng).value for sample in samples[:150]]
    errors = [flatness(*sample, 200, rng).error for sample in samples[:20]]
    assert np.median(errors) == pytest.approx(np.ptp(np.quantile(values, [0.16, 0.84])) / 2, rel=0.25)
    assert spurious_signal(SIGNAL, *samples[0], 1000, rng).error == pytest.approx(np.std(strengths), rel=0.2)


def test_an_independent_selection_sits_at_the_noise_floor_and_a_bump_does_not():
    rng = np.random.default_rng(2)
    found = [flatness(*draw(rng, 0), 20, rng) for _ in range(80)]
    floor = np.median([result.noise_floor for result in found])
    assert floor == pytest.approx(np.median([result.inverse_jsd for result in found]), rel=0.15)
    assert np.mean([result.p_value for result in found]) == pytest.approx(0.5, abs=0.1)
    assert flatness(*draw(rng, 1), 20, rng).p_value < 0.001


@pytest.mark.parametrize("strength", [-0.5, 0, 1.9])
def test_spurious_signal_recovers_an_injected_bump_or_dip(strength):
    whole = np.linspace(2000, 500, BINS)
    region = 0.2 * whole + strength * SIGNAL
    rng = np.random.default_rng(0)
    found = spurious_signal(SIGNAL, Histogram(region, region), Histogram(whole, whole), 50, rng)
    fisher = np.array([SIGNAL, whole]) / region @ np.array([SIGNAL, whole]).T
    assert found.value == pytest.approx(strength, abs=1e-9)
    assert found.fit_error == pytest.approx(np.sqrt(np.linalg.inv(fisher)[0, 0]))


def test_spurious_signal_equals_a_general_minimiser():
    rng = np.random.default_rng(3)
    region, whole = draw(rng, 0.5)

    def nll(point):
        rate = point[0] * SIGNAL + point[1] * whole.values
        return np.sum(rate - region.values * np.log(rate))

    best = minimize(nll, [1, 0.25], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x
    assert spurious_signal(SIGNAL, region, whole, 20, rng).value == pytest.approx(best[0], abs=1e-4)


def test_empty_regions_give_nan():
    rng = np.random.default_rng(0)
    empty, whole = Histogram(np.zeros(BINS), np.zeros(BINS)), Histogram(np.ones(BINS), np.ones(BINS))
    assert np.isnan(flatness(empty, whole, 20, rng).inverse_jsd)
    assert np.isnan(spurious_signal(SIGNAL, empty, whole, 20, rng).value)
    assert np.isnan(spurious_signal(0 * SIGNAL, whole, whole, 20, rng).value)
