"""An analysis with another mass, other groups or none, and no baseline."""

import json
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.api import toy_search
from tests.core.api.toy_search import CONFIG, EDGES, Covariance, Flat
from tests.core.selection.toys import client  # noqa: F401
from tests.runs import cli, undertrained
from vhbb_decorr import Analysis, AnalysisWarning, ConfigError, SelectedChunk, StorageError, load_config

pytestmark = undertrained


def config(**sections):
    merged = {name: CONFIG.get(name, {}) | sections.get(name, {}) for name in {*CONFIG, *sections}}
    return merged | {"processor": Flat}


@pytest.fixture(scope="module")
def done(files, client, tmp_path_factory):  # noqa: F811
    folder = tmp_path_factory.mktemp("done")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        Analysis(folder, config(), scheduler=client.scheduler.address).run(
            files, chunksize=1100, categories=3
        )
    return folder


@pytest.fixture
def copy(done, tmp_path):
    return shutil.copytree(done, tmp_path / "run")


@pytest.fixture
def run(files, client, tmp_path):  # noqa: F811
    def start(sections, **options):
        analysis = Analysis(tmp_path / "out", config(**sections), scheduler=client.scheduler.address)
        return analysis.run(files, report=False, **options)["analyses"]

    return start


def regions(folder, name="mind"):
    return json.loads((folder / "fits" / name / "templates.json").read_text())["regions"]


def test_a_binning_is_enough_and_there_is_no_baseline(done):
    (entry,) = Analysis(done).results()["analyses"].values()
    assert list(entry["inverse_jsd"]) == ["cat1", "cat2", "cat3"] and entry["asimov_significance"] > 1
    assert {(r["variable"], tuple(r["edges"])) for r in regions(done).values()} == {("msd", tuple(EDGES))}
    page = re.sub(r"base64,[^\"]*", "", (done / "report.html").read_text(encoding="utf-8"))
    assert [word for word in ("mbb", "cuts_paper", "Gains are", "n_jets") if word in page] == []


def test_without_a_window_all_data_stay_hidden(done):
    assert Analysis(done).results()["analyses"]["mind"]["blinded"]
    assert {count for region in regions(done).values() for count in region["data"]} == {None}
    selected = (Analysis(done).events()["process"] == "data").sum()
    assert f">{selected:,}<" not in (done / "report.html").read_text(encoding="utf-8")


def test_the_window_is_in_the_protected_variable(copy):
    analysis = Analysis(copy, {"fit": CONFIG["fit"] | {"blind": [110, 140]}})
    analysis.fit()
    shown = np.sum([np.array(region["data"], float) for region in regions(copy).values()], axis=0)
    mass = analysis.events().query("process == 'data'")["msd"].clip(50, 199)
    counts = np.histogram(mass, EDGES)[0].astype(float)
    counts[4:6] = np.nan
    np.testing.assert_array_equal(shown, counts)
    assert analysis.fit(unblind=True)["analyses"]["mind"]["observed"] is not None


def test_any_column_groups_events(run, tmp_path):
    entries = run({"training": {"group": "tags"}, "fit": {"cuts": {"all": "inclusive"}}})
    assert list(entries["all"]["inverse_jsd"]) == ["tags_1_inclusive", "tags_2_inclusive"]
    assert list(entries["mind"]["inverse_jsd"]) == [f"tags_{n}_cat{c}" for n in (1, 2) for c in (1, 2)]
    yields = json.loads((tmp_path / "out/cutflow.json").read_text())["yields"]["sig"]
    assert list(yields) == ["tags_1", "tags_2"] and sum(yields.values()) == pytest.approx(28)


@pytest.mark.parametrize("count", [2, 3])
def test_cuts_are_optimised_in_the_configs_variables(copy, count):
    with pytest.raises(ConfigError, match="cut_search"):
        Analysis(copy).optimise_cuts()
    search = {
        "cut_search": {"x": [-1, 3], "y": [-3, 1]},
        "fit": CONFIG["fit"] | {"cuts": {"all": "inclusive"}},
    }
    entries = Analysis(copy, search).optimise_cuts(regions=count, report=False)["analyses"]
    (best,) = (entry for name, entry in entries.items() if name.startswith("cuts_optimised"))
    assert best["asimov_significance"] > 1.5 * entries["all"]["asimov_significance"]
    assert len(best["inverse_jsd"]) == count and "y_limits" in best["cuts"]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"training": {"protect": ["m_sd"]}}, "training.protect.*Did you mean 'msd'"),
        ({"training": {"protect": None}}, "needs a protected variable"),
        ({"training": {"inputs": ["x", "z"]}}, "training.inputs.*'z'"),
        ({"training": {"group": "tag"}}, "training.group.*Did you mean 'tags'"),
        ({"fit": {"binning": None}}, "fit.binning"),
        ({"fit": {"binning": [50e3, 100e3, 150e3, 200e3]}}, "binning.*units of the files"),
        ({"fit": {"blind": [110e3, 140e3]}}, "fit.blind.*units of the files"),
        ({"fit": {"blind": [50, 85]}}, "fit.blind.*none of the signal"),
        ({"fit": {"cuts": {"paper": "cuts_paper"}}}, "cuts_paper.*no column 'dr_bb'"),
        ({"cut_search": {"pt": [0, 1]}}, "cut_search.*'pt'"),
    ],
)
def test_a_config_that_cannot_work_is_refused_before_the_selection(run, tmp_path, sections, message):
    with pytest.raises(ConfigError, match=message):
        run(sections)
    assert list((tmp_path / "out").rglob("*.parquet")) == []


