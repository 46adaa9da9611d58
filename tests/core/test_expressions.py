import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
        ("where(met > 150, n, 999)", [999, 3, 2]),
        ("minimum(n, 300) + maximum(n, -1) + n % 1000 + (n & 256)", [6, 9, 6]),
        ("(2 ** 64 + n) % 10", [8, 9, 8]),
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


ROOT_TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
CONSTANTS = [
    0,
    1,
    2,
    3,
    -1,
    127,
    128,
    256,
    999,
    -129,
    65536,
    2**31,
    2**32,
    2**53 + 1,
    2**63,
    2**64,
    0.1,
    -2.5,
    1e10,
]
PLAIN = {"minimum": min, "maximum": max, "where": lambda test, yes, no: yes if test else no, "abs": abs}
WHOLE_FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} % {})", "(-{})", "abs({})", "({} ** 2)"]
WHOLE_FORMS += ["minimum({}, {})", "maximum({}, {})", "where({} > {}, {}, {})", "(+{} & +{})", "(+{} | +{})"]
LAST_FORMS = ["{}", "{} / {}", "{} + {}", "{} - {}", "{} * {}", "{} % {}", "where({}, {}, {})", "not {}"]
LAST_FORMS += ["minimum({}, {})", *(f"{{}} {sign} {{}}" for sign in ("<", "<=", ">", ">=", "==", "!="))]


def extremes(kind):
    kind = np.dtype(kind)
    if kind.kind == "b":
        return np.array([True, False, True, True, False, False, True])
    if kind.kind == "f":
        return np.array([0.1, -2.5, 0, 1e10, 2**24, 2**53, 3e38], kind)
    low, high = np.iinfo(kind).min, np.iinfo(kind).max
    return np.array([low, high, 0, 1, 3, high - 1, high // 2 + 1], kind)


TYPED = {
    f"{np.dtype(kind).name}_{turn}": np.roll(extremes(kind), turn) for kind in ROOT_TYPES for turn in (0, 2)
}


def filled(forms, parts):
    return st.builds(lambda form, *words: form.format(*words), st.sampled_from(forms), *[parts] * 4)


def leaves(kinds, types):
    names = [name for name, column in TYPED.items() if column.dtype.kind in kinds]
    return st.sampled_from(names + [f"({value})" for value in CONSTANTS if isinstance(value, types)])


WHOLE = st.recursive(leaves("biu", int), lambda parts: filled(WHOLE_FORMS, parts), max_leaves=12)


@settings(max_examples=400)
@given(filled(LAST_FORMS, WHOLE | leaves("f", float)))
def test_every_number_type_of_root_gives_what_plain_python_gives(text):
    try:
        rows = [{name: column[row].item() for name, column in TYPED.items()} for row in range(7)]
        expected = [eval(text, PLAIN | row) for row in rows]
    except ZeroDivisionError:
        return
    found = np.broadcast_to(Expression(text).evaluate(TYPED), 7).tolist()
    is_whole = all(isinstance(value, int) for value in expected) and "float" not in text and "." not in text
    if is_whole and (
        -(2**63) <= min(expected) <= max(expected) < 2**63 or 0 <= min(expected) <= max(expected) < 2**64
    ):
        assert found == expected
    else:
        assert found == pytest.approx([float(value) for value in expected], rel=1e-15, abs=0)


def test_a_remainder_by_zero_is_no_number():
    first, second = Expression("n % (n - 3)").evaluate(COLUMNS)[:2]
    assert first == 0 and math.isnan(second)


def test_types_of_results():
    kinds = {
        "n": "u1",
        "n + n": "f8",
        "n % 2": "i8",
        "n > 1": "?",
        "where(n > 2, n, 999)": "i8",
        "n * 2**60": "i8",
    }
    assert {text: Expression(text).evaluate(COLUMNS).dtype for text in kinds} == kinds
