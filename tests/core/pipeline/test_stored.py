"""A run directory of each released format opens whole."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.runs import undertrained
from vhbb_decorr import Analysis, Classifier, StorageError

pytestmark = undertrained
FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture(params=["run_v1"])
def stored(request):
    return FIXTURES / request.param


@pytest.fixture
def analysis(stored, tmp_path, monkeypatch):
    for module in ("pipeline.training", "pipeline.fitting", "selection.fingerprint"):
        monkeypatch.setattr(f"vhbb_decorr.{module}.__version__", "a later one")
    return Analysis(shutil.copytree(stored, tmp_path / "moved"))


def test_its_results_and_scan_are_kept_and_reported(stored, analysis):
    page = analysis.report().read_text(encoding="utf-8")
    results = json.loads((stored / "results.json").read_text(encoding="utf-8"))
    assert analysis.results() == results and set(results["analyses"]) == {"cuts_optimised", "mind"}
    assert all(f"{entry['asimov_significance']:.2f}" in page for entry in results["analyses"].values())
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(d / "scan.parquet") for d in (stored, analysis.directory))
    )
    assert not (analysis.directory / "outdated").exists()


def test_its_model_and_events_give_its_scores_and_fits(stored, analysis):
    scores = pd.read_parquet(stored / "scores/mind.parquet")
    again = Classifier.load(stored / "models/mind").apply(analysis.events())
    pd.testing.assert_frame_equal(again[scores.columns], scores, atol=1e-6)
    before = analysis.results()["analyses"]
    after = analysis.fit()["analyses"]
    for name, entry in before.items():
        assert after[name]["asimov_significance"] == pytest.approx(entry["asimov_significance"], rel=1e-3)


def test_a_newer_format_is_refused_and_left_alone(analysis):
    record = analysis.directory / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    before = (analysis.directory / "results.json").read_bytes()
    with pytest.raises(StorageError, match="Upgrade"):
        analysis.fit()
    assert (analysis.directory / "results.json").read_bytes() == before
