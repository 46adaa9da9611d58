import pickle

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pytest
import uproot

from vhbb_decorr import ConfigError, InputError
from vhbb_decorr.readers.tables import read_table

FRAME = pd.DataFrame(
    {
        "mass": np.float32([1.5, 2.5, 3.5]),
        "eta": np.float32([-1, 0, 1]),
        "jets": [2, 3, 2],
        "label": [True, False, True],
    }
)
WANTED = ["label", "mass"]


def columns(path):
    with h5py.File(path, "w") as file:
        for name in FRAME:
            file[f"events/{name}"] = FRAME[name].to_numpy()
        file["events/mass"][...] = FRAME["mass"]
        file["events/edges"] = np.arange(7.0)


def compound(path):
    with h5py.File(path, "w") as file:
        records = FRAME.to_records(index=False)
        file["events"] = np.asarray(records).astype(records.dtype.newbyteorder(">").descr)


def root(path, make="mktree", names=("events",)):
    with uproot.recreate(path) as file:
        for name in names:
            jagged = {"pt": ak.Array([[1.0], [], [2.0, 3.0]])}
            getattr(file, make)(name, {name: FRAME[name].to_numpy() for name in FRAME} | jagged)
        file["histogram"] = np.histogram([1, 2])


def folder(path):
    path.mkdir()
    FRAME[:2].to_parquet(path / "0.parquet")
    FRAME[2:].to_parquet(path / "1.parquet")


WRITERS = {
    "csv": FRAME.to_csv,
    "parquet": FRAME.to_parquet,
    "parquet of text": FRAME.astype(str).to_parquet,
    "parquet folder": folder,
    "pandas fixed": lambda path: FRAME.to_hdf(path, key="events"),
    "pandas table": lambda path: FRAME.to_hdf(
        path, key="a/b", format="table", data_columns=["eta"], complevel=3
    ),
    "hdf5 columns": columns,
    "hdf5 compound": compound,
    "tree": root,
    "rntuple": lambda path: root(path, "mkrntuple", ["folder/events"]),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_format_gives_the_same_columns_under_any_name(write, tmp_path):
    write(tmp_path / "données 1.dat")
    rows = read_table(tmp_path / "données 1.dat", WANTED)
    assert {name: rows.numbers(name).tolist() for name in FRAME} == FRAME.to_dict("list")
    assert not {"pt", "edges"} & rows.columns.keys()
    with pytest.raises(InputError, match=r"données 1\.dat: has no column 'Mass'\. Did you mean 'mass'"):
        read_table(tmp_path / "données 1.dat", ["label", "Mass"])


@pytest.mark.parametrize("form", ["fixed", "table"])
def test_text_categories_and_times_of_pandas(form, tmp_path):
    frame = FRAME.assign(kind=["s", "b", "s"], où=["x", "y", "é"], when=pd.date_range("2020", periods=3))
    if form == "table":
        frame["label"] = pd.Categorical([1, 0, 1], categories=[1, 0])
    frame.to_hdf(tmp_path / "t.h5", key="t", format=form)
    rows = read_table(tmp_path / "t.h5", WANTED)
    assert [rows.values(name).tolist() for name in ("label", "kind", "où")] == [
        [1, 0, 1],
        list("sbs"),
        list("xyé"),
    ]
    assert rows.unread == ["when"]


def test_a_pickle_in_an_hdf5_file_is_not_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    FRAME.to_hdf(tmp_path / "t.h5", key="t", format="table")
    with h5py.File(tmp_path / "t.h5", "r+") as file:
        file["t"].attrs["values_cols"] = np.bytes_(pickle.dumps(Touch(), 0))
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / "t.h5", WANTED)
    assert not (tmp_path / "touched").exists()


def test_several_trees_need_a_key(tmp_path):
    root(tmp_path / "t.root", names=["train", "test"])
    with pytest.raises(InputError, match=r"several such tables \(train, test\).*--key"):
        read_table(tmp_path / "t.root", WANTED)
    with pytest.raises(InputError, match="Did you mean 'train'"):
        read_table(tmp_path / "t.root", WANTED, key="trains")
    rows = read_table(tmp_path / "t.root", [*WANTED, "pt"], everything=False, key="test")
    assert rows.columns.keys() == set(WANTED)
    with pytest.raises(InputError, match="'pt': does not hold one number in each row"):
        rows.numbers("pt")
    FRAME.to_csv(tmp_path / "t.csv")
    with pytest.raises(ConfigError, match="Leave out --key"):
        read_table(tmp_path / "t.csv", WANTED, key="test")


@pytest.mark.parametrize("name", ["nano_dy.root", "nano_dy_rntuple.root", "nano_dy.parquet"])
def test_nanoaod_is_a_table_of_its_flat_branches(real_file, name):
    rows = read_table(real_file(name), ["MET_pt", "event", "Jet_pt"], everything=False)
    with uproot.open(real_file("nano_dy.root")) as file:
        np.testing.assert_array_equal(rows.numbers("MET_pt"), file["Events/MET_pt"].array())
    assert rows.unread == ["Jet_pt"]


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "float64", "object", "category", "int64[pyarrow]"])
def test_a_gap_is_named_by_column_and_row(dtype, tmp_path):
    frame = FRAME.assign(mass=pd.Series([1, None, 3], dtype=dtype))
    frame.to_parquet(tmp_path / "t.parquet")
    for table in frame, tmp_path / "t.parquet":
        with pytest.raises(
            InputError, match=r"column 'mass', row 1 \(counting from 0\): the value is missing"
        ):
            read_table(table, WANTED).numbers("mass")


@pytest.mark.parametrize("kind", ["parquet", "pandas fixed", "tree"])
def test_a_truncated_file_is_named(kind, tmp_path):
    WRITERS[kind](tmp_path / "t")
    (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes()[:400])
    with pytest.raises(InputError, match=r"/t: cannot be read"):
        read_table(tmp_path / "t", WANTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (b"version https://git-lfs", "git lfs pull"),
    ],
)
def test_what_is_no_table(content, message, tmp_path):
    if content:
        (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t", WANTED)
