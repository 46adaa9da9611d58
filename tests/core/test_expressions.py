import pickle

import numpy as np
import pytest

from vhbb_decorr import ConfigError, Expression

COLUMNS = {
    "met": np.array([100.0, 200.0, 300.0]),
    "n": np.array([2, 3, 2], dtype=np.uint8),
    "Event.Weight": np.array([1.0, -1.0, 2.0]),
    "process": np.array(["a", "b", "a"], dtype=object),
}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(met > 150) & (n == 2)", [False, False, True]),
        ("met > 150 and not n == 2", [False, True, False]),
        ("~(met > 150) | (n == 3)", [True, True, False]),
        ("150 < met <= 200", [False, True, False]),
        ("(n & 1) == 1", [False, True, False]),
        ("n - 3", [-1, 0, -1]),
        ("(met > 0) + (met > 150)", [1, 2, 2]),
        ("where(n == 2, abs(-Event.Weight), 2 ** -1)", [1, 0.5, 2]),
        ("process == 'a'", [True, False, True]),
        (" met\n / 1e2", [1, 2, 3]),
    ],
)
def test_value(text, value):
    assert pickle.loads(pickle.dumps(Expression(text))).evaluate(COLUMNS).tolist() == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('x', 'w')", "not allowed"),
        ("met.sum()", "not allowed"),
        ("met[0]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("met.__class__", "no column"),
        ("mett > 1", "Did you mean 'met'"),
        ("met > 150 & n == 2", "brackets"),
        ("(met > 1) & n == 2", "brackets"),
        ("met > 1 && n == 2", "Write & and |"),
        ("met & n", "type"),
        ("~n", "true-or-false"),
        ("n == '2'", "text with a number"),
        ("'a' * 99999999999", "type"),
        ("sqrt(met, n)", "takes 1"),
        ("-" * 60 + "met", "nested"),
        ("met" + " + met" * 400, "longer than"),
        ("", "cannot be parsed"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(ConfigError, match=message):
        Expression(text).evaluate(COLUMNS)


def test_a_tower_of_powers_ends_at_once():
    assert Expression("9 ** 9 ** 9 ** 9").evaluate({}) == np.inf


def test_functions_of_small_integers_have_full_precision():
    count = np.array([3, 20], np.uint8)
    found = Expression("exp(n) + log(n) * hypot(n, n) + cosh(n)").evaluate({"n": count})
    n = count.astype(float)
    np.testing.assert_allclose(found, np.exp(n) + np.log(n) * n * 2**0.5 + np.cosh(n), rtol=1e-14)


@pytest.mark.parametrize("kind", [np.uint8, np.float64])
def test_a_flag_joins_a_comparison_and_a_count_is_refused(kind):
    columns = {"flag": np.array([1, 1, 0], kind), "count": np.array([2, 1, 0], kind), "x": [2, 0, 2]}
    assert Expression("flag & (x > 1)").evaluate(columns).tolist() == [True, False, False]
    with pytest.raises(ConfigError, match=r"write \(x != 0\)"):
        Expression("count & (x > 1)").evaluate(columns)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("!(x != 1)", r"~\("),
        ("TMath::Abs(x) < 1 && y", "& and .*; abs"),
        ("x^2", r"\*\*"),
        ("fabs(x)", "abs for"),
    ],
)
def test_roots_spellings_get_their_cure(text, cure):
    with pytest.raises(ConfigError, match=f"Write {cure}"):
        Expression(text)
