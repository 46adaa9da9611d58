"""Nuisances and maps from background alone, through the commands."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.core.training.test_nuisance import INPUTS, generated
from tests.runs import cli
from vhbb_decorr import Model, decorrelate

pytestmark = pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """The data have no generator."""
    monkeypatch.chdir(tmp_path)
    table = generated(3000, 0).assign(weight=0.1)
    for name, rows in table.groupby(table.pop("label").map({True: "signal", False: "background"})):
        rows.to_parquet(f"{name}.parquet", index=False)
    generated(200, 1)[INPUTS].to_parquet("data.parquet")


def succeeds(*words):
    done = cli(*words)
    assert done.exit_code == 0, done.output
    return done.output


def test_decorrelate_scores_data_that_lack_the_nuisance(tables):
    samples = "signal.parquet", "--background", "background.parquet", "--data", "data.parquet"
    flags = "--protect", "mass", "--nuisance", "generator", "--steps", 20, "--folds", 2, "--name", "first"
    succeeds("decorrelate", *samples, *flags, "--out", "out")
    succeeds("train", "out", "--name", "again")
    for name in "first", "again":
        model = Model.load(f"out/models/{name}")
        assert list(model.info["nuisance"]) == ["generator"]
        assert np.isfinite(model.score(pd.read_parquet("data.parquet"))).all()


def test_a_protected_generator_is_no_column_of_the_model(tables):
    table = generated(3000, 0)
    found = decorrelate(
        table, label="label", protect=["mass", "generator"], discrete=["generator"], steps=20, folds=2
    )
    assert np.array_equal(found.model.score(table[INPUTS]), found.scores)
    assert any("trained as a nuisance" in text for text in found.results["warnings"])


def test_a_run_takes_a_nuisance_that_its_data_lack(tables, tmp_path):
    names = "signal", "background", "data"
    fileset = {name: {"files": [f"{name}.parquet"], "metadata": {"isMC": name != "data"}} for name in names}
    config = {"processor": "table", "input": {"weight": "weight"}, "fit": {"binning": [50, 100, 150, 200]}}
    config["categories"] = {"background_efficiencies": [0.1, 0.5]}
    config["training"] = {"protect": "mass", "nuisance": "generator", "steps": 20, "folds": 2}
    for name, content in ("fileset", fileset), ("config", config):
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    succeeds("select", "fileset.json", "--config", "config.json", "--out", "out", "--workers", 1)
    succeeds("train", "out", "--name", "pivot")
    succeeds("score", "out")
    scores = pd.read_parquet("out/scores/pivot.parquet").query("dataset == 'background'")
    assert np.bincount(scores["category"])[1:] / len(scores) == pytest.approx([0.5, 0.4, 0.1], abs=0.002)
    model = Model.load("out/models/pivot")
    assert model.columns == tuple(INPUTS) and set(model.info["nuisance"]["generator"]["signal"]) == {
        "herwig",
        "pythia",
    }


def test_a_map_is_fitted_to_background_alone(tmp_path):
    rng = np.random.default_rng(0)
    mass = 40 + rng.exponential(75, 30_000)
    pd.DataFrame({"msd": mass, "tagger": rng.normal(np.log(mass))}).to_parquet(tmp_path / "qcd.parquet")
    flags = "--protect", "msd", "--score", "tagger", "--method", "ddt", "--background-efficiency", 0.02
    printed = succeeds("decorrelate", tmp_path / "qcd.parquet", *flags, "--out", tmp_path / "out")
    assert "held-out background that each cut keeps" in " ".join(printed.split())
    entry = json.loads((tmp_path / "out/results.json").read_text())["analyses"]["ddt"]
    (curve,) = entry["efficiency_against_mass"]["msd"]["curves"]
    assert curve["efficiency"] == pytest.approx([0.02] * 6, abs=0.004) and abs(curve["threshold"]) < 0.03
    assert "all rows are taken for background" in entry["warnings"][0]
