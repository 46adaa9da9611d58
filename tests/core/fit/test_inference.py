"""The engine against pyhf and cabinetry left to themselves."""

import cabinetry
import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from tests.core.toy_analysis import stock_model, stock_significance
from vhbb_decorr.engine.asimov import asimov_significance
from vhbb_decorr.engine.cabinetry_fit import confirmed_fit, fitting
from vhbb_decorr.engine.fitting import impacts, scan
from vhbb_decorr.engine.likelihood import Likelihood, Minimum, observations
from vhbb_decorr.engine.limits import asymptotic_limits
from vhbb_decorr.engine.toys import draw
from vhbb_decorr.foundation.errors import FitError


def workspace(templates, rng=None, observed=None, highest=100):
    """Row 0 is the signal. With `rng`, every kind of modifier is added."""
    samples = []
    for index, values in enumerate(np.asarray(templates, float)):
        modifiers = [{"name": f"norm{index}", "type": "normfactor", "data": None}]
        if rng is not None:
            up, down = (list(values * rng.uniform(0.85, 1.15, len(values))) for _ in range(2))
            modifiers += [
                {"name": "shape", "type": "histosys", "data": {"hi_data": up, "lo_data": down}},
                {"name": "shape", "type": "normsys", "data": {"hi": 1.1, "lo": 0.8}},
                {"name": f"size{index % 2}", "type": "normsys", "data": {"hi": 0.95, "lo": 1.2}},
            ]
            if index:
                modifiers.append({"name": "staterror_a", "type": "staterror", "data": list(0.05 * values)})
        samples.append({"name": f"s{index}", "data": list(values), "modifiers": modifiers})
    bounds = [{"name": f"norm{index}", "bounds": [[0, highest]]} for index in range(len(samples))]
    data = np.sum(templates, axis=0) if observed is None else observed
    return {
        "version": "1.0.0",
        "channels": [{"name": "a", "samples": samples}],
        "observations": [{"name": "a", "data": [float(value) for value in data]}],
        "measurements": [{"name": "m", "config": {"poi": "norm0", "parameters": bounds}}],
    }


def discovery(spec, asimov):
    with fitting():
        return confirmed_fit(spec, asimov)


def expected_limits(fit, data=None):
    return asymptotic_limits(fit.likelihood, fit.data if data is None else data).limits[1:]


SIGNAL, FALLING = np.array([0, 4, 30, 6, 0, 0.0]), np.array([300, 220, 160, 120, 90, 70.0])
RISING = np.array([10, 20, 30, 50, 60, 80.0])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_likelihood_and_derivatives_equal_pyhfs(seed):
    rng = np.random.default_rng(seed)
    spec = workspace([SIGNAL, FALLING, RISING], rng, observed=[290, 250, 0, 170, 160, 140])
    pdf, data = stock_model(spec, asimov=False)
    likelihood, data = Likelihood.of(spec), np.array(data)
    assert likelihood.labels == pdf.config.par_names
    assert likelihood.data(observations(spec)) == pytest.approx(data)
    start = np.array(pdf.config.suggested_init())
    point = start + np.where(start == 0, 1.6, 0.1) * rng.uniform(-1, 1, len(start))

    def twice_nll(at):
        return -2 * pdf.logpdf(at, data)[0]

    gradient, curvature = likelihood.derivatives(point, data, exact=True)
    assert likelihood.deviance(point, data) - likelihood.deviance(start, data) == pytest.approx(
        twice_nll(point) - twice_nll(start)
    )
    assert gradient == pytest.approx(approx_fprime(point, twice_nll, 1e-7), rel=1e-4, abs=1e-3)
    numerical = approx_fprime(point, lambda at: likelihood.derivatives(at, data)[0], 1e-7)
    assert curvature == pytest.approx(numerical, rel=1e-3, abs=1e-2)


HARD = {
    "ordinary": [SIGNAL, FALLING, RISING],
    "two backgrounds of one shape": [SIGNAL, FALLING, 0.3 * FALLING, RISING],
    "nearly of one shape": [SIGNAL, FALLING, FALLING * np.linspace(0.3, 0.3001, 6), RISING],
    "a background driven to zero": [SIGNAL, FALLING, [0, 0, 0, 0, 2, 3]],
    "a small peak that must grow": [SIGNAL, FALLING, [0, 0.3, 0.5, 0.3, 0, 0]],
    "sculpted": [SIGNAL, [1, 30, 150, 50, 2, 1], [1, 8, 30, 12, 1, 0]],
    "sparse": [0.1 * SIGNAL, [0.5, 0, 0.2, 0, 0.1, 0], [0, 0.3, 0, 0.1, 0, 0.2]],
}


@pytest.mark.parametrize("templates", HARD.values(), ids=HARD)
def test_the_engine_agrees_with_cabinetry_where_fitting_is_hard(templates):
    fast = asimov_significance(templates[0], templates[1:])
    assert discovery(workspace(templates), True).significance == pytest.approx(fast, rel=1e-6)
    assert stock_significance(workspace(templates)) == pytest.approx(fast, rel=1e-3)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_sparse_and_degenerate_models_converge(seed, with_nuisances):
    rng = np.random.default_rng(seed)
    templates = rng.exponential(1, (5, 8)) * (rng.random((5, 8)) < 0.6) * 10 ** rng.uniform(-1, 3, (5, 1))
    templates[:2] += 0.01
    templates[4] = 0.5 * templates[rng.integers(0, 4)]
    fit = discovery(workspace(templates, rng if with_nuisances else None, highest=1e6), True)
    fast = asimov_significance(templates[0], templates[1:])
    assert fit.significance <= fast + 1e-3
    assert with_nuisances or fit.significance == pytest.approx(fast, rel=1e-4, abs=1e-4)


