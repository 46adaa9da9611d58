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


@pytest.fixture(params=["run_v1", "run_v1_blinded", "run_v1_ntuples", "run_v1_decorrelate"])
def stored(request):
    return FIXTURES / request.param


@pytest.fixture
def analysis(stored, tmp_path, monkeypatch):
    for module in ("pipeline.trained_models", "pipeline.fitting", "selection.fingerprint"):
        monkeypatch.setattr(f"vhbb_decorr.{module}.__version__", "a later one")
    return Analysis(shutil.copytree(stored, tmp_path / "moved"))


def test_its_results_and_scan_are_kept_and_reported(stored, analysis):
    page = analysis.report().read_text(encoding="utf-8")
    results = json.loads((stored / "results.json").read_text(encoding="utf-8"))
    assert analysis.results() == results and results["analyses"]
    assert all(f"{entry['asimov_significance']:.2f}" in page for entry in results["analyses"].values())
    if (stored / "scan").exists():
        pd.testing.assert_frame_equal(
            *(pd.read_parquet(d / "scan.parquet") for d in (stored, analysis.directory))
        )
    assert not (analysis.directory / "outdated").exists()


def test_its_model_and_events_give_its_scores_and_fits(stored, analysis):
    (model,) = (stored / "models").iterdir()
    scores = pd.read_parquet(stored / "scores" / f"{model.name}.parquet")
    again = Classifier.load(model).apply(analysis.events())
    if "row" in scores:  # those of decorrelate, in the order of its tables
        again, scores = (
            own[["score", "category"]].sort_values("score", ignore_index=True) for own in (again, scores)
        )
    scores = scores.drop(columns=["file", "entry"], errors="ignore")
    pd.testing.assert_frame_equal(again[scores.columns], scores, atol=1e-6)
    before = analysis.results()["analyses"]
    after = analysis.fit()["analyses"]
    for name, entry in before.items():
        assert after[name]["asimov_significance"] == pytest.approx(entry["asimov_significance"], rel=1e-3)


@pytest.mark.parametrize("stored", [FIXTURES / "run_v1_blinded"])
def test_its_window_stays_blinded_and_its_systematic_fitted(stored, analysis):
    entry = analysis.fit()["analyses"]["mind+quantile"]
    assert entry["blinded"] and entry["asimov_significance_systematics"] > 0
    before, after = (
        json.loads((folder / "fits/mind+quantile/templates.json").read_text())["regions"]["2jet_cat1"]["data"]
        for folder in (stored, analysis.directory)
    )
    assert after == before and [i for i, count in enumerate(after) if count is None] == [6, 7, 8, 9, 10]


@pytest.mark.parametrize("stored", [FIXTURES / "run_v1_ntuples", FIXTURES / "run_v1_decorrelate"])
def test_the_window_of_a_table_stays_blinded(stored, analysis):
    """The first has it from the defaults of a processor that no longer exists."""
    shutil.rmtree(analysis.directory / "fits")
    assert analysis.fit()["analyses"]["mind"]["blinded"]
    before, after = (
        json.loads((folder / "fits/mind/templates.json").read_text())["regions"]
        for folder in (stored, analysis.directory)
    )
    assert {name: own["data"] for name, own in after.items()} == {
        name: own["data"] for name, own in before.items()
    }
    assert all([count is None for count in own["data"]] == [0, 0, 1, 0, 0] for own in after.values())


@pytest.mark.parametrize("stored", [FIXTURES / "run_v1_ntuples"])
def test_its_differences_give_the_varied_events_and_their_fit(stored, analysis):
    """The systematic scales the mass by 5%, and the filter is mass > 60."""
    nominal = analysis.events().query("process != 'data'")
    for name, factor, rows in ("jes_up", 1.05, 710), ("jes_down", 0.95, 700):
        varied = analysis.events(name)
        both = nominal.merge(varied, on=["dataset", "event", "channel", "x", "weight"])
        assert len(varied) == rows and len(both) == min(rows, len(nominal))
        assert both["mass_y"].to_numpy() == pytest.approx(factor * both["mass_x"].to_numpy(), rel=1e-6)
    before = analysis.results()["analyses"]["mind"]
    after = analysis.fit()["analyses"]["mind"]
    # The MC errors of so large a signal were corrected since, so what the systematic costs is compared.
    now, then = (
        e["asimov_significance_systematics"] / e["asimov_significance_mcstat"] for e in (after, before)
    )
    assert now == pytest.approx(then, rel=0.02) and now < 0.999


def test_a_newer_format_is_refused_and_left_alone(analysis):
    record = analysis.directory / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    before = (analysis.directory / "results.json").read_bytes()
    with pytest.raises(StorageError, match="Upgrade"):
        analysis.fit()
    assert (analysis.directory / "results.json").read_bytes() == before
