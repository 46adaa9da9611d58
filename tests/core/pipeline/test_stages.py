import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.runs import QUICK, small_fileset, snapshot, undertrained
from vhbb_decorr import Analysis, AnalysisWarning, Classifier, ConfigError, DeviceError, StorageError
from vhbb_decorr.training.device import choose_device

pytestmark = undertrained
STAGES = ("events/*", "models/*/*", "scores/*", "fits/*/*")


def significances(results):
    return {name: entry["asimov_significance"] for name, entry in results["analyses"].items()}


def test_the_contract_of_the_directory(finished):
    events, scores = finished.events(), pd.read_parquet(finished.directory / "scores/mind.parquet")
    assert len(pd.read_parquet(finished.directory / "events")) == len(events) == 1481 + 4773 + 873
    joined = events.merge(scores, on=["dataset", "event"], validate="1:1")
    assert len(joined) == len(events)
    for jets, own in joined[joined["process"] == "VH"].groupby("n_jets"):
        high_met = (own["met"] > 191) & (own["dr_bb"] < 1.2)
        tight = own["category"] == 2
        assert own["weight"][tight].sum() == pytest.approx(own["weight"][high_met].sum(), rel=0.02), jets
        assert own["score"][tight].min() > own["score"][~tight].max()
    results = finished.results()
    assert results["format_version"] == 1
    assert list(results["analyses"]) == ["cuts_atlas", "cuts_paper", "mind"]
    assert set(results["analyses"]["mind"]["inverse_jsd"]) == {
        "2jet_loose",
        "2jet_tight",
        "3jet_loose",
        "3jet_tight",
    }


def test_nothing_is_repeated_when_nothing_changed(finished, reference):
    before = snapshot(finished.directory, *STAGES)
    finished.run(small_fileset(reference), chunksize=777, report=False)
    assert snapshot(finished.directory, *STAGES) == before


def test_an_absent_gpu_is_an_error_before_any_work_and_for_a_finished_model(finished, reference, tmp_path):
    if "GPU" in choose_device("auto"):
        pytest.skip("this machine has a GPU")
    with pytest.raises(DeviceError):
        finished.train(device="gpu")
    with pytest.raises(DeviceError):
        Analysis(tmp_path / "new").run(small_fileset(reference), device="gpu")
    assert not (tmp_path / "new").exists()


def test_another_seed_repeats_the_training_alone(finished, reference):
    old, kept = significances(finished.results()), snapshot(finished.directory, "events/*", "fits/cuts_*/*")
    new = significances(finished.run(small_fileset(reference), seed=1, report=False))
    assert new["mind"] != old["mind"]
    assert snapshot(finished.directory, "events/*", "fits/cuts_*/*") == kept
    assert significances(finished.run(small_fileset(reference), report=False)) == old


def test_stage_by_stage_equals_run(finished, reference, client, tmp_path):
    Analysis(tmp_path / "stages", QUICK, scheduler=client.scheduler.address).select(
        small_fileset(reference), chunksize=5000
    )
    stages = Analysis(tmp_path / "stages")
    stages.train()
    stages.score()
    assert stages.fit() == finished.results()


def test_a_new_cross_section_leaves_no_old_number_behind(finished, reference):
    fileset = small_fileset(reference)
    fileset["WH"]["metadata"]["xsec"] *= 2
    old = significances(finished.results())
    with pytest.warns(AnalysisWarning, match="'mind' was trained on other events"):
        finished.select(fileset)
    assert finished.results()["analyses"] == {}
    assert (finished.directory / "outdated/fits/mind/workspace.json").exists()
    assert not (finished.directory / "scores/mind.parquet").exists()
    with pytest.raises(ConfigError, match="trained on other events"):
        finished.fit(["mind"])
    new = significances(finished.fit())
    assert list(new) == ["cuts_atlas", "cuts_paper"]
    assert new["cuts_paper"] == pytest.approx(2 * old["cuts_paper"], rel=0.03)


def test_a_retrained_model_does_not_keep_its_old_fit(finished):
    finished.train(seed=5)
    assert "mind" not in finished.results()["analyses"]
    assert finished.fit()["analyses"]["mind"]["seed"] == 5


