"""Workers as processes on this machine."""

import asyncio
import logging
import math
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import LocalCluster

from vhbb_decorr.cluster.encryption import own_security
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ClusterError

_MOST_WORKERS = 8
_BYTES_FOR_A_WORKER = 2**25  # less is selected in about the time that a worker's imports take
ONE_HEAP = {"ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": 1}
"""Otherwise Arrow, numpy and each thread keep their freed memory from one another, and their peaks add up."""
_WORKER_ENVIRONMENT = {
    **ONE_HEAP,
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
def local_cluster(settings: ClusterSettings, files: Iterable[str] = ()) -> Iterator[LocalCluster]:
    """Unless the settings give their number, small `files` get only the workers that they can keep busy.

    Those that one worker selects sooner than its process would start get a worker in this process.
    """
    files = list(files)
    is_brief = not settings.workers and _size(files, 2 * _BYTES_FOR_A_WORKER) <= _BYTES_FOR_A_WORKER
    with (
        dask.config.set(_LOCAL),
        _environment_restored(),
        _main_hidden(),
        ExitStack() as stack,
    ):
        with _interrupt_withheld():
            cluster = _start(settings, settings.workers or _workers_for(files), is_brief)
            stack.callback(_stop, cluster)
        yield cluster


def _workers_for(files: Iterable[str]) -> int:
    most = min(CPU_COUNT, _MOST_WORKERS)
    return min(math.ceil(_size(files, most * _BYTES_FOR_A_WORKER) / _BYTES_FOR_A_WORKER), most)


def _size(files: Iterable[str], most: int) -> int:
    """In bytes, but `most` if it is more or unknown."""
    size = 0
    with suppress(OSError):  # a URL, or a file that the survey will report
        for path in map(Path, files):
            if path.is_dir() or (size := size + path.stat().st_size) > most:
                return most
        return size or most
    return most


def _start(settings: ClusterSettings, workers: int, in_process: bool) -> LocalCluster:
    security = own_security(settings)
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=not in_process,
            protocol="tls://" if security else "tcp://",
            memory_limit=0,
            host="127.0.0.1",
            security=security,
            dashboard_address=None,
            # Even without a dashboard the scheduler listens, by default on port 8787.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"The local workers did not start ({error}). Try fewer with --workers.") from error


def _stop(cluster: LocalCluster) -> None:
    """dask would let a running task finish first. Nobody waits for one, and it writes by rename."""

    async def dismiss() -> None:
        await asyncio.gather(
            *(nanny.close(timeout=1) for nanny in cluster.workers.values()), return_exceptions=True
        )

    with _interrupt_withheld():
        if sys.exception() is not None:
            with suppress(OSError, RuntimeError):
                cluster.sync(dismiss)
        cluster.close()


@contextmanager
def _interrupt_withheld() -> Iterator[None]:
    """Ctrl-C takes effect after the block, and never reaches the processes that descend from it.

    A terminal sends it to the workers too, and each would print a traceback and be started again.
    """
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # its first start would lift the mask
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)
    if caught:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """dask sets its workers' environment by changing ours."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in {
            *_WORKER_ENVIRONMENT,
            "PYTHONHASHSEED",
            *(name for name in os.environ if "DASK" in name),
        }:
            os.environ.pop(name, None)
            os.environ.update({name: before[name]} if name in before else {})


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
