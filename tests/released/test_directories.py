"""What the release aec360b wrote to disk opens whole. store_aec360b.py made it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import vhbb_decorr as vd
from tests.runs import undertrained

pytestmark = undertrained
RUNS = ["run_ntuples", "run_unblinded", "run_nanoaod", "run_decorrelate"]


@pytest.fixture
def unpack(tmp_path):
    def folder(name):
        shutil.unpack_archive(Path(__file__).parents[1] / f"fixtures/aec360b/{name}.zip", tmp_path / name)
        return tmp_path / name

    return folder


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", RUNS)
def test_its_model_and_events_give_its_scores(name, unpack):
    folder = unpack(name)
    (model,) = (folder / "models").iterdir()
    before = pd.read_parquet(folder / "scores" / f"{model.name}.parquet")
    after = vd.Classifier.load(model).apply(vd.Analysis(folder).events())
    before, after = (
        t[["score", "category"]].sort_values("score", ignore_index=True) for t in (before, after)
    )
    pd.testing.assert_frame_equal(after, before, atol=1e-6)


@pytest.mark.parametrize("name", ["run_unblinded", "run_decorrelate"])
def test_its_results_are_kept_and_reported(name, unpack):
    folder = unpack(name)
    before = read(folder / "results.json")
    analysis = vd.Analysis(folder)
    page = analysis.report().read_text(encoding="utf-8")
    assert analysis.results() == before and before["analyses"]
    assert all(f"{entry['asimov_significance']:.2f}" in page for entry in before["analyses"].values())
    assert not (folder / "outdated").exists()


@pytest.mark.parametrize("name", ["run_ntuples", "run_nanoaod"])
def test_it_is_fitted_again_with_its_blinding_systematics_and_backgrounds(name, unpack):
    folder = unpack(name)
    before = read(folder / "results.json")["analyses"]
    for record in folder.glob("fits/*/stage.json"):
        record.write_text(json.dumps(read(record) | {"key": "of another version"}))
    after = vd.Analysis(folder, workers=1).fit()["analyses"]
    assert after.keys() == before.keys()
    for analysis, entry in after.items():
        assert entry["blinded"] and entry["observed"] is None
        was, key = before[analysis], "asimov_significance"
        assert entry[key] == pytest.approx(was[key], rel=0.02 if "@pooled" in analysis else 1e-3)
        # The MC errors and the closure were corrected since, so only what the systematics cost is compared.
        if "@" not in analysis:
            now, then = (e[f"{key}_systematics"] / e[f"{key}_mcstat"] for e in (entry, was))
            assert now == pytest.approx(then, rel=0.02) and now != 1


def test_the_config_and_fileset_of_its_init_select_the_events(unpack):
    folder = unpack("started") / "config"
    counts = vd.Analysis(folder / "out", folder / "config.yml", workers=1).select(folder / "fileset.yml")
    assert {name: groups["all"] for name, groups in counts["yields"].items()} == pytest.approx(
        {"signal": 40, "bkg": 600, "data": 600}
    )


def test_its_simulated_sample_is_complete_and_can_be_read(unpack):
    pytest.importorskip("pythia8mc")
    folder = unpack("simulation")
    (file,) = folder.glob("*/*.root")
    before = file.read_bytes()
    vd.simulate(folder, processes="ZH", events=3, workers=1)
    assert list(folder.glob("*/*.root")) == [file] and file.read_bytes() == before
    counts = vd.Analysis(folder / "out", workers=1).select(folder / "fileset.json")
    assert max(counts["cutflow"]["ZH"].values()) == 3
