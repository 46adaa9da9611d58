"""Workers as HTCondor or Slurm jobs, through dask-jobqueue."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Status

from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ClusterError, ConfigError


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
        yield cluster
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
