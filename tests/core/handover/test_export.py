"""The files of an export, with no program of ROOT's."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from tests.conftest import ROOT
from tests.core.handover.workspaces import awkward_fit
from tests.runs import undertrained
from vhbb_decorr import AnalysisWarning, ConfigError, StorageError, export_fit
from vhbb_decorr.handover import FORMATS
from vhbb_decorr.handover.fit_export import write_fit
from vhbb_decorr.handover.stored_fit import identifiers

pytestmark = undertrained


@pytest.fixture
def run(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/aec360b/run_unblinded.zip", tmp_path / "run")
    return tmp_path / "run"


def read(path):
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def columns(path):
    return {c["header"]["name"]: [v["value"] for v in c["values"]] for c in read(path)["dependent_variables"]}


def test_hepdata_has_the_figures_of_the_results_and_passes_its_validator(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out = export_fit(run, "hepdata", format="hepdata", name="net@data").parent
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hepdata", "run"]
    check = "from hepdata_validator.cli import validate; validate()"
    subprocess.run([sys.executable, "-c", check, "--directory", out], check=True)
    entry = json.loads((run / "results.json").read_text())["analyses"]["net@data"]
    limits = [*entry["limit"]["expected"], entry["limit"]["observed"]]
    assert columns(out / "limits.yaml")["Signal strength"] == pytest.approx(limits)
    totals = [region["total"]["value"] for region in entry["postfit_yields"].values()]
    assert columns(out / "yields.yaml")["Total"] == pytest.approx(totals, rel=1e-3)
    region = json.loads((run / "fits/net@data/templates.json").read_text())["regions"]["cat2"]
    assert columns(out / "spectrum_cat2.yaml")["Data"] == region["data"]
    bins = read(out / "spectrum_cat2.yaml")["independent_variables"][0]["values"]
    assert [each["low"] for each in bins] == region["edges"][:-1]
    stored = json.loads((run / "fits/net@data/workspace_systematics.json").read_text())
    assert json.loads((out / "likelihood.json").read_text()) == stored


@pytest.mark.parametrize("format", FORMATS)
def test_a_blinded_export_never_reads_the_observations(format, tmp_path):
    stored = awkward_fit()
    blinded = replace(
        stored, stored=stored.stored | {"observations": None}, entry=stored.entry.but(blinded=True)
    )
    write_fit(blinded, format, tmp_path)
    assert json.loads((tmp_path / f"export_{format}.json").read_text())["data"] == "asimov"
    assert "blinded" in (tmp_path / f"README_{format}.txt").read_text(encoding="utf-8")
    assert blinded.fit.signal_strength == pytest.approx(1, abs=0.02)
    if format == "hepdata":
        assert len(columns(tmp_path / "signal.yaml")["Signal strength"]) == 1
        assert "Data" not in columns(tmp_path / "yields.yaml")


def test_it_replaces_its_own_files_and_no_others(run, tmp_path):
    out = export_fit(run, tmp_path / "out", format="hepdata", name="net").parent
    (out / "notes.txt").write_text("mine")
    write_fit(awkward_fit(), "hepdata", out)
    assert not (out / "spectrum_cat1.yaml").exists() and (out / "notes.txt").read_text() == "mine"
    (out / "datacard.txt").write_text("mine")
    before = set(out.iterdir())
    with pytest.raises(StorageError, match="would be overwritten"):
        export_fit(run, out, format="combine", name="net")
    assert (out / "datacard.txt").read_text() == "mine" and set(out.iterdir()) == before


def test_mistakes_are_named(run, tmp_path):
    for given, message in (
        ({"format": "combin", "name": "net"}, "Did you mean 'combine'"),
        ({"format": "hs3", "name": "net@dat"}, "Did you mean 'net@data'"),
        ({"format": "hs3"}, "net@pooled"),
    ):
        with pytest.raises(ConfigError, match=message):
            export_fit(run, tmp_path / "out", **given)
    (run / "fits/net/workspace_systematics.json").unlink()
    with pytest.raises(StorageError, match="is missing"):
        export_fit(run, tmp_path / "out", format="hs3", name="net")
    assert not Path(tmp_path / "out").exists()


def test_a_result_that_we_do_not_quote_carries_the_reason_as_a_comment(tmp_path):
    stored = awkward_fit()
    doubt = {"kind": "fit", "reason": "The fit misses\nrate 1 2", "cure": "", "withholds": True}
    doubted = replace(stored, entry=stored.entry.but(trust={"quoted": False, "doubts": [doubt]}))
    with pytest.warns(AnalysisWarning, match="Do not quote"):
        card = write_fit(doubted, "combine", tmp_path).read_text(encoding="utf-8")
    assert "# Do not quote what this model gives. The fit misses rate 1 2\n" in card


def test_names_become_distinct_identifiers_and_plain_ones_stay():
    names = ["a-b", "a_b", "A_B", "2jet", "μ", "ν", "r"]
    assert list(identifiers(names, "p", ["r"]).values()) == [
        "a_b_3",
        "a_b",
        "A_B_2",
        "p_2jet",
        "p",
        "p_2",
        "r_2",
    ]