def test_a_significance_beyond_the_reach_of_p_values_is_finite():
    fit = discovery(workspace([1e4 * SIGNAL, 1e4 * FALLING]), True)
    assert fit.significance == pytest.approx(100 * asimov_significance(SIGNAL, [FALLING]))


def test_a_fit_with_systematics_equals_the_stock_one():
    spec = workspace([SIGNAL, FALLING, RISING], np.random.default_rng(0), [330, 228, 235, 170, 139, 160])
    fit = discovery(spec, asimov=False)
    stock = cabinetry.fit.fit(*stock_model(spec, asimov=False), tolerance=1e-3)
    assert fit.best.point == pytest.approx(stock.bestfit, abs=5e-3)
    assert fit.errors == pytest.approx(stock.uncertainty, rel=0.03)
    assert fit.significance == pytest.approx(stock_significance(spec, asimov=False), rel=1e-3)


def test_limit_scan_and_ranking_equal_the_stock_ones():
    spec = workspace([SIGNAL, FALLING, RISING], highest=10)
    fit, stock = discovery(spec, True), stock_model(spec)
    limit = cabinetry.fit.limit(*stock, bracket=(0.3, 3))
    assert asymptotic_limits(fit.likelihood, fit.data).limits == pytest.approx(
        [limit.observed_limit, *limit.expected_limit], abs=0.01
    )
    ranked = cabinetry.fit.ranking(*stock, tolerance=1e-3).postfit_up
    assert [row.postfit_up for row in impacts(fit)] == pytest.approx(ranked, abs=2e-3)
    curve = scan(fit)
    assert curve.signal_strength[0] == 0
    assert curve.twice_delta_nll[0] == pytest.approx(fit.significance**2)


@pytest.mark.parametrize("scale", [1e-2, 1e2])
def test_limits_outside_cabinetrys_default_bracket_are_found(scale):
    def median(factor):
        spec = workspace([factor * SIGNAL, FALLING], observed=FALLING, highest=1000)
        return expected_limits(discovery(spec, False))[2]

    assert not 0.1 < median(scale) < 10
    assert median(scale) == pytest.approx(median(1) / scale, rel=0.01)


def test_a_limit_beyond_the_bounds_is_an_error_and_pyhf_is_left_as_it_was():
    before = pyhf.get_backend(), pyhf.optimize.minuit_optimizer
    with pytest.raises(FitError, match="Widen the POI's Bounds"):
        expected_limits(discovery(workspace([1e-3 * SIGNAL, FALLING], highest=10), True))
    assert (pyhf.get_backend(), pyhf.optimize.minuit_optimizer) == before


def test_a_deficit_has_no_significance():
    fit = discovery(workspace([SIGNAL, FALLING], observed=FALLING - SIGNAL), False)
    assert (fit.significance, fit.signal_strength, fit.uncertainty, fit.on_bound) == (0, 0, None, ["norm0"])


def test_errors_beside_a_parameter_on_its_bound_are_those_with_it_fixed():
    spec = workspace([SIGNAL, RISING, FALLING], np.random.default_rng(0), [330, 228, 205, 110, 70, 50])
    fit = discovery(spec, asimov=False)
    assert fit.on_bound == ["norm1"]
    # MINUIT's own Hessian fails here, so the reference is the curvature of pyhf's likelihood.
    model, data = stock_model(spec, False)
    free = np.array(fit.likelihood.labels) != "norm1"
    steps = 1e-3 * np.eye(len(free))[free]

    def curvature(a, b):
        corners = [(i * j, fit.best.point + i * a + j * b) for i in (-1, 1) for j in (-1, 1)]
        return -sum(sign * model.logpdf(point, data)[0] for sign, point in corners) / 4e-6

    errors = np.sqrt(np.diag(np.linalg.inv([[curvature(a, b) for a in steps] for b in steps])))
    assert fit.errors[free] == pytest.approx(errors, rel=0.03)


def test_the_limit_on_a_huge_signal_is_as_precise_as_any():
    def limits(factor):
        fit = discovery(workspace([factor * SIGNAL, FALLING], highest=10), True)
        return factor * expected_limits(fit, fit.likelihood.expected(fit.likelihood.nominal(0.0)))

    assert limits(1e6) == pytest.approx(limits(1), rel=3e-3)


def test_a_batch_of_data_sets_is_fitted_like_each_alone():
    rng = np.random.default_rng(0)
    likelihood = Likelihood.of(workspace([SIGNAL, FALLING, RISING], rng))
    toys = draw(likelihood, likelihood.expected(likelihood.nominal()), 20, rng)
    alone = [likelihood.minimum(toy).deviance for toy in toys]
    assert likelihood.minima(toys).deviance == pytest.approx(alone) and len(set(alone)) == 20


def test_a_minimum_that_cabinetry_does_not_confirm_is_an_error(monkeypatch):
    real = Likelihood.minimum

    def stopping_early(self, data, start=None, held=None):
        point = real(self, data, start, held).point * [1, 1.05, 1]
        return Minimum(point, self.deviance(point, data))

    monkeypatch.setattr(Likelihood, "minimum", stopping_early)
    with pytest.raises(FitError, match="cabinetry finds"):
        discovery(workspace([SIGNAL, FALLING, RISING]), True)
