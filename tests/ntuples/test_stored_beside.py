"""What files keep beside their events: friend trees, sums of weights, and trees in many folders."""

import numpy as np
import pytest
import uproot
from coffea.nanoevents import BaseSchema
from coffea.processor import IterativeExecutor, Runner

from tests.ntuples.flat_files import rows, write
from vhbb_decorr import ConfigError, InputError
from vhbb_processors import TableProcessor

INPUT = {"weight": "w", "event": "evt"}


@pytest.fixture
def befriended(tmp_path):
    """The fileset, which lists the friends in another order than their files; and all rows."""
    pieces = {name: rows(seed=seed) for seed, name in enumerate("ab")}
    for name, piece in pieces.items():
        write(tmp_path / "in" / f"{name}.root", piece, extra={"sf": 1 + piece["y"] ** 2})
        write(tmp_path / "bdt" / f"{name}.root", {"bdt": 2 * piece["x"]})
    friends = [{"tree": "extra"}, {"files": [str(tmp_path / "bdt" / f"{name}.root") for name in "ba"]}]
    entry = {"files": str(tmp_path / "in" / "*.root"), "treename": "nominal", "friends": friends}
    whole = {name: np.concatenate([piece[name] for piece in pieces.values()]) for name in pieces["a"]}
    return {"sig": entry}, whole


class Masking(TableProcessor):
    def process(self, events):
        return super().process(events[events.mass > 100])


def test_friends_of_the_fileset_are_read_and_watched(analysis, befriended, tmp_path):
    files, whole = befriended
    config = {
        "processor": "table",
        "input": INPUT | {"weight_factors": "sf", "filter": "bdt > 0", "chunksize": 200},
    }
    weights, made = whole["w"] * (1 + whole["y"] ** 2), analysis(config)
    made.select(files)
    np.testing.assert_allclose(made.events()["weight"], weights[whole["x"] > 0])
    np.testing.assert_array_equal(made.events()["bdt"], 2 * made.events()["x"])

    runner = Runner(IterativeExecutor(status=False), schema=BaseSchema, chunksize=200)
    found = runner((processor := Masking(config)).prepare(files), processor)["yields"]["sig"]["all"]
    assert found == pytest.approx(weights[(whole["x"] > 0) & (whole["mass"] > 100)].sum())

    write(tmp_path / "bdt" / "a.root", {"bdt": np.zeros(300, "f4")})
    made.select(files)
    assert len(made.events()) == (whole["x"][300:] > 0).sum()


def test_a_friend_leaves_the_folds_of_rows_without_numbers(table, tmp_path):
    path = write(tmp_path / "a.root", rows(evt=None), extra={"z": np.arange(300.0)})
    entry = {"files": [f"{path}:nominal"]}
    alone, joined = (
        table({"a": entry | more}, input={"weight": "w"}) for more in ({}, {"friends": {"tree": "extra"}})
    )
    assert joined.nominal.drop(columns="z").equals(alone.nominal)


@pytest.mark.parametrize(
    ("friends", "error", "message"),
    [
        (["x.root"], ConfigError, "a friend is a map"),
        ({"files": ["x.root"]}, ConfigError, "2 files and 1 friends"),
        ({"files": ["x.root", "y.root"]}, InputError, r"its friend .*x\.root"),
    ],
)
def test_friends_that_cannot_be(befriended, friends, error, message):
    with pytest.raises(error, match=message):
        TableProcessor({"input": INPUT}).prepare({"sig": befriended[0]["sig"] | {"friends": friends}})


def test_the_sum_in_a_histogram_counts_once_for_each_file(table, tmp_path):
    pieces = [rows(seed=seed) for seed in range(4)]
    for number in 0, 1:
        with uproot.update(
            write(tmp_path / f"{number}.root", pieces[number], other=pieces[number + 2])
        ) as file:
            file["cutflow"] = np.array([7.0, 1000 + 3000 * number]), np.arange(3.0)
    trees = [f"{tmp_path}/*.root:{tree}" for tree in ("nominal", "other")]
    files = {"a": {"files": trees, "metadata": {"process": "a", "xsec": 2}}}
    events = table(files, input=INPUT | {"sumw": "cutflow[2]"}, luminosity=1).nominal
    assert events["weight"].sum() == pytest.approx(2000 / 5000 * sum(piece["w"].sum() for piece in pieces))
    with pytest.raises(InputError, match="cutflow"):
        table(files, input=INPUT | {"sumw": "cutflow"}, luminosity=1)


def test_a_pattern_reads_the_trees_of_all_folders(table, tmp_path):
    trees = {
        f"DF_{n}/t{way}": rows(seed=n, x=np.full(300, n + len(way))) for n in (1, 2, 10) for way in ("", "Up")
    }
    files = {"a": [write(tmp_path / "a.root", rows(), **trees) + ":DF_*/t"]}
    found = table(
        files, input=INPUT | {"chunksize": 400}, systematics=[{"name": "s", "type": "tree", "up": "Up"}]
    )
    assert found.nominal["x"].tolist() == np.repeat([1, 2, 10], 300).tolist()
    assert found.variations["s_up"]["x"].equals(found.nominal["x"] + 2)
    with pytest.raises(ConfigError, match="coffea reads one tree of each file"):
        TableProcessor({"input": INPUT}).prepare(files)


def test_the_selection_lists_the_friends_that_a_tree_stores(root, analysis, tmp_path):
    root.python(
        """
        import ROOT
        rows = ROOT.RDataFrame(50).Define("evt", "rdfentry_").Define("w", "0.5")
        rows.Snapshot("t", "a.root")
        rows.Define("bdt", "0.25 * evt").Snapshot("scores", "f.root", ["bdt"])
        file = ROOT.TFile("a.root", "update")
        tree = file.Get("t")
        tree.AddFriend("scores", "f.root")
        tree.Write("", ROOT.TObject.kOverwrite)
        ROOT.TParameter("float")("generated", 500).Write()
        file.Close()
        """,
        cwd=tmp_path,
    )
    config = {"processor": "table", "luminosity": 1, "input": INPUT | {"sumw": "generated"}}
    made = analysis(config)
    made.select({"a": {"files": [str(tmp_path / "a.root")], "metadata": {"process": "a", "xsec": 1}}})
    assert made.events()["bdt"].tolist() == [0.25 * n for n in range(50)] and set(
        made.events()["weight"]
    ) == {1}
    assert TableProcessor(config).inspect(str(tmp_path / "a.root"), None, True).friend_files == [
        str(tmp_path / "f.root")
    ]
