"""Friend trees: those that `score` writes for nominal and varied trees, and those that an input names."""

import json

import numpy as np
import pandas as pd
import pytest
import uproot

from tests.runs import undertrained
from vhbb_decorr import Analysis, AnalysisWarning, Classifier

pytestmark = undertrained
CONFIG = {
    "processor": "table",
    "input": {"tree": "nominal", "event": "evt", "filter": "mass > 70", "chunksize": 400},
    "training": {"method": "quantile", "protect": ["mass"], "inputs": ["x"], "steps": 20, "tuned": False},
    "fit": {"binning": [50, 110, 140, 200]},
}
JES = [{"name": "jes", "type": "tree", "up": "JES__1up", "down": "JES__1down"}]


def write(path, seed, shift=0.0):
    """The varied trees have other lengths and another order than the nominal one."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"mass": rng.uniform(50, 200, 1000), "x": rng.normal(shift, 1, 1000)})
    table["evt"] = np.arange(1000) + 1000 * seed
    trees = {
        "nominal": table[:900],
        "JES__1up": table[:50:-1].assign(
            mass=lambda rows: 1.1 * rows["mass"], x=lambda rows: rows["x"] + 0.3
        ),
        "JES__1down": table[::2].assign(mass=lambda rows: 0.9 * rows["mass"]),
    }
    with uproot.recreate(path) as file:
        for name, rows in trees.items():
            file.mktree(name, dict(rows.dtypes)).extend({key: rows[key].to_numpy() for key in rows})
    return {"files": [str(path)]}


@pytest.fixture(params=["whole", "differences"])
def scored(request, tmp_path, client):
    files = {"signal": write(tmp_path / "signal.root", 1, 1.0), "qcd": write(tmp_path / "qcd.root", 2)}
    files["qcd_other"] = write(tmp_path / "other.root", 3) | {
        "metadata": {"process": "qcd", "variation": "shower"}
    }
    config = CONFIG | {"input": CONFIG["input"] | {"variations": request.param}, "systematics": JES}
    analysis = Analysis(tmp_path / "out", config, scheduler=client.scheduler.address)
    analysis.select(files)
    analysis.train()
    for _ in range(2):  # its own friends may be replaced
        analysis.score(friends=tmp_path / "friends")
    return analysis


def expected(analysis, variation, dataset):
    rows = Classifier.load(analysis.directory / "models/quantile").apply(analysis.events(variation))
    return rows[rows["dataset"] == dataset].set_index("event")[["score", "category"]]


def test_each_varied_tree_has_a_friend_entry_for_entry(scored, tmp_path):
    (shower,) = (path.name.split(".")[0] for path in scored.directory.glob("variations/shower*"))
    for dataset, file, tree, friend, variation in [
        ("qcd", "qcd.root", "nominal", "scores", None),
        ("qcd", "qcd.root", "JES__1up", "scores_JES__1up", "jes_up"),
        ("signal", "signal.root", "JES__1down", "scores_JES__1down", "jes_down"),
        ("qcd_other", "other.root", "nominal", "scores", shower),
    ]:
        with (
            uproot.open(tmp_path / file) as given,
            uproot.open(tmp_path / "friends/quantile" / dataset / file) as ours,
        ):
            rows, found = given[tree].arrays(library="np"), ours[friend].arrays(library="np")
        passes = rows["mass"] > 70
        assert np.array_equal(np.isnan(found["score"]), ~passes) and set(found["category"][~passes]) == {-1}
        right = expected(scored, variation, dataset).loc[rows["evt"][passes]]
        assert found["score"][passes] == pytest.approx(right["score"].to_numpy(), abs=1e-6)
        assert np.array_equal(found["category"][passes], right["category"])


@pytest.mark.parametrize("scored", ["differences"], indirect=True)
def test_root_attaches_the_friend_of_a_varied_tree(scored, root, tmp_path):
    printed = root.python(
        """
        import json, ROOT
        file = ROOT.TFile.Open("qcd.root")
        tree = file.Get("JES__1up")
        tree.AddFriend("scores_JES__1up", "friends/quantile/qcd/qcd.root")
        print(json.dumps({row.evt: row.score for row in tree if row.category >= 0}))
        """,
        cwd=tmp_path,
    )
    right = {str(event): score for event, score in expected(scored, "jes_up", "qcd")["score"].items()}
    assert json.loads(printed.splitlines()[-1]) == pytest.approx(right, abs=1e-6)


def test_a_rewritten_friend_that_a_tree_names_is_noticed(root, tmp_path, client):
    def write_friend(value):
        with uproot.recreate(tmp_path / "extra.root") as file:
            file.mktree("extra", {"x": "float64"}).extend({"x": np.full(100, value)})

    write_friend(1.0)
    root.python(
        """
        import ROOT
        ROOT.RDataFrame(100).Define("mass", "80. + rdfentry_").Define("evt", "rdfentry_").Snapshot("nominal", "a.root")
        file = ROOT.TFile.Open("a.root", "UPDATE")
        tree = file.Get("nominal")
        tree.AddFriend("extra", "extra.root")
        tree.Write("", ROOT.TObject.kOverwrite)
        file.Close()
        """,
        cwd=tmp_path,
    )
    analysis = Analysis(tmp_path / "out", CONFIG, scheduler=client.scheduler.address)
    files = {"signal": {"files": [str(tmp_path / "a.root")]}}
    analysis.select(files)
    part = next(analysis.directory.glob("events/*.parquet")).stat().st_ino
    analysis.select(files)
    assert next(analysis.directory.glob("events/*.parquet")).stat().st_ino == part
    write_friend(2.0)
    with pytest.warns(AnalysisWarning, match=r"extra.root has changed since the selection"):
        analysis.report()
    analysis.select(files)
    assert set(analysis.events()["x"]) == {2.0}
