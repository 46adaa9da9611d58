import gzip
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vhbb_decorr import InputError
from vhbb_decorr.readers.delimited import read_delimited
from vhbb_decorr.readers.tables import read_table

CLEAN = "mass,eta,pt,label\n1250.5,-0.25,1200,1\n98.125,1.5e-3,31000,0\n77,2.125,5,1\n"
VALUES = {
    "mass": [1250.5, 98.125, 77],
    "eta": [-0.25, 0.0015, 2.125],
    "pt": [1200, 31000, 5],
    "label": [1, 0, 1],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WANTED = ["label", "mass"]


def read(content, wanted=WANTED):
    return read_delimited(content.encode() if isinstance(content, str) else content, "t.csv", wanted)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "numpy": "# " + CLEAN.replace(",", " "),
    "numpy with commas": "# " + CLEAN,
    "decimal commas": GERMAN,
    "separator line": "sep=;\n" + GERMAN,
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.split()),
    "thousands": GERMAN.replace("1250", "1.250").replace("1200", "1.200").replace("31000", "31.000"),
    "spaced thousands": GERMAN.replace("1250", "1\u202f250").replace("31000", "31 000"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"').replace("31000", '"31,000"'),
    "title": "Run 2, all samples\n\n" + CLEAN,
    "padded title": "Run 2;;;\n;;;\n" + GERMAN,
    "title that names the columns": "label and mass of events\n" + CLEAN,
    "title as wide as the table": "a,b,c,d\n" + CLEAN,
    "comments": "# made today\n" + CLEAN.replace("\n98", "\n# a remark, of sorts\n98"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "blank lines": CLEAN.replace("\n", "\n\n") + ",,,\n",
    "joined files": CLEAN.replace("\n98", "\n\ufeffmass,eta,pt,label\n98"),
    "R's row names": "".join(
        f'"{i}" ' * bool(i) + line for i, line in enumerate(CLEAN.replace(",", " ").splitlines(True))
    ),
    "typeset minus": CLEAN.replace("-0.25", "\u22120.25").replace("2.125", "+2.125"),
    "truth values": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",False\n"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_it_was_saved_it_gives_the_same_numbers(content):
    rows = read(content)
    assert {name: rows.numbers(name).tolist() for name in VALUES} == VALUES
    assert not rows.notes


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (";", ".")]),
)
def test_every_float_comes_back_exactly(values, style):
    frame = pd.DataFrame({"mass": values, "eta": 0.5, "label": 1})
    assert read(frame.to_csv(sep=style[0], decimal=style[1])).numbers("mass").tolist() == values


