"""The examples for flat ntuples, each through to its fit."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyhf
import pytest
import uproot

from tests.runs import undertrained

pytestmark = undertrained
EXAMPLES = Path(__file__).parents[2] / "examples"


def counts(made, name):
    regions = json.loads((made.directory / "fits" / name / "templates.json").read_text())["regions"]
    return np.sum([np.array(region["data"], float) for region in regions.values()], axis=0)


@pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")  # pyhf's own
def test_real_collisions_from_files_to_an_unblinded_fit(analysis, real_file, tmp_path):
    folder = shutil.copytree(
        EXAMPLES / "cms_h4l", tmp_path / "example", ignore=shutil.ignore_patterns("cms_h4l")
    )
    (folder / "cms_h4l").symlink_to(real_file("cms_h4l"))
    made = analysis(folder / "config.yml")
    entries = made.run(folder / "fileset.yml", steps=100, tuned=False)["analyses"]
    yields = made.events().groupby("process")["weight"].sum()
    assert yields.to_dict() == pytest.approx({"Higgs": 2.916, "ZZ": 95.22, "data": 90}, rel=2e-4)
    cutflow = json.loads((made.directory / "cutflow.json").read_text())["cutflow"]
    assert cutflow["DoubleMuParked"]["all"] + cutflow["DoubleElectron"]["all"] == 142
    assert (made.directory / "report.html").exists()
    for name, entry in entries.items():
        assert entry["blinded"] and entry["observed"] is None and np.nansum(counts(made, name)) == 83
    for name, entry in made.fit(unblind=True)["analyses"].items():
        assert counts(made, name).sum() == 90
        path = made.directory / "fits" / name / "workspace_mcstat.json"
        stock = [Path(sys.executable).with_name("pyhf"), "fit", "--value", path]
        fitted = json.loads(subprocess.run(stock, capture_output=True, check=True).stdout)
        assert fitted["mle_parameters"]["mu"][0] == pytest.approx(
            entry["observed"]["signal_strength"], abs=0.01
        )
        workspace = pyhf.Workspace(json.loads(path.read_text()))
        model = workspace.model()
        _, null = pyhf.infer.mle.fixed_poi_fit(0, workspace.data(model), model, return_fitted_val=True)
        assert (null - fitted["twice_nll"]) ** 0.5 == pytest.approx(
            entry["observed"]["asymptotic_significance"], abs=0.01
        )


def test_a_boosted_search_protects_the_soft_drop_mass(analysis, tmp_path):
    runpy.run_path(str(EXAMPLES / "boosted/toy_jets.py"))["main"](tmp_path)
    made = analysis(EXAMPLES / "boosted/config.yml")
    entries = made.run(tmp_path / "fileset.json", steps=200, tuned=False, report=False)["analyses"]
    with uproot.open(tmp_path / "higgs.root") as file:
        jets = file["Events"].arrays(["FatJet_pt", "FatJet_eta", "FatJet_msoftdrop"], how=tuple)
    central = (
        [(pt, mass) for pt, eta, mass in zip(*event, strict=True) if abs(eta) < 2.5]
        for event in zip(*(branch.tolist() for branch in jets), strict=True)
    )
    masses = [mass for pt, mass in (max(own) for own in central if own) if pt > 450 and 40 < mass < 200]
    signal = made.events().query("process == 'Higgs'")
    assert signal["msd"].tolist() == masses and signal["weight"].to_numpy() == pytest.approx(
        0.006 * 140e3 / 6e4
    )
    assert entries["mind+quantile"]["asimov_significance"] > 1.3 * entries["all"]["asimov_significance"]
    assert entries["all"]["asimov_significance_systematics"] > 0
    assert np.isnan(counts(made, "all")).nonzero()[0].tolist() == [7, 8, 9]


def test_the_reference_events_as_ntuples_in_mev_give_the_same_cut_based_result(
    analysis, reference_events, tmp_path
):
    example = runpy.run_path(str(EXAMPLES / "as_ntuples.py"))
    made = analysis(example["CONFIG"])
    entries = made.run(example["rewrite"](reference_events, tmp_path), steps=200, tuned=False, report=False)[
        "analyses"
    ]
    assert entries["cuts_paper"]["asimov_significance"] == pytest.approx(4.607, abs=0.002)
    assert entries["mind+quantile"]["asimov_significance"] > 4
    for name in ("run", "luminosityBlock", "event", "weight"):  # so each event has the same fold and draw
        assert made.events()[name].equals(reference_events[name])


def test_the_boosted_processor_reads_real_nanoaod(analysis, real_file):
    files = {
        "Higgs": {"files": [str(real_file("nano_genmodel.root"))], "metadata": {"xsec": 1}},
        "data": [str(real_file("nano_dimuon.root"))],
    }
    cutflow = analysis(EXAMPLES / "boosted/config.yml").select(files)["cutflow"]
    with uproot.open(real_file("nano_genmodel.root")) as file:
        hard = sum(max(pts, default=0) > 450 for pts in file["Events/FatJet_pt"].array().tolist())
    assert cutflow["Higgs"]["jet_pt"] == hard > 0 and cutflow["data"]["all"] == 40
