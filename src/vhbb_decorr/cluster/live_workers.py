"""Whether a cluster has workers that can take our tasks, and whether they have our software."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from distributed import Client

from vhbb_decorr.foundation.errors import ClusterError
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.version import __version__

_INTERVAL = 1.0
_SILENT = 20.0  # seconds without a worker, before the user is told
_PAUSED = 60.0  # seconds for an idle worker to free its memory


class Jobs(NamedTuple):
    """What the batch system says of the jobs of a cluster without workers."""

    states: str
    are_over: bool


queued_jobs: dict[str, Jobs | None] = {}
"""For the batch clusters that we run, by their scheduler's address."""


class LiveWorkers:
    """Counts the threads of the workers that have these `resources`, and gives up after `patience` seconds."""

    def __init__(self, client: Client, resources: Mapping[str, Any] | None, patience: float) -> None:
        self._client, self._resources, self._patience = client, resources or {}, patience
        self.threads = sum(worker["nthreads"] for worker in self._workers())
        self._checked = self._last_worker = self._moving = time.monotonic()
        self._told = False

    def check(self, progress: bool = False) -> None:
        now = time.monotonic()
        if progress:
            self._last_worker = self._moving = now
        if now - self._checked < _INTERVAL:
            return
        workers, self._checked = self._workers(), now
        self.threads = sum(worker["nthreads"] for worker in workers)
        if workers or progress:
            self._last_worker, self._told = now, False
        else:
            self._wait(now - self._last_worker)
        paused = [worker for worker in workers if worker["status"] == "paused"]
        if not paused or any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers):
            self._moving = now
        elif now - self._moving > _PAUSED:  # dask would wait for ever, though imports never free their memory
            raise ClusterError(
                f"dask has paused a worker that is near its memory limit of {paused[0]['memory_limit'] / 1e9:.2g} "
                "GB, and no task is running. Give the workers more memory. Finished work is kept."
            )

    def _wait(self, seconds: float) -> None:
        jobs = queued_jobs.get(self._client.scheduler.address)
        states = f" The jobs: {jobs.states}." if jobs else ""
        if jobs and jobs.are_over:
            raise ClusterError(
                f"There is no worker, and no job is left to start one.{states} Read the jobs' logs (log_directory "
                "under options), and check their setup, memory and time limit. Finished work is kept."
            )
        kind = f" with the resource {', '.join(self._resources)}" if self._resources else ""
        if seconds > self._patience:
            raise ClusterError(
                f"The cluster has had no worker{kind} for {self._patience:g} s.{states} Start workers and run "
                "the command again, or raise cluster.worker_timeout."
            )
        if seconds > _SILENT and not self._told:
            self._told = True
            announce(f"Waiting up to {self._patience:g} s for a worker{kind}.{states}")

    def _workers(self) -> list[dict[str, Any]]:
        client = self._client
        try:
            if client.status != "running":
                raise OSError(f"the connection is {client.status}")
            workers = client.scheduler_info(n_workers=-1).get("workers", {}).values()
        except (CancelledError, OSError) as error:
            raise scheduler_lost(error) from None
        wanted = self._resources.items()
        return [w for w in workers if all(w["resources"].get(k, 0) >= n for k, n in wanted)]


def ask_workers(client: Client, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer. One that has just left or lost its network has none, and dask will drop it.

    One that is heard and cannot be reached, as behind a firewall, would take tasks and never deliver.
    """

    def ask(workers: list[str] | None) -> dict[str, Any]:
        return client.run(function, *arguments, workers=workers, on_error="return")

    def heard() -> dict[str, float]:
        return {name: w["last_seen"] for name, w in client.scheduler_info(n_workers=-1)["workers"].items()}

    answers = ask(None)
    if silent := [name for name, answer in answers.items() if isinstance(answer, OSError)]:
        before = heard()
        answers |= ask([name for name in silent if name in before])
        for name, last in heard().items():
            if isinstance(answers.get(name), OSError) and last > before.get(name, last):
                raise ClusterError(
                    f"The worker {name} reaches the scheduler, but the scheduler cannot connect to it. Start "
                    "the workers on an interface and ports that are open, with --interface and --worker-port."
                )
    answers = {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}
    for answer in answers.values():
        if isinstance(answer, Exception):
            raise answer
    return answers


def scheduler_lost(error: BaseException) -> ClusterError:
    return ClusterError(
        f"The dask scheduler was lost ({' '.join(str(error).split())}). Finished work is kept: "
        "start it again and repeat the command."
    )


def check_workers(client: Client, patience: float) -> None:
    """Wait for a first worker, then ask each one for its versions."""
    probe, address = _make_probe(), client.scheduler.address
    try:
        _await_worker(client, patience)
        answers = {f"The worker {name}": answer for name, answer in ask_workers(client, probe).items()}
        answers["The scheduler"] = client.run_on_scheduler(probe)  # it unpacks our tasks too
    except ClusterError:
        raise
    except (Exception, CancelledError) as error:
        raise ClusterError(
            f"The cluster at {address} cannot run our code ({type(error).__name__}: {error}). "
            "Start its scheduler and workers from the same environment as this command."
        ) from None
    ours = {**probe(), "vhbb-decorr": __version__}
    for who, answer in answers.items():
        for package, version in ours.items():
            if (theirs := answer[package]) != version:
                raise ClusterError(
                    f"{who} has {f'{package} {theirs}' if theirs else f'no {package}'}, and this command "
                    f"runs {version}. Install the same version there."
                )


def _await_worker(client: Client, patience: float) -> None:
    if not (workers := LiveWorkers(client, None, patience)).threads:
        task = client.submit(int, pure=False)  # an adaptive cluster starts no worker without one
        while not (task.done() or workers.threads):
            time.sleep(0.05)
            workers.check()


def _make_probe() -> Callable[[], dict[str, str | None]]:
    # Nested, so that it travels as code and runs even where our package is missing.
    def probe() -> dict[str, str | None]:
        import importlib
        import importlib.metadata
        import sys

        versions: dict[str, str | None] = {"Python": "{}.{}".format(*sys.version_info)}
        try:
            versions["vhbb-decorr"] = importlib.import_module("vhbb_decorr").__version__
        except ImportError:
            versions["vhbb-decorr"] = None
        try:
            versions["coffea"] = importlib.metadata.version("coffea")
        except ImportError:
            versions["coffea"] = None
        return versions

    return probe
