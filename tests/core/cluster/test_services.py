"""A real Slurm and a real XRootD server. `.ci/with-services` starts them; without it these tests skip."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import dask
import pytest

from tests.core.cluster.test_batch import LOOPBACK
from tests.core.selection.toys import assert_same_physics, clean, client, dataset, events, select, write  # noqa: F401
from vhbb_decorr import Analysis, ClusterError, InputError, load_config
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.cluster.tasks import run_tasks
from vhbb_decorr.selection.fileset import files as retries


def service(variable):
    return os.environ.get(variable) or pytest.skip("run it through .ci/with-services")


def queued():
    command = ["squeue", "--noheader", "--states", "pending,running", "--format", "%i"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the jobs' logs
    yield {"jobs": 1, "queue": service("VHBB_SLURM_QUEUE"), "options": LOOPBACK}
    assert queued() == []


def test_a_selection_and_a_scan_as_encrypted_jobs(slurm, reference, expected, tmp_path):
    fileset = {
        name: dataset(reference / f"{name}_*.root", process=process)
        for name, process in {"WH": "VH", "Wbb": "Wjets"}.items()
    }
    analysis = Analysis(
        tmp_path / "out",
        {"cluster": {"slurm": slurm, "security": True}, "fit": {"cuts": {}, "baseline": None}},
    )
    assert analysis.select(fileset)["cutflow"] == {name: expected["cutflow"][name] for name in fileset}
    table = analysis.scan(["plain"], repeats=1, steps=20, report=False)
    assert (table["asimov_significance"] > 0).tolist() == [True]


def test_a_job_that_reaches_its_time_limit_is_replaced(slurm, tmp_path):
    def work(item):
        job = os.environ["SLURM_JOB_ID"]
        if not (tmp_path / "first").exists():
            (tmp_path / "first").write_text(job)
            subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now+1"], check=True)
            time.sleep(3600)
        return job

    settings = load_config({"cluster": {"slurm": slurm, "worker_timeout": 300}}).cluster
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}), connect(settings) as jobs:
        ((_, job),) = run_tasks(jobs, work, [0])
    first = (tmp_path / "first").read_text()
    assert int(job) == int(first) + 1
    assert "JobState=TIMEOUT" in subprocess.check_output(["scontrol", "show", "job", first], text=True)


def test_jobs_that_fail_in_their_setup(slurm):
    settings = load_config(
        {"cluster": {"slurm": slurm | {"setup": ["exit 3"]}, "worker_timeout": 300}}
    ).cluster
    with pytest.raises(ClusterError, match=r"no job is left.* 1 failed"), connect(settings):
        pass


def test_files_and_globs_on_an_xrootd_server(select, clean, monkeypatch):  # noqa: F811
    pytest.importorskip("fsspec_xrootd")
    monkeypatch.setattr(retries, "PAUSES", (0.01,))
    with tempfile.TemporaryDirectory(dir=service("VHBB_XROOTD_FOLDER")) as name:
        folder = Path(name)
        folder.chmod(0o755)
        write(folder / "a.root", events(0, 150), [400])
        write(folder / "b.root", events(150, 400), [600], rntuple=True)
        url = f"{service('VHBB_XROOTD_URL')}/{folder.name}"
        assert_same_physics(select(dataset(f"{url}/*.root"), input={"chunksize": 100}), clean)
        assert_same_physics(select(dataset(f"{url}/a.root:Events", f"{url}/b.root")), clean)
        with pytest.raises(InputError, match=r"c\.root: .*skip-bad-files"):
            select(dataset(f"{url}/c.root"))
