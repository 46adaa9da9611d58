import threading

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, Worker

from tests.runs import snapshot, undertrained
from vhbb_decorr import Analysis, AnalysisWarning, Classifier, ConfigError, MethodError
from vhbb_decorr.assessment import study
from vhbb_decorr.foundation.markers import Marker
from vhbb_decorr.pipeline.scan import scanning

pytestmark = undertrained


def test_a_point_equals_the_same_model_from_run(finished):
    entry = finished.results()["analyses"]["mind"]
    (row,) = finished.scan(["mind"], [entry["lam"]], repeats=1, report=False).to_dict("records")
    assert row["asimov_significance"] == pytest.approx(entry["asimov_significance"], rel=1e-3)
    assert row["inverse_jsd_2jet_tight"] == pytest.approx(entry["inverse_jsd"]["2jet_tight"])
    saved = Classifier.load(finished.directory / row["model"])
    assert saved.model.info["history"][0]["information"]["step"][-1] == 40


def test_more_points_are_added_and_none_is_repeated(finished):
    finished.scan(["mind"], [1], repeats=1, seed=3, report=False)
    before = snapshot(finished.directory, "scan/*/*")
    (finished.directory / "scan.parquet").unlink()
    table = finished.scan(["mind"], [1, 2, 2.0], repeats=2, seed=3, report=False)
    assert table[["lam", "seed"]].to_numpy().tolist() == [[1, 3], [1, 4], [2, 3], [2, 4]]
    assert before.items() <= snapshot(finished.directory, "scan/*/*").items()
    longer = finished.scan(["mind"], [1], repeats=1, seed=3, steps=41, report=False)
    assert set(study.with_series(longer)["series"]) == {"mind (steps 40)", "mind (steps 41)"}


def test_a_failed_training_is_a_marked_row_and_is_tried_again(finished, monkeypatch):
    real = scanning.train_many

    def failing(data, settings, points):
        if points[0][0] == 2:
            raise MemoryError("no room")
        return real(data, settings, points)

    with monkeypatch.context() as patch:
        patch.setattr(scanning, "train_many", failing)
        with pytest.raises(MethodError, match=r"Every training.*no room"):
            finished.scan(["mind"], [2], repeats=1, report=False)
        with pytest.warns(AnalysisWarning, match="1 of the scan's 2 trainings failed"):
            table = finished.scan(["mind"], [1, 2], repeats=1, report=False)
    assert table["status"].tolist() == ["ok", "failed"]
    assert np.isnan(table["asimov_significance"][1])
    assert finished.scan(["mind"], [1, 2], repeats=1, report=False)["status"].tolist() == ["ok", "ok"]


def test_gpu_workers_get_the_work_and_the_events_are_read_once(finished, monkeypatch):
    reads, real = [], scanning.training_data
    monkeypatch.setattr(scanning, "training_data", lambda *given: reads.append(1) or real(*given))
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "scheduler_kwargs": quiet}
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **options
    ) as cluster:
        own = cluster.new_spec["options"] | {"resources": {"GPU": 1}}
        cluster.worker_spec["gpu"] = {"cls": Worker, "options": own}
        cluster.scale(2)
        with Client(cluster, set_as_default=False) as client:
            client.wait_for_workers(2)
            ran, train = [], scanning.train_many

            def spy(data, settings, points):
                from distributed import get_worker

                ran.append((get_worker().name, len(points)))
                return train(data, settings, points)

            monkeypatch.setattr(scanning, "train_many", spy)
            Analysis(finished.directory, scheduler=cluster.scheduler_address).scan(
                ["mind"], [1], repeats=3, report=False
            )
    assert sorted(ran) == [("gpu", 1), ("gpu", 2)]
    assert reads == [1]


def rows(*points):
    columns = ["lam", "asimov_significance", "tight_inverse_jsd"]
    return pd.DataFrame(points, columns=columns).assign(method="m", settings="{}", status="ok", warnings="")


def test_the_recommendation_goes_by_medians_and_needs_flatness():
    sculpted = [(1, 6.0, 5)] * 3
    lucky = [(2, 4.0, 200), (2, 4.1, 200), (2, 9.0, 200)]
    steady = [(3, 4.4, 150), (3, 4.5, 90), (3, 4.6, 300)]
    choice = study.recommend(rows(*sculpted, *lucky, *steady, (4, 8.0, 500)))
    assert (choice.lam, choice.significance, choice.inverse_jsd, choice.is_flat) == (3, 4.5, 150, True)
    assert not study.recommend(rows(*sculpted)).is_flat


@pytest.mark.parametrize("lacking", ["the run directory", "a fit config"])
def test_the_command_judges_for_workers_that_cannot(finished, monkeypatch, lacking):
    entry, asked = finished.results()["analyses"]["mind"], []

    def refuse(*given):
        if threading.current_thread() is threading.main_thread():
            return judged(*given)
        asked.append(1)
        raise ConfigError("regions.yml: cannot be read")

    judged = scanning.judged
    monkeypatch.setattr(scanning, "judged", refuse)
    monkeypatch.setattr(Marker, "is_seen", lacking != "the run directory")
    (row,) = finished.scan(["mind"], [entry["lam"]], repeats=1, report=False).to_dict("records")
    assert row["asimov_significance"] == pytest.approx(entry["asimov_significance"], rel=1e-3)
    assert len(asked) == (lacking == "a fit config")
