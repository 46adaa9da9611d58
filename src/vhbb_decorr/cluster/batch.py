"""Workers as HTCondor or Slurm jobs, through dask-jobqueue."""

import asyncio
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Status

from vhbb_decorr.cluster.encryption import own_security
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ClusterError, ConfigError

_IDLE_ROUNDS = 3  # of jobs that end with no task finished, as when each task outlasts the time limit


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
    arguments |= {
        "processes": batch.cores,  # one thread each: reading holds Python's lock
        "job_name": "vhbb-decorr",
        "job_script_prologue": list(batch.setup),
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


@contextmanager
def batch_cluster(settings: ClusterSettings) -> Iterator[Any]:
    """Submit the jobs, and cancel them at the end."""
    cls, arguments = describe_jobs(settings)
    batch = settings.htcondor or settings.slurm
    assert batch is not None
    key, command = ("htcondor", "condor_submit") if settings.htcondor else ("slurm", "sbatch")
    if shutil.which(command) is None:
        raise ClusterError(f"cluster.{key}: there is no {command} on this machine. Run on a submit node.")
    if "security" in arguments and not dask.config.get(f"jobqueue.{key}.shared-temp-directory", None):
        arguments.setdefault("shared_temp_directory", str(Path.cwd()))  # its default too, but with a warning
    try:
        cluster = cls(**arguments)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"cluster.{key}: {' '.join(str(error).split())}") from None
    try:
        try:
            cluster.sync(_submit, cluster, batch.jobs)
        except (RuntimeError, OSError, ValueError) as error:
            raise ClusterError(
                f"{command} refused the job. Check cluster.{key}. {' '.join(str(error).split())}"
            ) from None
        keeper = asyncio.run_coroutine_threadsafe(_replace_ended_jobs(cluster), cluster.loop.asyncio_loop)
        try:
            yield cluster
        finally:
            keeper.cancel()
    finally:
        try:
            cluster.close()
        except AssertionError:
            # dask's last step doubts that refused jobs have ended. All else is closed by then.
            cluster.status = Status.closed
            cluster.close()
        for name in ("_job_ca_file", "_job_cert", "_job_key"):  # temporary keys, which closing deletes
            if (file := vars(cluster).get(name)) is not None:
                file.close()


async def _submit(cluster: Any, jobs: int) -> None:
    """`scale` submits in the background, where a refusal would go unseen. Awaiting the cluster shows it."""
    cluster.scale(jobs=jobs)
    await cluster


async def _replace_ended_jobs(cluster: Any) -> None:
    """Submit a new job for each one whose workers came and left, as they do at its time limit."""
    # Long enough for a job to restart a worker that has crashed.
    grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}
    finished = in_vain = 0
    while True:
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
