"""A client of the cluster that the settings describe, checked before any work goes to it."""

import logging
import os
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.comm import parse_address, parse_host_port
from distributed.versions import VersionMismatchWarning

from vhbb_decorr.cluster import tasks
from vhbb_decorr.cluster.batch import batch_cluster
from vhbb_decorr.cluster.worker_checks import check_workers
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ClusterError

_MOST_WORKERS = 8
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": 1,
    "MKL_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
    # dask's default makes glibc give every array back to the system, and fault its pages in again.
    "MALLOC_TRIM_THRESHOLD_": 256 * 2**20,
    "MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
}
_LOCAL: dict[str, object] = {
    "distributed.worker.multiprocessing-method": "spawn",  # TensorFlow hangs after a fork
    "distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT,
    "distributed.scheduler.worker-ttl": None,  # a worker that compiles misses its heartbeats
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def connect(settings: ClusterSettings, shared: Path | None = None) -> Iterator[Client]:
    """Start or join the cluster, and stop what was started. Workers must be able to write to `shared`."""
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        if settings.scheduler:
            client = _join(settings.scheduler, settings.connect_timeout)
        elif settings.htcondor or settings.slurm:
            client = Client(stack.enter_context(batch_cluster(settings)), set_as_default=False)
        else:
            client = Client(stack.enter_context(_local_cluster(settings)), set_as_default=False)
        stack.callback(client.close)
        tasks.patience[client] = settings.patience
        if settings.scheduler or settings.htcondor or settings.slurm:
            check_workers(client, shared, settings.patience)
        yield client


def _join(address: str, timeout: float) -> Client:
    try:
        _await_greeting(address, timeout)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # check_workers names those that matter
            return Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # an address can be wrong in many ways, each with an error of its own
        raise ClusterError(
            f"No dask scheduler answers at {address} ({str(error) or type(error).__name__}). "
            "Check the address, or leave out --scheduler to work on this machine."
        ) from None


def _await_greeting(address: str, timeout: float) -> None:
    """A scheduler speaks first. dask would wait for ever on a port that accepts and stays silent."""
    scheme, place = parse_address(address)
    # A refusal is left to dask, which tries again in case the scheduler is just starting.
    with suppress(ConnectionError):
        if scheme == "tcp":
            with socket.create_connection(parse_host_port(place, 8786), timeout) as connection:
                connection.recv(1)


@contextmanager
def _local_cluster(settings: ClusterSettings) -> Iterator[LocalCluster]:
    with (
        dask.config.set(_LOCAL),
        _restored([*_WORKER_ENVIRONMENT, "PYTHONHASHSEED", "__DASK_PARENT_PID"]),
        _main_hidden(),
    ):
        try:
            cluster = LocalCluster(
                n_workers=settings.workers or min(CPU_COUNT, _MOST_WORKERS),
                threads_per_worker=1,
                processes=True,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                # Even without a dashboard the scheduler listens, by default on port 8787.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise ClusterError(
                f"The local workers did not start ({error}). Try fewer with --workers."
            ) from error
        try:
            yield cluster
        finally:
            cluster.close()


@contextmanager
def _quiet() -> Iterator[None]:
    """dask logs every lost connection with a traceback. What matters reaches the user as an error."""
    loggers = [logging.getLogger(name) for name in ("distributed", "dask_jobqueue", "tornado")]
    loggers += [
        logging.getLogger(name) for name in logging.root.manager.loggerDict if name.startswith("distributed.")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _restored(names: list[str]) -> Iterator[None]:
    """dask sets its workers' environment by changing ours."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned process runs the main script again if it can find it, and with it the whole analysis."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
