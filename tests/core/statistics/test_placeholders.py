import numpy as np
import pytest

from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing


def ordinary(count=5000):
    rng = np.random.default_rng(0)
    return {
        "pt": 20 + rng.exponential(60, count),
        "eta": rng.normal(0, 1.5, count),
        "phi": rng.uniform(-np.pi, np.pi, count).round(3),
        "jets": rng.poisson(3, count).astype(float),
        "flag": rng.integers(2, size=count).astype(float),
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1, 1000, 0.001])
@pytest.mark.parametrize("placeholder", [-99, -999, -9999, -999.9, 99999])
def test_a_placeholder_is_found_in_any_unit(placeholder, unit, dtype):
    for name, values in ordinary().items():
        values[::7] = placeholder
        column = (values * unit).astype(dtype)
        found = find_placeholders(column)
        assert found == pytest.approx((placeholder * unit,)), name
        assert np.array_equal(is_missing(values * unit, found), values == placeholder)


def test_rare_several_hidden_and_unusual_placeholders_are_found():
    pt, eta = ordinary()["pt"], ordinary()["eta"]
    assert find_placeholders([*pt, -999, np.nan, np.inf]) == (-999,)
    assert find_placeholders([*eta, *[-9999, -999, -99] * 5]) == (-9999, -999, -99)
    assert find_placeholders([*eta * 50_000, *[-999] * 50]) == (-999,)
    assert find_placeholders([*eta, *[-1000] * 50]) == (-1000,)
    assert find_placeholders(np.radians([*eta, *[-999] * 50])) == (np.radians(-999),)
    assert find_placeholders([-999] * 4) == (-999,)


def test_ordinary_columns_have_none():
    rng = np.random.default_rng(1)
    columns = ordinary() | {
        "rounded cosine": np.cos(rng.uniform(0, np.pi, 50_000)).round(3),
        "clipped score": np.tanh(rng.normal(0, 3, 5000)).clip(-0.999, 0.999),
        "capped": rng.exponential(400, 5000).clip(0, 999),
        "whole MeV": rng.normal(0, 800, 200_000).round(),
        "padded with zeros": np.where(rng.random(5000) < 0.5, 0, rng.normal(91, 1, 5000)),
        "particle": rng.choice([-211, -13, -11, 11, 13, 22, 211, 2212], 5000),
        "row": np.arange(1000),
        "heavy tail": rng.standard_cauchy(5000),
        "weight": rng.choice([-225892.0, 225892.0], 5000),
        "text": np.array(["-999", "a"]),
        "empty": np.array([]),
    }
    assert {name: found for name, c in columns.items() if (found := find_placeholders(c))} == {}
