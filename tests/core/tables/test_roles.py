import numpy as np
import pandas as pd
import pytest

from vhbb_decorr import InputError
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.readers.tables import read_table
from vhbb_decorr.selection.labels import default_features, read_labels


def labels(values, signal=None):
    return read_labels(read_table(pd.DataFrame({"y": values}), ["y"]), "y", signal).is_signal.tolist()


@pytest.mark.parametrize(
    ("values", "signal"),
    [
        ([1, 0, 0], None),
        ([1.0, -1.0, -1.0], None),
        ([True, False, False], None),
        (["s", "b", "b"], None),
        (["Signal", "background", "Background"], None),
        ([0, 1, 1], "0"),
        ([2.0, 1.0, 3.0], 2),
        ([False, True, True], "false"),
        (["VH", "top", "Z"], "VH"),
        (["VH", "top", "Top"], "vh"),
        (["B", "b", "b"], "B"),
        (["VH", "410470", "364100"], "VH"),
    ],
)
def test_labels(values, signal):
    assert labels(values, signal) == [True, False, False]


@pytest.mark.parametrize(
    ("values", "signal", "message"),
    [
        ([1, 2], None, "holds 1, 2. Name the signal's value with --signal"),
        ([0, 1, 2], None, "--signal"),
        (["top", "VH"], None, "--signal"),
        (["top", "VH"], "ZH", "no row has the value 'ZH'"),
        ([1, 1], None, "all rows have the label 1"),
        ([1, None, 0], None, "row 1 .* missing"),
        (["VH", None, "top"], "VH", "row 1 .* missing"),
    ],
)
def test_labels_that_need_a_guess_are_refused(values, signal, message):
    with pytest.raises(InputError, match=message):
        labels(values, signal)


@pytest.mark.parametrize("shuffled", [False, True])
def test_default_features_keep_the_measurements_and_drop_what_leaks(shuffled):
    rng, count = np.random.default_rng(0), 2000
    label, place = (np.arange(count) >= 800).astype(int), np.arange(count)
    honest = {
        "mass": np.sort(rng.exponential(size=count).reshape(2, -1)).ravel(),
        "jets": rng.poisson(2 + label),
        "pt_mev": rng.exponential(50_000, count).astype(int),
        "strong": rng.normal(3 * label),
        "width": rng.uniform(size=count),
        "rare": (rng.uniform(size=count) < 0.01).astype(int),
    }
    leaks = {
        "a": (place, "looks like an index"),
        "b": (np.where(label, place - 800, place).astype(float), "looks like an index"),
        "c": (np.cumsum(rng.integers(1, 900, count)), "looks like an index"),
        "d": (1 - label, "gives the label away"),
        "e": (np.where(label, 2, rng.choice([1, 3], count)), "gives the label away"),
        "f": (np.linspace(0, 1, count), "gives the label away" if shuffled else "looks like an index"),
        "eventNumber": (place % 900, "is named like an index"),
        "Unnamed: 0": (place, "is named like an index"),
        "genWeight": (rng.normal(1 + label), "is named like a weight"),
        "sample": (np.where(label, "VH", "top"), "holds text"),
        "flag": (7, "is constant"),
        "void": (np.nan, "is empty"),
    }
    frame = pd.DataFrame(
        honest | {name: values for name, (values, _) in leaks.items()} | {"y": label, "k": 0.5}
    )
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    chosen = default_features(read_table(frame, ["y"]), frame["y"].to_numpy() == 1, ["mass"], ["y", "k"])
    assert chosen.names == tuple(sorted(honest))
    assert chosen.left_out == {name: reason for name, (_, reason) in leaks.items()}


def test_a_damaged_column_is_an_error_and_not_dropped():
    rows = read_table(pd.DataFrame({"y": [0, 1, 0], "x": ["(1.5)", "2.5", "(3.5)"]}), ["y"])
    with pytest.raises(InputError, match=r"'x', row 0 .*'\(1.5\)' is not a number"):
        default_features(rows, np.array([False, True, False]), [], ["y"])


def test_labels_that_differ_in_case_are_one():
    found = read_labels(
        read_table(pd.DataFrame({"y": ["Signal", "top", "signal", "Top"]}), ["y"]), "y", "signal"
    )
    assert found.is_signal.tolist() == [True, False, True, False]
    assert found.values.tolist() == ["Signal", "Top", "Signal", "Top"]
    assert "are taken for one label" in found.notes[0]


@pytest.mark.parametrize(
    ("names", "signal", "expected", "note"),
    [
        (None, None, [True, False], "0 is taken for signal"),
        (["Signal", "Background"], None, [True, False], "0 is taken for signal"),
        (["Background", "Signal"], None, [False, True], "1 is taken for signal"),
        (["Signal", "Background"], 1, [False, True], "'className' calls the rows background"),
    ],
)
def test_tmva_numbers_its_signal_zero(names, signal, expected, note):
    frame = pd.DataFrame({"classID": [0, 1]} | ({"className": names} if names else {}))
    found = read_labels(read_table(frame, ["classID"]), "classID", signal)
    assert found.is_signal.tolist() == expected
    assert note in found.notes[0]


def test_a_column_with_gaps_is_a_default_input_unless_they_tell_the_label():
    is_signal, x = np.arange(100) % 2 == 0, np.random.default_rng(0).normal(size=100)
    columns = {
        "x": np.where(x > 1, np.nan, x),
        "y": np.where(x > 1, np.inf, x),
        "z": np.where(is_signal, x, np.nan),
    }
    chosen = default_features(Rows("table", 100, columns), is_signal, (), ())
    assert chosen.names == ("x",) and "infinite" in chosen.left_out["y"] and "missing" in chosen.left_out["z"]


@pytest.mark.parametrize("name", ["isBkg", "is_background", "label_QCD"])
def test_a_flag_of_the_background_is_not_taken_for_the_signal_s(name):
    rows = read_table(pd.DataFrame({name: [True, False, False]}), [name])
    labels = read_labels(rows, name)
    assert labels.is_signal.tolist() == [False, True, True] and "0 is taken for signal" in labels.notes[0]
    assert read_labels(rows, name, 1).is_signal.tolist() == [True, False, False]