def test_a_systematic_needs_no_new_training(finished, reference, client):
    model = snapshot(finished.directory, "models/mind/arrays.npz")
    config = QUICK | {"systematics": [{"name": "jes", "type": "jet_scale", "size": 0.03}]}
    with pytest.raises(ConfigError, match="changes 'systematics'"):
        Analysis(finished.directory, config).fit()
    varied = Analysis(finished.directory, config, scheduler=client.scheduler.address)
    entry = varied.run(small_fileset(reference), report=False)["analyses"]["mind"]
    assert 0 < entry["asimov_significance_systematics"] < entry["asimov_significance_mcstat"]
    assert snapshot(finished.directory, "models/mind/arrays.npz") == model
    assert Analysis(finished.directory).fit()["analyses"]["mind"] == entry
    finished.select(small_fileset(reference))
    assert not list(finished.directory.glob("variations/*"))


def test_a_saved_model_keeps_its_thresholds_on_other_events(finished, reference, client, tmp_path):
    fileset, source = small_fileset(reference), finished.directory / "models/mind"
    harder = Analysis(tmp_path / "b", QUICK | {"selection": {"met": 170}}, scheduler=client.scheduler.address)
    harder.run(fileset, model=source, name="applied", report=False)
    ours = pd.read_parquet(tmp_path / "b/scores/applied.parquet")
    theirs = ours[["dataset", "event"]].merge(pd.read_parquet(finished.directory / "scores/mind.parquet"))
    pd.testing.assert_frame_equal(ours, theirs[ours.columns], atol=1e-6)
    with pytest.raises(ConfigError, match="no training to set 'lam'"):
        harder.run(fileset, model=source, lam=1)


def test_categories_come_with_as_many_optimised_cut_regions(finished, reference):
    model = snapshot(finished.directory, "models/mind/arrays.npz")
    analyses = finished.run(small_fileset(reference), categories=3, report=False)["analyses"]
    assert len(analyses["mind"]["inverse_jsd"]) == len(analyses["cuts_optimised_3"]["inverse_jsd"]) == 6
    assert snapshot(finished.directory, "models/mind/arrays.npz") == model
    assert set(pd.read_parquet(finished.score()["mind"])["category"]) == {1, 2, 3}


def test_the_third_split_scores_no_training_event_and_keeps_the_yields(finished):
    model = finished.train(name="third", split="third")
    finished.score(["third"])
    events = finished.events()
    events.loc[events["dataset"] == "WZ", ["process", "weight"]] = "data", 1.0
    scored = Classifier.load(finished.directory / "models/third").apply(events)
    assert model.held_out_fraction == pytest.approx(2 / 3)
    simulated, data = scored[scored["process"] != "data"], scored[scored["process"] == "data"]
    assert len(simulated) / (1481 + 4773) == pytest.approx(2 / 3, abs=0.02)
    assert simulated["weight"].sum() == pytest.approx(
        events.query("process != 'data'")["weight"].sum(), rel=0.03
    )
    assert len(data) == data["weight"].sum() == 873
    assert np.isfinite(scored["score"]).all()


def test_a_lost_part_of_the_table_is_selected_again(finished, reference):
    next(finished.directory.glob("events/*.parquet")).unlink()
    with pytest.raises(StorageError, match="Select the events again"):
        finished.events()
    finished.select(small_fileset(reference))
    assert len(finished.events()) == 7127


def test_a_moved_directory_still_works(finished, tmp_path):
    old = finished.results()
    shutil.move(finished.directory, tmp_path / "déplacé [1]")
    assert significances(Analysis(tmp_path / "déplacé [1]").fit(bootstrap=21)) == significances(old)


def test_a_foreign_folder_is_not_overwritten(reference, tmp_path):
    (tmp_path / "results.json").write_text(json.dumps("mine"))
    with pytest.raises(StorageError, match="json' would be overwritten"):
        Analysis(tmp_path).select(small_fileset(reference))
    assert [path.name for path in tmp_path.iterdir()] == ["results.json"]