def test_friend_trees_follow_their_files_entry_by_entry(copy, files, tmp_path):
    assert cli("score", copy, "--friends", tmp_path / "f").exit_code == 0
    scores = pd.read_parquet(copy / "scores/mind.parquet").set_index("event")
    names = ["Higgs_13TeV/h.root", "qcd/a/q.root", "qcd/b/q.root", "run/d.root"]
    for source, name in zip((path for own in files.values() for path in own["files"]), names, strict=True):
        with uproot.open(source) as ours, uproot.open(tmp_path / "f/mind" / name) as theirs:
            events, friend = ours["jets"].arrays(library="np"), theirs["scores"].arrays(library="np")
        expected = scores.reindex(events["event"])
        assert (expected["score"].isna() == (events["msd"] <= 40)).all()
        np.testing.assert_array_equal(friend["score"], expected["score"])
        np.testing.assert_array_equal(friend["category"], expected["category"].fillna(-1))
        assert (expected["entry"].dropna() == np.flatnonzero(events["msd"] > 40)).all()


def test_a_friend_tree_replaces_no_other_file(copy, files, tmp_path):
    (tmp_path / "mind/run").mkdir(parents=True)
    mine = Path(shutil.copy(files["run"]["files"][0], tmp_path / "mind/run"))
    with pytest.raises(StorageError, match="no friend tree"):
        Analysis(copy).score(friends=tmp_path)
    assert mine.read_bytes() == Path(files["run"]["files"][0]).read_bytes()


class TwoRowsAnEvent(Flat):
    def select(self, metadata, handle=None):
        chunk = super().select(metadata, handle)
        columns = {name: np.repeat(values, 2) for name, values in chunk.columns.items()}
        columns["x"][1::2] += 1
        return SelectedChunk(chunk.cutflow, columns, entries=np.repeat(chunk.entries, 2))


def test_several_rows_of_one_entry_make_no_friend_tree(done, files, client, tmp_path):  # noqa: F811
    settings = config() | {"processor": TwoRowsAnEvent}
    analysis = Analysis(tmp_path / "out", settings, scheduler=client.scheduler.address)
    analysis.run(files, model=done / "models/mind", report=False)
    with pytest.raises(StorageError, match="several rows of one"):
        analysis.score(friends=tmp_path / "f")
    assert list((tmp_path / "f").rglob("*.root")) == []


def test_a_method_may_be_a_class(copy, client):  # noqa: F811
    analysis = Analysis(copy, scheduler=client.scheduler.address)
    assert analysis.train(method=[Covariance, "quantile"]).info["method"] == "covariance+quantile"
    table = analysis.scan([Covariance], [1.0], repeats=1, report=False)
    assert table[["method", "status"]].to_numpy().tolist() == [["covariance", "ok"]]
    assert set(analysis.fit()["analyses"]) == {"mind", "covariance+quantile"}


SCRIPT = """
import json, sys
from vhbb_decorr import Analysis

class Mine(Flat):
    class Settings(Flat.Settings):
        unused: int = 1

    def select(self, metadata, handle=None):
        self.least = LEAST
        return super().select(metadata, handle)

for LEAST in (100, 150):
    counts = Analysis("out", {"processor": Mine}, workers=1).select("fileset.json")
    print(counts["cutflow"]["run"]["mass"])
"""


def test_a_class_of_a_script_reaches_the_workers_and_is_never_stale(files, tmp_path):
    (tmp_path / "fileset.json").write_text(json.dumps(files))
    shutil.copy(toy_search.__file__, tmp_path)
    (tmp_path / "script.py").write_text("from toy_search import Flat" + SCRIPT)
    ended = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    with uproot.open(files["run"]["files"][0]) as file:
        mass = file["jets/msd"].array(library="np")
    assert ended.stdout.split() == [str((mass > least).sum()) for least in (100, 150)], ended.stderr


def test_a_config_may_name_a_class_in_a_file_beside_it(files, client, tmp_path):  # noqa: F811
    folder = tmp_path / "a+b"
    folder.mkdir()
    code = Path(shutil.copy(toy_search.__file__, folder / "mine.py"))
    content = config(training={"method": "mine.py:Covariance+quantile"}) | {"processor": "mine.py:Flat"}
    (folder / "config.json").write_text(json.dumps(content))
    analysis = Analysis(tmp_path / "out", folder / "config.json", scheduler=client.scheduler.address)
    assert list(analysis.run(files, report=False)["analyses"]) == ["covariance+quantile"]
    code.write_text("raise RuntimeError('opening a run directory ran its code')")
    assert list(Analysis(tmp_path / "out").fit()["analyses"]) == ["covariance+quantile"]


@pytest.mark.parametrize(
    ("given", "mass", "window"),
    [
        ({}, "mbb", (80, 150)),
        ({"training": {"protect": ["met", "mbb"]}}, "mbb", (80, 150)),
        ({"training": {"protect": []}}, "mbb", (80, 150)),
        ({"training": {"protect": ["mbbj"]}, "fit": {"binning": EDGES}}, "mbbj", None),
        (
            {"training": {"protect": ["mbbj"]}, "fit": {"binning": EDGES, "blind": [90, 160]}},
            "mbbj",
            (90, 160),
        ),
        ({"fit": {"blind": None}}, "mbb", None),
    ],
)
def test_a_processors_window_holds_for_its_own_mass_alone(given, mass, window):
    found = load_config(given)
    assert (found.mass, found.fit.blind) == (mass, window)
