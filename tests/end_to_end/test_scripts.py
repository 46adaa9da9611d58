"""The scripts behind the manual's figures, at sizes that measure nothing but show that they work."""

import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from tests.runs import small_fileset, undertrained
from vhbb_decorr import Analysis

pytestmark = undertrained
EXAMPLES = Path(__file__).parents[2] / "examples"


def script_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_table_of_methods_holds_the_fitted_figures(finished):
    row = script_of("compare_methods")["compare"](finished, "mind", seeds=1, steps=40)
    fitted = finished.results()["analyses"]
    gain = fitted["mind"]["asimov_significance"] / fitted["cuts_paper"]["asimov_significance"] - 1
    assert row["gain"] == f"{gain:+.1%}"


def test_systematics_lower_each_significance(reference, tmp_path, monkeypatch, capsys):
    fileset = small_fileset(reference, WZ="ttbar") | {"Z": small_fileset(reference, Wbb="Zjets")["Wbb"]}
    (tmp_path / "fileset.json").write_text(json.dumps(fileset))
    script = script_of("systematics/compare")
    monkeypatch.setitem(script["main"].__globals__, "METHODS", ("mind",))
    words = ["", tmp_path / "fileset.json", "--out", tmp_path / "out", "--seeds", 1, "--steps", 40]
    monkeypatch.setattr(sys, "argv", list(map(str, words)))
    script["main"]()
    rows = [line.split("|")[2:5] for line in capsys.readouterr().out.splitlines() if line.startswith("| `")]
    assert len(rows) == 2
    assert all(float(alone) > float(full) > 0 for alone, _, full in rows)


def test_the_transform_flattens_a_bdt_on_the_higgs_table(real_file):
    script = script_of("uci_higgs")
    rows = script["compare"](pd.read_csv(real_file("uci_higgs_subset.csv")), seed=0)
    with threadpool_limits(1):  # OpenMP spins while another test has the second core
        given, flattened = next(rows), next(rows)
    assert flattened["1/JSD"] > 5 * given["1/JSD"]
    assert given["AUC"] > flattened["AUC"] > 0.65


@pytest.fixture
def analysis(reference, client, tmp_path):
    """On the whole sample, since a part of it is too small to measure a closure."""
    analysis = Analysis(tmp_path, scheduler=client.scheduler.address)
    analysis.select(reference / "fileset.json")
    analysis.train(name="own", steps=40, tuned=False)
    return analysis


def test_the_table_of_backgrounds_holds_the_fitted_figures(analysis, tmp_path):
    script = script_of("compare_backgrounds")
    directory = script["RunDirectory"](tmp_path)
    found = script["of_model"](script["Run"].of(directory, script["stage_config"](directory, None)), "own", 0)
    analysis.score()
    fitted = analysis.fit(categories=4, background="data")["analyses"]["own@data"]
    assert found["data"]["before"] == pytest.approx(fitted["asimov_significance"], rel=0.01)
    assert found["data"]["after"] == pytest.approx(fitted["asimov_significance_systematics"], rel=0.02)


def test_sidebands_and_a_smooth_background_find_the_psi_2s(real_file, tmp_path, capsys):
    script_of("psi2s")["main"](real_file("peakdata6.csv"), tmp_path)
    found = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    for name in ("inclusive@smooth", "mind+quantile@smooth"):
        value, _, error = found[name].split()[:3]
        assert float(value) == pytest.approx(1373, abs=2 * float(error)) and float(error) < 100
    assert found["inclusive@smooth"].endswith("σ") and "unchecked" in found["mind+quantile@smooth"]
    assert found["inclusive"] == "no yield, no significance (gap)"


def test_boosted_trees_and_the_transform_fake_no_signal_on_the_toy():
    script, table = script_of("compare_trees"), script_of("unseen_pulls")["toy"](0).assign(weight=1.0)
    with threadpool_limits(1):
        score = script["boosted"](table, "mass", {"max_iter": 20}, seed=0)
    found = script["figures"](table, "mass", score)
    assert found["kept, %"] < 15 and abs(found["pull"]) < 3


def test_the_default_fakes_no_signal_on_unseen_events():
    assert abs(script_of("unseen_pulls")["trial"](0)["unseen"]) < 3


@pytest.mark.parametrize("area", ["fit", "simulation"])
def test_a_benchmark_prints_its_ratios(area, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", area, "--scale", "0.001"])
    runpy.run_module("benchmarks", run_name="__main__")
    rows = capsys.readouterr().out.splitlines()[4:]
    assert rows and all(float(row.split("|")[3]) > 0 for row in rows)
