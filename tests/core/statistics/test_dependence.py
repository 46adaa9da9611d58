import numpy as np
import pytest
from scipy.spatial.distance import jensenshannon
from sklearn.metrics import mutual_info_score

from vhbb_decorr.statistics.divergence import inverse_jsd
from vhbb_decorr.statistics.efficiency import efficiency_against_mass
from vhbb_decorr.statistics.information import binned_information
from vhbb_decorr.statistics.quantiles import thresholds


def test_inverse_jsd_equals_scipys():
    p, q = [0, 3, 5, 1], [2, 2, 0, 7]
    assert inverse_jsd(p, q) == pytest.approx(jensenshannon(p, q, base=2) ** -2)


def test_inverse_jsd_of_equal_empty_and_negative_histograms():
    assert inverse_jsd([1, 2, 7], [0.1, 0.2, 0.7]) == np.inf
    assert np.isnan(inverse_jsd([0, 0], [1, 2]))
    assert inverse_jsd([-1, 2, 1], [1, 1, 1]) == inverse_jsd([0, 2, 1], [1, 1, 1])


def test_each_estimator_equals_scikit_learns_on_its_own_bins():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = x + rng.normal(size=2000)

    def on_equal_widths(bins):
        return mutual_info_score(None, None, contingency=np.histogram2d(x, y, bins)[0].astype(int))

    ranks = [np.argsort(np.argsort(values)) // 100 for values in (x, y)]
    assert binned_information(x, y) == pytest.approx(
        {
            "tukey_mosteller": on_equal_widths(44),
            "bendat_piersol": on_equal_widths(39),
            "cellucci": mutual_info_score(*ranks),
        }
    )


def test_weights_turn_independent_gaussians_into_correlated_ones():
    x, y = np.random.default_rng(1).uniform(-4, 4, (2, 200_000))
    weights = np.exp(-(x**2 - 1.6 * x * y + y**2) / (2 * 0.36))
    weighted, plain = binned_information(x, y, weights), binned_information(x, y)
    # With as many cells as events, the plug-in bias dominates Tukey–Mosteller.
    assert weighted["bendat_piersol"] - plain["bendat_piersol"] == pytest.approx(-np.log(0.36) / 2, abs=0.06)
    assert all(weighted[name] > plain[name] + 0.35 for name in plain)


def test_information_of_a_constant_is_zero_and_of_nothing_is_nan():
    assert max(binned_information(np.ones(100), np.arange(100)).values()) < 1e-12
    assert np.isnan(list(binned_information([], [], []).values())).all()


def test_thresholds_use_signed_weights():
    values, weights = np.array([4, 3, 2, 1.0]), np.array([1, -1, 2, 2.0])
    assert thresholds(values, weights, [0, 0.25, 0.5, 0.9, 1]).tolist() == [np.inf, 4, 2, 1, -np.inf]


def test_efficiency_is_flat_for_an_independent_score_and_follows_a_dependent_one():
    rng = np.random.default_rng(2)
    mass, score, weights = rng.uniform(0, 1, (3, 40_000))
    is_signal, edges = np.arange(40_000) < 1000, np.linspace(0, 1, 41)
    (flat,) = efficiency_against_mass(np.where(is_signal, 1, score), mass, weights, is_signal, edges, [0.2])
    assert (flat.background_efficiency, flat.signal_efficiency) == pytest.approx((0.2, 1), abs=1e-3)
    assert np.std((flat.efficiency - 0.2) / flat.error) == pytest.approx(1, abs=0.25)
    (step,) = efficiency_against_mass(mass, mass, weights, is_signal, [0, 0.4, 0.6, 1], [0.5])
    assert step.efficiency == pytest.approx([0, 0.5, 1], abs=0.04)
