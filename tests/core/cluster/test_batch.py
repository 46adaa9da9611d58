"""Job scripts. No batch system runs here: stand-ins take the place of its commands."""

import gc
import os
import re
import shlex
import subprocess
import warnings
from contextlib import suppress

import psutil
import pytest

from vhbb_decorr import ClusterError, ConfigError, load_config
from vhbb_decorr.cluster.batch import batch_cluster, describe_jobs
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.cluster.tasks import run_tasks

LOOPBACK = {
    "scheduler_options": {"host": "127.0.0.1"},
    "worker_extra_args": ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
}


def settings(system, **keys):
    return load_config({"cluster": {system: {"options": LOOPBACK} | keys}}).cluster


@pytest.fixture
def commands(tmp_path, monkeypatch):
    def install(**scripts):
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{script}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    install(squeue="exit 1", condor_q="exit 1")
    return install


def test_slurm_jobs(commands, tmp_path):
    commands(sbatch='cat "$1" >> jobs; echo Submitted batch job 17', scancel='echo "$@" >> cancelled')
    keys = {
        "jobs": 3,
        "cores": 4,
        "memory": "8GiB",
        "queue": "short",
        "account": "hbb",
        "setup": ["source env.sh"],
    }
    with batch_cluster(settings("slurm", **keys)) as cluster:
        wanted = ["-p short", "-A hbb", "--cpus-per-task=4", "--mem=8G", "-t 02:00:00", "\nsource env.sh\n"]
        wanted += [cluster.scheduler_address, "--nthreads 1", "--nworkers 4"]
    jobs = (tmp_path / "jobs").read_text()
    assert {part: jobs.count(part) for part in wanted} == dict.fromkeys(wanted, 3)
    assert (tmp_path / "cancelled").read_text().split() == ["17"] * 3


def test_htcondor_jobs(commands, tmp_path):
    commands(
        condor_submit='cat "$1" >> jobs; echo "1 job(s) submitted to cluster 17."',
        condor_rm='echo "$@" >> cancelled',
    )
    options = LOOPBACK | {"job_extra_directives": {"+JobFlavour": '"espresso"'}}
    with batch_cluster(settings("htcondor", jobs=2, memory="2GB", disk="1GB", options=options)) as cluster:
        wanted = [
            "MY.DaskWorkerCores = 1",
            "MY.DaskWorkerMemory = 2000000000",
            "MY.DaskWorkerDisk = 1000000000",
        ]
        wanted += ['+JobFlavour = "espresso"', cluster.scheduler_address, "\nQueue"]
    jobs = (tmp_path / "jobs").read_text()
    assert {part: jobs.count(part) for part in wanted} == dict.fromkeys(wanted, 2)
    assert (tmp_path / "cancelled").read_text().split() == ["17.0"] * 2


def test_the_setup_of_htcondor_jobs_means_what_it_does_in_a_shell(tmp_path):
    (tmp_path / "env.sh").write_text("A=sourced")
    setup = [
        "source env.sh  # mine",
        "B=$(echo 'b')",
        'if true; then\nC="c\\d"\nfi',
        'echo "$A $B $C" && exit',
    ]
    _, arguments = describe_jobs(settings("htcondor", setup=setup))
    keys = {key: arguments[key] for key in ("cores", "memory", "disk", "job_script_prologue")}
    script = arguments["job_cls"]("tcp://127.0.0.1:1", **keys).job_script()
    shell, quoted = (re.search(f"^{key} = (.*)$", script, re.M)[1] for key in ("Executable", "Arguments"))
    assert "$(" not in quoted  # condor_submit would take it for a macro
    line = quoted.removeprefix("\"-c '").removesuffix("'\"").replace("''", "'").replace('""', '"')
    assert subprocess.check_output([shell, "-c", line], cwd=tmp_path, env={}, text=True) == "sourced b c\\d\n"


@pytest.mark.parametrize(
    ("system", "first", "then", "message"),
    [
        ("slurm", "PENDING Priority", "FAILED NonZeroExitCode", r"no job is left.* 1 failed \(NonZero"),
        ("slurm", *["PENDING PartitionTimeLimit"] * 2, r"no worker for 2 s.* 1 pending \(PartitionTimeLimit"),
        ("htcondor", "1 undefined", "5 Over its memory", r"no job is left.* 1 held \(Over its memory"),
        ("htcondor", "2 undefined", "", "no job is left.* left the queue"),
        ("htcondor", "", "", r"no worker for 2 s\. Start"),  # as when they went to another queue
    ],
)
def test_jobs_that_start_no_worker(commands, system, first, then, message):
    answer = (
        f"if [ -e asked ]; then echo {shlex.quote(then)}; else touch asked; echo {shlex.quote(first)}; fi"
    )
    commands(sbatch="echo Submitted batch job 17", condor_submit="echo submitted to cluster 17.")
    commands(scancel=":", condor_rm=":", squeue=answer, condor_q=answer)
    patience = 60 if "no job" in message else 2
    own = settings(system, jobs=1).model_copy(update={"worker_timeout": patience})
    with pytest.raises(ClusterError, match=message), connect(own):
        pass


def test_a_job_script_starts_a_worker_that_works(commands, tmp_path):
    commands(sbatch='cp "$1" job; sh job > log 2>&1 & echo $! > pid; echo Submitted batch job 1', scancel=":")
    try:
        with connect(settings("slurm", jobs=1, setup=["export FROM_SETUP=yes"])) as client:
            assert list(run_tasks(client, os.getenv, ["FROM_SETUP"])) == [("FROM_SETUP", "yes")]
            pauses = client.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
            assert list(pauses.values()) == [False]
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in psutil.Process(int((tmp_path / "pid").read_text())).children(recursive=True):
                process.kill()


def test_refusals(commands, tmp_path, monkeypatch):
    commands(sbatch="echo invalid partition >&2; exit 1")
    with (
        pytest.raises(ClusterError, match=r"sbatch refused the job.*invalid partition"),
        connect(settings("slurm", jobs=2)),
    ):
        pass
    with warnings.catch_warnings():  # dask takes the object that refused its arguments for an open cluster
        warnings.filterwarnings("ignore", "unclosed cluster with a broken", ResourceWarning)
        misspelt = settings("slurm", options=LOOPBACK | {"qeue": 1})
        with pytest.raises(ConfigError, match=r"cluster\.slurm: .*qeue"), connect(misspelt):
            pass
        gc.collect()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterError, match="no condor_submit on this machine"), connect(settings("htcondor")):
        pass
    with pytest.raises(ConfigError, match="workers and slurm each say where"):
        load_config({"cluster": {"workers": 2, "slurm": {}}})
