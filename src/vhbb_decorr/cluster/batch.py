"""Workers as HTCondor or Slurm jobs, through dask-jobqueue."""

import asyncio
import re
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Status

from vhbb_decorr.cluster.encryption import keys_in_files, own_security
from vhbb_decorr.cluster.live_workers import Jobs, queued_jobs
from vhbb_decorr.cluster.local import ONE_HEAP
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ClusterError, ConfigError

_IDLE_ROUNDS = 3  # of jobs that end with no task finished, as when each task outlasts the time limit
# Near its memory limit dask would pause a worker until it has freed some, and ours have none to free.
_ENVIRONMENT = {**ONE_HEAP, "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": False}
_HTCONDOR_STATES = {"1": "idle", "2": "running", "3": "removed", "4": "completed", "5": "held"}
_ENDED = re.compile("removed|completed|held|failed|cancelled|timeout|out_of_memory|node_fail")
_LONGEST_PAUSE = 30.0  # seconds between questions to the batch system, which others use too


def describe_jobs(settings: ClusterSettings) -> tuple[type, dict[str, Any]]:
    """dask-jobqueue's cluster class, and its arguments."""
    try:
        import dask_jobqueue
    except ImportError:
        raise ClusterError(
            "A batch system needs dask-jobqueue. Install the 'batch' extra, or: pip install dask-jobqueue"
        ) from None
    batch = settings.htcondor or settings.slurm
    assert batch is not None
    arguments = batch.model_dump(exclude={"jobs", "setup", "options"}, exclude_none=True)
    setup = [*(f"export {name}={value}" for name, value in _ENVIRONMENT.items()), *batch.setup]
    if settings.htcondor:  # its own shell is /bin/sh, which may not know `source`
        job = dask_jobqueue.HTCondorCluster.job_cls
        arguments["job_cls"], setup = (
            type(job.__name__, (job,), {"executable": "/bin/bash"}),
            _one_line(setup),
        )
    arguments |= {
        "processes": batch.cores,  # one thread each: reading holds Python's lock
        "job_name": "vhbb-decorr",
        "job_script_prologue": setup,
        **batch.options,
    }
    if security := own_security(settings):
        arguments["security"] = security
    elif not arguments.get("security"):
        arguments.pop("security", None)  # dask-jobqueue takes False for a wish for TLS
    arguments["scheduler_options"] = {
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
        **arguments.get("scheduler_options", {}),
    }
    return dask_jobqueue.HTCondorCluster if settings.htcondor else dask_jobqueue.SLURMCluster, arguments


def _one_line(lines: list[str]) -> list[str]:
    """A submit file has one line for them all, where a comment would hide the rest and `$(...)` is a macro."""
    escaped = re.sub(r"[\\'\n]|\$(?=\()", lambda found: f"\\x{ord(found[0]):02x}", "\n".join(lines))
    return [f"eval $'{escaped}'"]


@contextmanager
def batch_cluster(settings: ClusterSettings) -> Iterator[Any]:
    """Submit the jobs, and cancel them at the end."""
    cls, arguments = describe_jobs(settings)
    batch = settings.htcondor or settings.slurm
    assert batch is not None
    key, command = ("htcondor", "condor_submit") if settings.htcondor else ("slurm", "sbatch")
    if shutil.which(command) is None:
        raise ClusterError(f"cluster.{key}: there is no {command} on this machine. Run on a submit node.")
    shared = arguments.get("shared_temp_directory") or dask.config.get(
        f"jobqueue.{key}.shared-temp-directory", None
    )
    with keys_in_files(arguments.get("security"), shared or Path.cwd()) as security:
        arguments |= {"security": security} if security else {}
        yield from _running(partial(cls, **arguments), key, command, batch.jobs)


def _running(start: Callable[[], Any], key: str, command: str, jobs: int) -> Iterator[Any]:
    try:
        cluster = start()
    except (TypeError, ValueError) as error:
        raise ConfigError(f"cluster.{key}: {' '.join(str(error).split())}") from None
    try:
        try:
            cluster.sync(_submit, cluster, jobs)
        except (RuntimeError, OSError, ValueError) as error:
            raise ClusterError(
                f"{command} refused the job. Check cluster.{key}. {' '.join(str(error).split())}"
            ) from None
        keeper = asyncio.run_coroutine_threadsafe(_keep_jobs(cluster, key), cluster.loop.asyncio_loop)
        try:
            yield cluster
        finally:
            keeper.cancel()
            queued_jobs.pop(cluster.scheduler_address, None)
    finally:
        try:
            cluster.close()
        except AssertionError:
            # dask's last step doubts that refused jobs have ended. All else is closed by then.
            cluster.status = Status.closed
            cluster.close()


async def _submit(cluster: Any, jobs: int) -> None:
    """`scale` submits in the background, where a refusal would go unseen. Awaiting the cluster shows it."""
    cluster.scale(jobs=jobs)
    await cluster


async def _keep_jobs(cluster: Any, system: str) -> None:
    """Submit a new job for each one whose workers came and left, as they do at its time limit.

    While there is no worker, find out whether one can still come.
    """
    # Long enough for a job to restart a worker that has crashed.
    grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}
    finished = in_vain = 0
    pause, due = 0.5, 0.0
    is_listed = False  # if not, the options may have sent the jobs to another queue than the one that we ask
    while True:
        if cluster.scheduler.workers or last_seen:
            queued_jobs[cluster.scheduler_address], pause = None, 0.5
        elif time.monotonic() > due:
            jobs = [job.job_id for job in cluster.workers.values() if job.job_id]
            states = await asyncio.to_thread(_states, system, jobs) if jobs else None
            if states is not None and (is_listed := is_listed or bool(states)):
                text = ", ".join(f"{count} {state}" for state, count in Counter(states).most_common(3))
                queued_jobs[cluster.scheduler_address] = Jobs(
                    text or "all have left the queue", all(map(_ENDED.match, states))
                )
            pause, due = min(2 * pause, _LONGEST_PAUSE), time.monotonic() + pause
        await asyncio.sleep(0.5)
        names = {str(worker.name) for worker in cluster.scheduler.workers.values()}
        names |= {name.rpartition("-")[0] for name in names}  # a job's several workers are JOB-0, JOB-1
        last_seen |= dict.fromkeys(names & cluster.worker_spec.keys(), time.monotonic())
        done = sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values())
        if done != finished:
            finished, in_vain = done, 0
        for name in [name for name, seen in last_seen.items() if time.monotonic() - seen > grace]:
            del last_seen[name]
            if (in_vain := in_vain + 1) <= _IDLE_ROUNDS * len(cluster.worker_spec):
                cluster.worker_spec.update(cluster.new_worker_spec())  # first, so that its name is new
                del cluster.worker_spec[name]
                with suppress(RuntimeError, OSError, ValueError):  # refused: the others go on
                    await asyncio.shield(cluster)


def _states(system: str, jobs: list[str]) -> list[str] | None:
    """The state of each job that the batch system lists, with its reason. None if it does not answer."""
    command = ["squeue", "--noheader", "--states", "all", "--format", "%T %r", "--jobs", ",".join(jobs)]
    if system == "htcondor":
        command = ["condor_q", *jobs, "-autoformat", "JobStatus", "HoldReason"]
    try:
        listed = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=20, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    found = [line.strip().partition(" ") for line in listed.stdout.splitlines() if line.strip()]
    return [
        _HTCONDOR_STATES.get(state, state.lower()) + f" ({why})" * (why not in ("", "None", "undefined"))
        for state, _, why in found
    ]
