"""More events than the command holds: the limits are lowered until the small fileset is too large."""

import json
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.toy_analysis import numbers
from tests.runs import QUICK, small_fileset, undertrained
from vhbb_decorr import Analysis, AnalysisWarning, ConfigError, Model
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.markers import Marker
from vhbb_decorr.model.classifier import held_out_scores
from vhbb_decorr.pipeline import stored_events
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.selection.coffea import processor
from vhbb_decorr.selection.store.event_store import Parts

pytestmark = undertrained
JES = {
    "systematics": [{"name": "jes", "type": "jet_scale", "size": 0.03}],
    "fit": {"bootstrap": 20, "cuts": {}},
}


@pytest.fixture
def lower_limits(monkeypatch):
    def lower():
        monkeypatch.setattr(stored_events, "SIMULATED", 1500)
        monkeypatch.setattr(stored_events, "PIECE", 1500)
        monkeypatch.setattr(stored_events, "WINDOW", 700)
        monkeypatch.setattr(scoring, "AT_ONCE", 1000)
        monkeypatch.setattr(processor, "_ROWS_AT_ONCE", 1200)

    return lower


def stored(analysis, name="workspace_systematics.json"):
    return numbers(json.loads((analysis.directory / "fits/mind" / name).read_text()))


def approximately(found, rel):
    return {path: pytest.approx(v, rel=rel) if isinstance(v, float) else v for path, v in found.items()}


def test_workers_give_the_results_of_events_in_memory(
    finished, reference, client, lower_limits, tmp_path, monkeypatch
):
    def run(name, variations, **options):
        config = JES | {"input": {"variations": variations}}
        analysis = Analysis(tmp_path / name, config, scheduler=client.scheduler.address)
        analysis.run(
            small_fileset(reference), model=finished.directory / "models/mind", report=False, **options
        )
        analysis.score(friends=tmp_path / name / "friends")
        return analysis

    whole = run("whole", "whole")
    lower_limits()
    read, readers = Parts.each, set()

    def spied(parts, table=None, *args, **options):
        readers.add((table, threading.current_thread() is threading.main_thread()))
        return read(parts, table, *args, **options)

    monkeypatch.setattr(Parts, "each", spied)
    spread = run("spread", "differences", chunksize=3000)
    assert {("jes_up", False), (None, False)} <= readers and ("jes_up", True) not in readers

    assert not list(spread.directory.glob(".unfinished-*"))
    assert stored(spread) == approximately(stored(whole), 1e-6)
    assert stored(spread, "templates.json") == approximately(stored(whole, "templates.json"), 1e-6)
    assert len({(own.directory / "cutflow.json").read_text() for own in (whole, spread)}) == 1
    scores = [pd.read_parquet(own.directory / "scores/mind.parquet") for own in (whole, spread)]
    pd.testing.assert_frame_equal(*scores, check_exact=True)
    with uproot.open(spread.directory / "friends/mind/Wbb/Wbb_1.root") as file:
        own = scores[0].query("dataset == 'Wbb'")
        assert np.array_equal(file["scores/score"].array(library="np")[own["entry"]], own["score"])

    pd.testing.assert_frame_equal(spread.events("jes_up"), whole.events("jes_up"), rtol=2e-7)
    assert [path.name for path in sorted(spread.directory.glob("variations/*"))] == [
        "jes_down.differences",
        "jes_up.differences",
    ]
    with pytest.raises(ConfigError, match=r"no variation 'jes'.*jes_up"):
        spread.events("jes")


def test_choices_depend_on_no_chunk_and_no_worker(
    finished, reference, client, lower_limits, tmp_path, monkeypatch
):
    lower_limits()
    other = Analysis(tmp_path / "other", QUICK, scheduler=client.scheduler.address)
    other.run(
        small_fileset(reference), model=finished.directory / "models/mind", chunksize=2500, report=False
    )
    other.fit(categories=3, background="data")
    # Then the command reads every piece itself.
    monkeypatch.setattr(stored_events.StoredEvents, "_workers", (client, Marker(tmp_path / "unseen")))
    finished.fit(categories=3, background="data")
    for name in ("mind", "mind@data"):
        assert finished.results()["analyses"][name] == other.results()["analyses"][name]
    chosen = [(own.directory / "models/mind/categories.json").read_text() for own in (finished, other)]
    assert chosen[0] == chosen[1] and json.loads(chosen[0])["count"] == 3


def test_a_score_is_kept_only_for_the_same_model_and_values(finished, tmp_path, monkeypatch):
    folder, calls = finished.directory / "models/mind", []
    model, table = Model.load(folder), finished.events()[::20].reset_index(drop=True)
    other = replace(model, networks={group: own[::-1] for group, own in model.networks.items()})
    monkeypatch.setattr(scoring, "held_out_scores", lambda *both: calls.append(1) or held_out_scores(*both))

    def scores_anew(own, rows, place=tmp_path):
        calls.clear()
        found = scoring.keeping_scores(own, place)(rows)
        pd.testing.assert_frame_equal(found, held_out_scores(own, rows), check_exact=True)
        return bool(calls)

    assert scores_anew(model, table) and not scores_anew(Model.load(folder), table.assign(weight=2.0))
    assert scores_anew(other, table) and scores_anew(model, table.assign(met=table["met"] + 1))
    assert scores_anew(model, table.assign(event=table["event"] + 1))
    for path in tmp_path.glob("*.npz"):
        path.write_bytes(path.read_bytes()[:100])
    assert scores_anew(model, table) and scores_anew(model, table, tmp_path / "gone")


def test_the_training_takes_a_sample_and_says_so(finished):
    with pytest.warns(AnalysisWarning) as caught:
        finished.train(max_events=2000)
    assert any(" of the 7,127 simulated events" in str(warning.message) for warning in caught)
    assert any("training.max_events" in text for text in finished.fit("mind")["analyses"]["mind"]["warnings"])
    assert pd.read_parquet(finished.directory / "scores/mind.parquet")["score"].count() == 7127


def test_a_sample_stands_for_all_events(reference_events, once):
    store, grouping = stored_events.StoredEvents(once("reference_events", None)), Config().grouping
    sample = store.simulation("VH", grouping, 10_000, ["mbb"])
    assert len(sample) == pytest.approx(10_000, rel=0.04)
    assert (sample["process"] == "VH").mean() == pytest.approx(0.5, abs=0.03)
    sums, expected = (own.groupby(["dataset", "n_jets"])["weight"] for own in (sample, reference_events))
    pulls = (sums.sum() - expected.sum()) / sums.apply(np.linalg.norm)
    assert pulls.abs().max() < 3.5 and pulls.abs().mean() > 0.1 and sums.size().min() > 70
