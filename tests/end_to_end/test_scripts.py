"""The scripts behind the manual's figures, at sizes that measure nothing but show that they work."""

import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from tests.runs import small_fileset, undertrained

pytestmark = undertrained
EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_table_of_methods_holds_the_fitted_figures(finished):
    row = runpy.run_path(str(EXAMPLES / "compare_methods.py"))["compare"](finished, "mind", seeds=1, steps=40)
    fitted = finished.results()["analyses"]
    gain = fitted["mind"]["asimov_significance"] / fitted["cuts_paper"]["asimov_significance"] - 1
    assert row["gain"] == f"{gain:+.1%}"


def test_systematics_lower_each_significance(reference, tmp_path, monkeypatch, capsys):
    fileset = small_fileset(reference, WZ="ttbar") | {"Z": small_fileset(reference, Wbb="Zjets")["Wbb"]}
    (tmp_path / "fileset.json").write_text(json.dumps(fileset))
    script = runpy.run_path(str(EXAMPLES / "systematics/compare.py"))
    monkeypatch.setitem(script["main"].__globals__, "METHODS", ("mind",))
    words = ["", tmp_path / "fileset.json", "--out", tmp_path / "out", "--seeds", 1, "--steps", 40]
    monkeypatch.setattr(sys, "argv", list(map(str, words)))
    script["main"]()
    rows = [line.split("|")[2:5] for line in capsys.readouterr().out.splitlines() if line.startswith("| `")]
    assert len(rows) == 2
    assert all(float(alone) > float(full) > 0 for alone, _, full in rows)


def test_the_transform_flattens_a_bdt_on_the_higgs_table(real_file):
    script = runpy.run_path(str(EXAMPLES / "uci_higgs.py"))
    rows = script["compare"](pd.read_csv(real_file("uci_higgs_subset.csv")), seed=0)
    with threadpool_limits(1):  # OpenMP spins while another test has the second core
        given, flattened = next(rows), next(rows)
    assert flattened["1/JSD"] > 5 * given["1/JSD"]
    assert given["AUC"] > flattened["AUC"] > 0.65


@pytest.mark.parametrize("area", ["fit", "simulation"])
def test_a_benchmark_prints_its_ratios(area, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", area, "--scale", "0.001"])
    runpy.run_module("benchmarks", run_name="__main__")
    rows = capsys.readouterr().out.splitlines()[4:]
    assert rows and all(float(row.split("|")[3]) > 0 for row in rows)
