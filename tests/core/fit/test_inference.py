"""The guided fits against pyhf and cabinetry left to themselves."""

import cabinetry
import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from tests.core.toy_analysis import stock_model, stock_significance
from vhbb_decorr.fit import inference
from vhbb_decorr.fit.likelihood import Likelihood
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.asimov import asimov_significance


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


SIGNAL, FALLING = np.array([0, 4, 30, 6, 0, 0.0]), np.array([300, 220, 160, 120, 90, 70.0])
RISING = np.array([10, 20, 30, 50, 60, 80.0])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_likelihood_and_derivatives_equal_pyhfs(seed):
    rng = np.random.default_rng(seed)
    spec = workspace([SIGNAL, FALLING, RISING], rng, observed=[290, 250, 0, 170, 160, 140])
    pdf, data = stock_model(spec, asimov=False)
    likelihood, data = Likelihood.of(pdf), np.array(data)
    start = np.array(pdf.config.suggested_init())
    point = start + np.where(start == 0, 1.6, 0.1) * rng.uniform(-1, 1, len(start))

    def twice_nll(at):
        return -2 * pdf.logpdf(at, data)[0]

    gradient, curvature = likelihood.derivatives(point, data, exact=True)
    assert likelihood.deviance(point, data) + likelihood.saturated(data) == pytest.approx(twice_nll(point))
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
def test_three_fits_agree_where_fitting_is_hard(templates):
    fast = asimov_significance(templates[0], templates[1:])
    assert inference.discovery(workspace(templates), True).significance == pytest.approx(fast, rel=1e-6)
    assert stock_significance(workspace(templates)) == pytest.approx(fast, rel=1e-3)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_sparse_and_degenerate_models_converge(seed, with_nuisances):
    rng = np.random.default_rng(seed)
    templates = rng.exponential(1, (5, 8)) * (rng.random((5, 8)) < 0.6) * 10 ** rng.uniform(-1, 3, (5, 1))
    templates[:2] += 0.01
    templates[4] = 0.5 * templates[rng.integers(0, 4)]
    fit = inference.discovery(workspace(templates, rng if with_nuisances else None, highest=1e6), True)
    fast = asimov_significance(templates[0], templates[1:])
    assert fit.significance <= fast + 1e-3
    assert with_nuisances or fit.significance == pytest.approx(fast, rel=1e-4, abs=1e-4)


def test_a_significance_beyond_the_reach_of_p_values_is_finite():
    fit = inference.discovery(workspace([1e4 * SIGNAL, 1e4 * FALLING]), True)
    assert fit.significance == pytest.approx(100 * asimov_significance(SIGNAL, [FALLING]))


def test_a_fit_with_systematics_equals_the_stock_one():
    spec = workspace([SIGNAL, FALLING, RISING], np.random.default_rng(0), [330, 228, 235, 170, 139, 160])
    fit = inference.discovery(spec, asimov=False)
    stock = cabinetry.fit.fit(*stock_model(spec, asimov=False), tolerance=1e-3)
    assert fit.results.bestfit == pytest.approx(stock.bestfit, abs=5e-3)
    assert fit.results.uncertainty == pytest.approx(stock.uncertainty, rel=0.03)
    assert fit.significance == pytest.approx(stock_significance(spec, asimov=False), rel=1e-3)


def test_limit_scan_and_ranking_equal_the_stock_ones():
    spec = workspace([SIGNAL, FALLING, RISING], highest=10)
    fit, stock = inference.discovery(spec, True), stock_model(spec)
    limit = cabinetry.fit.limit(*stock, bracket=(0.3, 3))
    assert inference.limit(fit).expected_limit == pytest.approx(limit.expected_limit, abs=0.01)
    impacts = cabinetry.fit.ranking(*stock, tolerance=1e-3).postfit_up
    assert inference.ranking(fit).postfit_up == pytest.approx(impacts, abs=2e-3)
    scan = inference.scan(fit)
    assert scan.parameter_values[0] == 0
    assert scan.delta_nlls[0] == pytest.approx(fit.significance**2)


@pytest.mark.parametrize("scale", [1e-2, 1e2])
def test_limits_outside_cabinetrys_default_bracket_are_found(scale):
    def median(factor):
        spec = workspace([factor * SIGNAL, FALLING], observed=FALLING, highest=1000)
        return inference.limit(inference.discovery(spec, False)).expected_limit[2]

    assert not 0.1 < median(scale) < 10
    assert median(scale) == pytest.approx(median(1) / scale, rel=0.01)


def test_a_limit_beyond_the_bounds_is_an_error_and_pyhf_is_left_as_it_was():
    before = pyhf.get_backend(), pyhf.optimize.minuit_optimizer
    with pytest.raises(FitError, match="Widen the POI's Bounds"):
        inference.limit(inference.discovery(workspace([1e-3 * SIGNAL, FALLING], highest=10), True))
    assert (pyhf.get_backend(), pyhf.optimize.minuit_optimizer) == before


def test_a_deficit_has_no_significance():
    fit = inference.discovery(workspace([SIGNAL, FALLING], observed=FALLING - SIGNAL), False)
    assert (fit.significance, fit.signal_strength, fit.uncertainty, fit.on_bound) == (0, 0, None, ["norm0"])


def test_errors_beside_a_parameter_on_its_bound_are_those_with_it_fixed():
    spec = workspace([SIGNAL, RISING, FALLING], np.random.default_rng(0), [330, 228, 205, 110, 70, 50])
    fit = inference.discovery(spec, asimov=False)
    assert fit.on_bound == ["norm1"]
    # MINUIT's own Hessian fails here, so the reference is the curvature of pyhf's likelihood.
    model, data = stock_model(spec, False)
    free = np.array(fit.results.labels) != "norm1"
    steps = 1e-3 * np.eye(len(free))[free]

    def curvature(a, b):
        corners = [(i * j, fit.results.bestfit + i * a + j * b) for i in (-1, 1) for j in (-1, 1)]
        return -sum(sign * model.logpdf(point, data)[0] for sign, point in corners) / 4e-6

    errors = np.sqrt(np.diag(np.linalg.inv([[curvature(a, b) for a in steps] for b in steps])))
    assert fit.results.uncertainty[free] == pytest.approx(errors, rel=0.03)


def test_the_limit_on_a_huge_signal_is_as_precise_as_any():
    def limits(factor):
        fit = inference.discovery(workspace([factor * SIGNAL, FALLING], highest=10), True)
        return factor * inference.limit(fit, inference.asimov_data(fit, 0.0)).expected_limit

    assert limits(1e6) == pytest.approx(limits(1), rel=3e-3)