def test_long_event_numbers_stay_exact():
    rows = read(f"mass,label\n{2**63 + 1},{2**53 + 1}\n")
    assert (rows.numbers("mass").tolist(), rows.numbers("label").tolist()) == ([2**63 + 1], [2**53 + 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("98.125", ""), r"t.csv, column 'mass', line 3 \(data row 2\): the value is missing"),
        ("Title\n\n" + CLEAN.replace("98.125", "NA"), r"'mass', line 5 \(data row 2\): the value is missing"),
        (CLEAN.replace("98.125", "#N/A"), "'mass', line 3 .* missing"),
        (CLEAN.replace("98.125", "-inf"), "'mass', line 3 .* infinite"),
        (CLEAN.replace("98.125", "1e999"), "'mass', line 3 .* infinite"),
        (CLEAN.replace("98.125", "98 GeV"), "'mass', line 3 .*'98 GeV' is not a number"),
        (
            GERMAN.replace("77", "77.5").replace("98,125", "98,5"),
            "'mass', line 4 .*'77.5' is not a number with the others' decimal mark",
        ),
        ("mass;label\n1.250;1\n98;0\n", "line 2 .*'1.250' may stand before decimals or between thousands"),
        ('mass,label\n"1,250",1\n98,0\n', "'1,250' may stand before decimals"),
        ("mass;a;b;label\n1,250;0,5;0.5;1\n", "'1,250' may stand before decimals"),
        (CLEAN.replace("98.125", "98,125"), "line 3: has 5 cells, and the header has 4"),
        (CLEAN[:-8], "line 4: has 2 cells"),
        (CLEAN.replace("31000", '"31000'), "line 3: .*quote"),
        (CLEAN.replace("eta", "mass"), "'mass': several columns have this name"),
        (CLEAN.partition("\n")[2], "no line names its columns"),
        ("mass,label\n", "no rows"),
        (" \n", "is empty"),
        (bytes(range(1, 256)) + b"\0", "is not a CSV"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("mass")


def test_other_columns_settle_an_ambiguous_one():
    assert read("mass;x;label\n1.250;0,5;1\n").numbers("mass") == [1250]
    assert read("mass;x;label\n1.250;0.5;1\n").numbers("mass") == [1.25]
    assert read("mass,label\n1.250,1\n").numbers("mass") == [1.25]


def test_a_fault_in_an_unused_column_does_no_harm():
    assert read(CLEAN.replace("31000", "#REF!")).numbers("mass").tolist() == VALUES["mass"]


def test_a_cell_of_several_lines_is_one_row():
    rows = read('mass,x,note,label\n1,2,"two\nlines",1\n,2,one,0\n')
    assert rows.values("note").tolist() == ["two\nlines", "one"]
    with pytest.raises(InputError, match=r"line 4 \(data row 2\)"):
        rows.numbers("mass")


def test_guesses_and_skipped_rows_are_told():
    rows = read(CLEAN.replace("eta", "größe").replace("\n98", "\n,,,\n98").encode("cp1252"))
    assert rows.numbers("größe").tolist() == VALUES["eta"]
    assert "Windows-1252" in rows.notes[0]
    assert "first in line 3, were skipped" in rows.notes[1]


def test_a_row_of_units_is_skipped_and_told():
    rows = read(CLEAN.replace("label\n", "label\nGeV,,[MeV],\n"))
    assert (rows.numbers("pt").tolist(), rows.place(0)) == (VALUES["pt"], "line 3 (data row 1)")
    assert "line 2 is taken for the columns' units" in rows.notes[0]


def test_many_batches_of_a_compressed_file(tmp_path):
    frame = pd.DataFrame({"mass": np.arange(45_000) / 8, "label": np.arange(45_000) % 2})
    (tmp_path / "t").write_bytes(gzip.compress(frame.to_csv(index=False).encode(), 1))
    rows = read_table(tmp_path / "t", WANTED)
    np.testing.assert_array_equal(rows.numbers("mass"), frame["mass"])
    assert rows.place(44_999) == "line 45001 (data row 45000)"


CELLS = [
    "1",
    "-2",
    "+3",
    "1.5",
    "1.250",
    "2,5",
    "1e3",
    "",
    "NA",
    "inf",
    " 7 ",
    "true",
    "a",
    '"4"',
    "#",
    "mass",
]
CELLS += ["2020-01-01", str(2**63 + 1), "0x1F", "1 000", ".5", "5.", "007", "NaN", "1_0", '"a\nb"', '"']
CELLS += [
    "1,250",
    '"2,5"',
    '""',
    '"a""b"',
    '"4"x',
    "-",
    "-0",
    "1e",
    "1e999",
    "nana",
    str(2**53 + 1),
    f"{2**53 + 1}.0",
    "é",
    "\xa0",
]


@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), min_size=3, max_size=3),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
)
def test_arrow_gives_what_the_tolerant_reader_gives(pools, separator, end):
    rows = [[pool[row % len(pool)] for pool in pools] for row in range(4)]
    content = "".join(separator.join(cells) + end for cells in [["mass", "x", "label"], *rows])

    def outcome():
        try:
            found = read(content)
        except InputError as error:
            return str(error)
        columns = {name: (column.dtype.kind, str(column.tolist())) for name, column in found.columns.items()}
        return columns, found.faults, found.lines.tolist(), found.notes

    with (
        mock.patch("vhbb_decorr.readers.delimited._read_with_arrow", return_value=[]),
        mock.patch("vhbb_decorr.readers.cells._plain_numbers", return_value=None),
    ):
        tolerant = outcome()
    assert outcome() == tolerant


@pytest.mark.parametrize("form", ["{!r}", "{:.18e}", "{:.7g}"])
def test_numbers_are_rounded_as_python_does(form):
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000) * 10.0 ** rng.integers(-200, 200, 5000)
    cells = [form.format(value) for value in values.tolist()]
    found = read("mass,label\n" + ",1\n".join([*cells, ""]))
    assert found.numbers("mass").tolist() == list(map(float, cells))


def test_an_ordinary_file_takes_the_fast_way():
    for content in CLEAN, GERMAN, SAVED["title"], SAVED["utf-16 with tabs"]:
        with mock.patch("vhbb_decorr.readers.delimited._read_tolerantly", side_effect=AssertionError):
            assert read(content).numbers("mass").tolist() == VALUES["mass"]


@pytest.mark.parametrize("last", ["Total,{},{}", ",{},{}", "n,{},{}", ",{},", '"Grand total",,\n,,'])
def test_a_row_of_totals_is_skipped_and_told(last):
    frame = pd.DataFrame({"mass": np.arange(20) + 0.25, "label": np.arange(20) % 2})
    rows = read(frame.to_csv() + last.format(*frame.sum()) + "\n")
    assert {name: rows.numbers(name).tolist() for name in frame} == frame.to_dict("list")
    assert rows.notes == [
        "t.csv: line 22 holds the totals of the rows above it. It was skipped, and has no row in the scores."
    ]
    frame.loc["Total"] = frame.sum()
    with pytest.raises(InputError, match="last row holds the totals"):
        read_table(frame, WANTED)


def test_an_outlier_or_a_sample_named_total_is_no_row_of_totals():
    assert read(CLEAN + CLEAN.partition("\n")[2] + "2851.25,1,1,1\n").length == 7
    assert read("mass,label\n1,total\n2,other\n3,total\n").length == 3


def test_an_accent_has_one_spelling():
    assert read("mass,label\n1,\u00e9\n2,e\u0301\n").values("label").tolist() == ["\u00e9"] * 2
