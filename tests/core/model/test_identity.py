import numpy as np
import pytest
from scipy import stats

from vhbb_decorr import InputError, event_keys
from vhbb_decorr.model.identity import _normal_quantile, draws, folds

KEYS = event_keys(1, 1, np.arange(100_000))


def test_keys_tell_run_block_and_event_apart():
    grid = np.indices((30, 30, 30)).reshape(3, -1)
    assert len(np.unique(event_keys(*grid))) == 30**3


@pytest.mark.parametrize("dtype", [np.int16, np.uint32, np.int64, np.uint64, np.float64])
def test_keys_do_not_depend_on_the_integer_type(dtype):
    assert np.array_equal(event_keys(1, 1, np.arange(50, dtype=dtype)), KEYS[:50])


def test_fractions_are_no_identity():
    with pytest.raises(InputError, match="whole number"):
        event_keys(1, 1, [0.5])


@pytest.mark.parametrize("stride", [1, 2, 1024])
def test_folds_are_even_whatever_the_numbering(stride):
    fold = folds(event_keys(1, 1, stride * np.arange(30_000)), 3)
    assert stats.chisquare(np.bincount(fold)).pvalue > 1e-3


@pytest.mark.parametrize("seed", [0, 1])
def test_draws_have_their_distribution_inside_each_fold(seed):
    uniform, normal = draws(KEYS, seed)
    for fold in range(2):
        member = folds(KEYS, 2) == fold
        assert stats.kstest(uniform[member], "uniform").pvalue > 1e-3
        assert stats.kstest(normal[member], "norm").pvalue > 1e-3


def test_draws_are_independent_of_each_other_and_between_seeds():
    correlation = np.corrcoef([*draws(KEYS, 0), *draws(KEYS, 1)])
    assert np.abs(correlation - np.eye(4)).max() < 0.012


def test_normal_quantile_equals_scipy():
    levels = np.concatenate([np.geomspace(1e-10, 0.4, 200), 1 - np.geomspace(1e-10, 0.4, 200)])
    assert [_normal_quantile(p) for p in levels] == pytest.approx(stats.norm.ppf(levels), rel=1e-8)
