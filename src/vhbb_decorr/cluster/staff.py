"""Whether a cluster still has workers that can take our tasks."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client

from vhbb_decorr.foundation.errors import ClusterError

_INTERVAL = 1.0


class Staff:
    """Counts the threads of the workers that have these `resources`, and gives up after `patience` seconds."""

    def __init__(self, client: Client, resources: Mapping[str, Any] | None, patience: float) -> None:
        self._client, self._resources, self._patience = client, resources or {}, patience
        self.threads = self._count()
        self._checked = self._staffed = time.monotonic()

    def check(self, progress: bool = False) -> None:
        if progress:
            self._staffed = time.monotonic()
        if time.monotonic() - self._checked < _INTERVAL:
            return
        self.threads, self._checked = self._count(), time.monotonic()
        if self.threads or progress:
            self._staffed = self._checked
        elif self._checked - self._staffed > self._patience:
            kind = f" with the resource {', '.join(self._resources)}" if self._resources else ""
            raise ClusterError(
                f"The cluster has had no worker{kind} for {self._patience:g} s. Start workers and run the "
                "command again, or raise cluster.worker_timeout."
            )

    def _count(self) -> int:
        client = self._client
        try:
            if client.status != "running":
                raise OSError(f"the connection is {client.status}")
            if not self._resources:
                return sum(client.nthreads().values())
            workers = client.scheduler_info(n_workers=-1).get("workers", {}).values()
        except (CancelledError, OSError) as error:
            raise scheduler_lost(error) from None
        wanted = self._resources.items()
        return sum(w["nthreads"] for w in workers if all(w["resources"].get(k, 0) >= n for k, n in wanted))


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
