import pickle
import shutil
import uuid

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pytest
import uproot

from vhbb_decorr import Branches, ConfigError, InputError, open_tree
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


def opened(write):
    def to_path(path):
        with path.open("wb") as stream:
            write(stream)

    return to_path


def sheets(stream):
    with pd.ExcelWriter(stream, engine="openpyxl") as book:
        FRAME.to_excel(book, sheet_name="Events", startrow=2, startcol=1, index=False)
        book.sheets["Events"]["A1"] = "A title"
        pd.DataFrame({"remarks": ["none"]}).to_excel(book, sheet_name="Notes", index=False)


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
    "hdf5 blosc": lambda path: FRAME.to_hdf(path, key="t", complib="blosc", complevel=5),
    "hdf5 bzip2": lambda path: FRAME.to_hdf(path, key="t", format="table", complib="bzip2", complevel=5),
    "npz": opened(lambda stream: np.savez(stream, edges=np.arange(7.0), **FRAME.to_dict("series"))),
    "npy": opened(lambda stream: np.save(stream, FRAME.to_records(index=False))),
    "xlsx": opened(sheets),
    "feather": FRAME.to_feather,
    "json": FRAME.to_json,
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "json in utf-16": lambda path: path.write_text(FRAME.to_json(), "utf-16"),
    "json split": lambda path: FRAME.to_json(path, orient="split"),
    "zipped csv": lambda path: FRAME.to_csv(path, compression="zip"),
    "tree": root,
    "rntuple": lambda path: root(path, "mkrntuple", ["folder/events"]),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_format_gives_the_same_columns_under_any_name(write, tmp_path):
    write(tmp_path / "données 1.dat")
    rows = read_table(tmp_path / "données 1.dat", WANTED)
    assert {name: rows.numbers(name).tolist() for name in FRAME} == FRAME.to_dict("list")
    assert not {"pt", "edges"} & rows.columns.keys()
    with open_tree(tmp_path / "données 1.dat") as tree:
        assert set(FRAME) <= set(tree.texts if write is WRITERS["parquet of text"] else tree.flat_numbers)
        assert Branches(tree, 1, 3).per_event("mass").tolist() == [2.5, 3.5]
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
    with pytest.raises(InputError, match=r"/t: (the file cannot be read|it is truncated)"):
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


def test_parquet_parts_come_in_natural_order(tmp_path):
    for part in range(12):
        pd.DataFrame({"mass": [part + 0.5 if part else 0], "label": 1}).to_parquet(
            tmp_path / f"part.{part}.parquet"
        )
    (tmp_path / "_SUCCESS").touch()
    assert read_table(tmp_path, WANTED).numbers("mass").tolist() == [0, *np.arange(1, 12) + 0.5]


def test_a_matrix_gives_a_column_each_and_pickles_stay_closed(tmp_path):
    np.savez(tmp_path / "t.npz", X=np.arange(6).reshape(3, 2), y=[1, 0, 1], extra=np.array([{}] * 3))
    rows = read_table(tmp_path / "t.npz", ["y"])
    assert (rows.numbers("X_1").tolist(), rows.unread) == ([1, 3, 5], ["extra"])
    FRAME.to_pickle(tmp_path / "t.pkl")
    with pytest.raises(InputError, match="is a pickle"):
        read_table(tmp_path / "t.pkl", WANTED)


@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_a_formula_may_compare_text(write, tmp_path):
    getattr(FRAME.assign(kind=pd.Categorical(["a:b", "c", "a:b"])), write)(tmp_path / "t")
    with open_tree(tmp_path / "t") as tree:
        assert (tree.texts, tree.text("kind", 1, 3).tolist()) == (("kind",), ["c", "a:b"])
        assert Branches(tree, 0, 3).per_event("(kind == 'a:b') & (mass > 2)").tolist() == [False, False, True]
        with pytest.raises(InputError, match="must hold numbers"):
            Branches(tree, 0, 3).per_event("kind")


@pytest.mark.parametrize(
    ("file", "branch", "members"),
    [
        ("uproot-HZZ-objects.root", "events/jetp4", ("fP", "fX")),
        ("uproot-HZZ-objects.root", "events/MET", ("fY",)),
        ("treemaker_rntuple.root", "PreSelection/Jets", ("fCoordinates", "fPt")),
    ],
)
def test_members_of_vector_objects_are_branches(real_file, file, branch, members):
    tree_name, name = branch.split("/")
    with uproot.open(real_file(file)) as whole, open_tree(real_file(file)) as tree:
        expected = whole[tree_name][name].array()[2:9][members]
        values, offsets = tree.read(name := ".".join([name, *members]), 2, 9)
        assert (name in tree.flat_numbers) == (offsets is None)
    assert (
        values if offsets is None else ak.unflatten(values, np.diff(offsets))
    ).tolist() == expected.tolist()


@pytest.mark.parametrize("form", ["rntuple", "parquet"])
def test_nested_records_and_names_with_a_colon(form, tmp_path):
    events = ak.Array([{"lep": {"p4": {"x": 1.5}}, "jets": [{"p4": {"x": 2.5}}], "Aux:w": [3.0, 4.0]}])
    if form == "parquet":
        ak.to_parquet(events, tmp_path / "t")
    else:
        with uproot.recreate(tmp_path / "t") as file:
            file.mkrntuple("EventData", events)
    with open_tree(tmp_path / "t") as tree:
        assert tree.flat_numbers == ("lep.p4.x",)
        assert Branches(tree, 0, 1).per_event("lep.p4.x + jets.p4.x[0] + Aux:w[1]") == [8]


def test_files_with_a_uuid_of_zeros_differ_by_content(tmp_path):
    def identity(name, values):
        with uproot.recreate(tmp_path / name, uuid_function=lambda: uuid.UUID(int=0)) as file:
            file.mkrntuple("Events", {"x": np.array(values)})
        return uuid_of(tmp_path / name)

    def uuid_of(path):
        with open_tree(path) as tree:
            return tree.uuid

    first = identity("a.root", [1.0, 2.0])
    assert uuid_of(shutil.copy(tmp_path / "a.root", tmp_path / "a.root.1")) == first != bytes(16)
    assert identity("a.root", [1.0, 3.0]) != first
