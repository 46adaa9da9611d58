"""The processor in a Runner of one's own, and a third party's processor."""

import ast
import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
from coffea.nanoevents import BaseSchema
from coffea.processor import DaskExecutor, IterativeExecutor, Runner

from tests.core.selection.toys import collisions, dataset, events, write
from tests.processors.test_collision_data import TAGGER, recorded
from vhbb_decorr import Analysis, Classifier, ConfigError, load_config, load_fit_config
from vhbb_processors import ZeroLepton

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")  # so few steps decorrelate nothing
def test_an_own_runner_fills_the_histograms_of_the_fit(client, reference, tmp_path, monkeypatch):
    listed = json.loads((reference / "fileset.json").read_text())
    chosen = {
        name: listed[name] | {"files": [str(reference / f"{name}_1.root")]} for name in ("WH", "Wbb", "ZZ")
    }
    (tmp_path / "fileset.json").write_text(json.dumps(chosen))
    analysis = Analysis(tmp_path / "run", scheduler=client.scheduler.address)
    analysis.select(tmp_path / "fileset.json", chunksize=9000)
    analysis.train(method="plain", steps=20)
    analysis.score()
    analysis.fit(["plain"])
    script = EXAMPLES / "own_runner.py"
    assert len(ast.parse(script.read_text()).body) - 1 <= 10
    arguments = [tmp_path / name for name in ("fileset.json", "run/models/plain")]
    monkeypatch.setattr(sys, "argv", list(map(str, [script, *arguments])))
    histograms = runpy.run_path(str(script))["histograms"]
    regions = json.loads((tmp_path / "run/fits/plain/templates.json").read_text())["regions"]
    assert len(regions) == len(histograms) == 4
    nothing = dataset(write(tmp_path / "soft.root", events(MET_pt=np.ones(400)), [1]))
    processor = ZeroLepton(classifier=Classifier.load(arguments[1]), folder=tmp_path / "scored")
    runner = Runner(IterativeExecutor(status=False), schema=BaseSchema, metadata_cache={})
    runner(processor.prepare({"soft": nothing, "ZZ": chosen["ZZ"]}), processor)
    ours, theirs = (
        pd.read_parquet(tmp_path / "scored/events"),
        pd.read_parquet(tmp_path / "run/scores/plain.parquet"),
    )
    assert len(ours.merge(theirs, on=["dataset", "event", "score", "category"])) == len(ours) == 9627
    for name, region in regions.items():
        for process, template in region["processes"].items():
            ours = histograms[name][process, "nominal", :]
            assert ours.values() == pytest.approx(template["values"], rel=1e-9)
            assert ours.variances() == pytest.approx(template["variances"], rel=1e-9)


def test_on_coffeas_own_dask_executor_with_data_blinded(client, select, tmp_path):
    simulated = write(tmp_path / "mc.root", recorded(genWeight=np.ones(400)), [1000])
    fileset = {"mc": dataset(simulated), "run": collisions(write(tmp_path / "data.root", recorded()))}
    jes = {"type": "jet_scale", "name": "jes", "size": 0.1}
    settings = {"luminosity": 140, "selection": TAGGER, "systematics": [jes]}
    stage = select(fileset, **settings)
    runner = Runner(
        DaskExecutor(client=client, status=False), schema=BaseSchema, chunksize=150, metadata_cache={}
    )
    totals = {}
    for unblind in (False, True):
        keywords = {
            "fit_config": load_fit_config("cuts_paper"),
            "folder": tmp_path / "out",
            "unblind": unblind,
        }
        processor = ZeroLepton(load_config(settings), **keywords)
        output = runner(processor.prepare(fileset), processor)
        totals[unblind] = sum(h["data", "nominal", :].values() for h in output["histograms"].values())
    assert (output["cutflow"], output["yields"]) == (stage.selection.cutflow, stage.selection.yields)
    written = pd.read_parquet(tmp_path / "out" / "events")
    assert written.sort_values(["dataset", "event"], ignore_index=True).equals(stage.table)
    window = np.isin(np.arange(30, 210, 10), np.arange(80, 150, 10))
    assert totals[True][window].sum() > 0
    assert totals[False].tolist() == np.where(window, 0, totals[True]).tolist()


def test_an_own_runner_cannot_go_wrong_in_silence(tmp_path):
    path, processor = write(tmp_path / "a.root", events(), [1000]), ZeroLepton()
    runner = Runner(IterativeExecutor(status=False, retries=0), schema=BaseSchema, metadata_cache={})
    with pytest.raises(Exception, match=r"Give the Runner processor\.prepare") as caught:
        runner({"toy": dataset(path)}, processor, treename="Events")
    assert isinstance(caught.value.__cause__, ConfigError)
    runner.metadata_cache = {}
    runner(processor.prepare({"toy": dataset(path)}), processor)
    write(path, events(0, 800), [2000])
    again = runner(processor.prepare({"toy": dataset(path)}), processor)  # the Runner has cached the old file
    runner.metadata_cache = {}
    fresh = runner(processor.prepare({"toy": dataset(path)}), processor)
    assert again["cutflow"] == fresh["cutflow"] and again["cutflow"]["toy"]["all"] == 800
    with pytest.raises(ConfigError, match="need a score"):
        ZeroLepton(fit_config=load_fit_config("classifier"))


def test_the_two_lepton_plugin(select, clean, tmp_path, monkeypatch):
    source = shutil.copytree(EXAMPLES / "two_lepton", tmp_path / "source")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", tmp_path / "site", source], check=True, capture_output=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    # The events that pass the 0-lepton cuts, each with two muons of a Z that has a pT of 200 cos(0.47).
    passing = np.isin(events()["event"].to_numpy(), clean.table.event)
    branches = {name: array[passing] for name, array in events().items()}
    size = len(clean.table)
    muons = {"pt": [100.0, 100.0], "eta": [0.0, 0.0], "phi": [-0.47, 0.47], "mass": [0.0, 0.0]}
    branches |= {f"Muon_{name}": ak.Array([values] * size) for name, values in muons.items()}
    branches["Muon_charge"] = ak.Array([[1, 1]] * 5 + [[1, -1]] * (size - 5))
    branches["Electron_charge"] = ak.ones_like(branches["Electron_pt"])
    fileset = dataset(write(tmp_path / "a.root", branches, [1000]))
    systematics = [{"type": "jet_scale", "name": "jes", "size": 0.01}]
    outcome = select(fileset, processor="vh2l", systematics=systematics, input={"chunksize": 4 + size // 2})
    assert outcome.cutflow == {"all": size} | dict.fromkeys(list(outcome.cutflow)[1:], size - 5)
    columns = ["event", "weight", "n_jets", "mbb", "dr_bb", "pt_b1", "ht"]
    np.testing.assert_allclose(outcome.table[columns], clean.table[columns][5:], rtol=1e-9)
    np.testing.assert_allclose(outcome.table.mll, 200 * np.sin(0.47))
    both = outcome.variations["jes_up"].merge(outcome.table, on="event")
    np.testing.assert_allclose(both.mbb_x, 1.01 * both.mbb_y)
    assert select(fileset, processor="vh2l", selection={"pt_z": 180}).cutflow["pt_z"] == 0
