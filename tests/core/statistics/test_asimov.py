import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vhbb_decorr.engine.asimov import asimov_significance
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bins import bin_index, effective_events, fit_ready
from vhbb_decorr.statistics.significance import binned_significance


def by_expectation_maximisation(signal, backgrounds):
    observed, factors = signal + backgrounds.sum(axis=0), np.ones(len(backgrounds))
    for _ in range(5000):
        factors *= backgrounds @ (observed / (factors @ backgrounds)) / backgrounds.sum(axis=1)
    rate = factors @ backgrounds
    return np.sqrt(2 * np.sum(observed * np.log(observed / rate) - observed + rate))


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_fast_fit_equals_its_slow_twin(seed, processes):
    rng = np.random.default_rng(seed)
    signal = rng.exponential(20, 12)
    backgrounds = rng.exponential(1, (processes, 12)) * 10 ** rng.uniform(0, 2, (processes, 1))
    slow = by_expectation_maximisation(signal, backgrounds)
    assert asimov_significance(signal, backgrounds) == pytest.approx(slow, rel=1e-4)


def test_one_background_has_a_closed_form():
    signal, background = np.array([0, 10, 3.0]), np.array([100, 50, 20.0])
    observed = signal + background
    rate = background * observed.sum() / background.sum()
    exact = np.sqrt(2 * np.sum(observed * np.log(observed / rate)))
    assert asimov_significance(signal, [background]) == pytest.approx(exact, rel=1e-8)


def test_splitting_or_adding_an_empty_background_changes_nothing():
    signal, background = np.array([0, 10, 3.0]), np.array([100, 50, 20.0])
    split = [0.3 * background, 0.7 * background, 0 * background]
    assert asimov_significance(signal, split) == pytest.approx(asimov_significance(signal, [background]))


def test_a_signal_that_looks_like_a_background_is_not_seen():
    assert asimov_significance([1, 5, 1], [[2, 10, 2], [50, 40, 30]]) < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_significance_grows_as_the_root_of_the_luminosity(scale):
    signal, backgrounds = np.array([0, 10, 3.0]), np.array([[100, 50, 20.0], [1, 2, 30.0]])
    scaled = asimov_significance(scale * signal, scale * backgrounds)
    assert scaled == pytest.approx(np.sqrt(scale) * asimov_significance(signal, backgrounds), rel=1e-5)


def test_a_histogram_that_is_not_finite_is_refused():
    with pytest.raises(FitError, match="not finite"):
        asimov_significance([1, np.nan], [[1, 1]])


def test_binned_significance_adds_bins_in_quadrature_and_skips_those_without_background():
    one = np.sqrt(2 * (15 * np.log(1.5) - 5))
    assert binned_significance([5, 5, 9, 9], [10, 10, 0, -1]) == pytest.approx(np.sqrt(2) * one)


def test_flow_goes_into_the_end_bins():
    assert bin_index(np.array([-5, 0, 1, 1.5, 2, 99]), [0, 1, 2]).tolist() == [0, 0, 1, 1, 1, 1]


def test_bins_without_background_are_merged_and_negative_ones_emptied():
    values = np.array([[1, 2, 3, 4, 5.0], [0, 7, -1, 8, 0], [0, -2, 0, 1, 0]])
    assert fit_ready(values, 0).tolist() == [[6, 9], [7, 8], [0, 1]]
    assert fit_ready(np.array([[1.0], [0.0]]), 0).shape == (2, 0)


def test_effective_events():
    assert effective_events([30, 0, -1], [90, 0, 1]).tolist() == [10, 0, 0]
