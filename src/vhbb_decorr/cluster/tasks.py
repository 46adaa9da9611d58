"""Many small tasks on a cluster, a few at a time, with its faults turned into our errors."""

import pickle
import queue
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker

from vhbb_decorr import __version__
from vhbb_decorr.errors import ClusterError, VhbbError

Item = TypeVar("Item")

patience: "weakref.WeakKeyDictionary[Client, float]" = weakref.WeakKeyDictionary()
"""Seconds that each client waits while its cluster has no worker."""

_TASKS_PER_THREAD = 4
_LEAST_WINDOW = 32
_POLL = 1.0


def run_tasks(
    client: Client,
    function: Callable[[Item], Any],
    items: Iterable[Item],
    describe: Callable[[Item], str] = str,
    bundle: int = 1,
) -> Iterator[tuple[Item, Any]]:
    """Yield (item, function(item)) once for each item, as they finish.

    dask repeats the tasks of a lost worker. Only a window of tasks exists at a time, so the scheduler
    does not grow with their number. While there is plenty of work, a task takes up to `bundle` items.
    """
    waiting = deque(items)
    if not waiting:
        return
    running: dict[Future, list[Item]] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    threads = _threads(client)
    checked = staffed = time.monotonic()
    # A task and not `scatter`: dask can make it again when the workers that held it are gone.
    shared = client.submit(_keep, cloudpickle.dumps(function), __version__, pure=False)
    try:
        while waiting or running:
            window = max(_TASKS_PER_THREAD * threads, _LEAST_WINDOW)
            # In batches, because each message to the scheduler costs as much as several tasks.
            if waiting and len(running) <= 0.75 * window:
                bundles = []
                while waiting and len(running) + len(bundles) < window:
                    # Bundles shrink toward the end, so that all workers finish together.
                    size = min(max(len(waiting) // max(2 * threads, _LEAST_WINDOW), 1), bundle)
                    bundles.append([waiting.popleft() for _ in range(size)])
                # Pickled here, so that dask does not search each item for futures.
                packed = [cloudpickle.dumps(batch) for batch in bundles]
                keys = [f"vhbb-{uuid.uuid4().hex}" for _ in bundles]
                for future, batch in zip(
                    client.map(_call, packed, shared=shared, key=keys), bundles, strict=True
                ):
                    running[future] = batch
                    future.add_done_callback(finished.put)
            done = _drain(finished)
            for future, results in zip(done, _gather(client, done, running, describe), strict=True):
                yield from zip(running.pop(future), results, strict=True)
            if time.monotonic() - checked > _POLL:
                threads, checked = _threads(client), time.monotonic()
                staffed = checked if threads or done else staffed
                if checked - staffed > (limit := patience.get(client, 60.0)):
                    raise _deserted(limit)
    finally:
        for future in (shared, *running):
            future.release()


def _deserted(limit: float) -> ClusterError:
    return ClusterError(
        f"The cluster has had no worker for {limit:g} s. Start workers and run the command again, or raise "
        "cluster.worker_timeout."
    )


def _drain(finished: "queue.SimpleQueue[Future]") -> list[Future]:
    try:
        done = [finished.get(timeout=_POLL)]
    except queue.Empty:
        return []
    while not finished.empty():
        done.append(finished.get())
    return done


def _gather(
    client: Client, done: list[Future], running: dict[Future, list[Item]], describe: Callable[[Item], str]
) -> list[Any]:
    try:
        results = client.gather(done) if done else []
    except KilledWorker as error:
        batch = next((batch for future, batch in running.items() if future.key == error.task), [])
        raise ClusterError(
            f"Workers died again and again on {' or '.join(map(describe, batch)) or 'one task'}. They may be "
            "short of memory: lower the chunk size, or give them more."
        ) from None
    except (CancelledError, OSError) as error:
        if all(future.status != "error" for future in done):
            raise _lost(error) from None
        raise
    for result in results:
        if isinstance(result, VhbbError):
            raise result
    return results


def _threads(client: Client) -> int:
    try:
        if client.status != "running":
            raise OSError(f"the connection is {client.status}")
        return sum(client.nthreads().values())
    except (CancelledError, OSError) as error:
        raise _lost(error) from None


def _lost(error: BaseException) -> ClusterError:
    return ClusterError(
        f"The dask scheduler was lost ({' '.join(str(error).split())}). Finished work is kept: "
        "start it again and repeat the command."
    )


def _keep(function: bytes, version: str) -> tuple[bytes, str]:
    return function, version


_loaded: dict[bytes, Callable[[Any], Any]] = {}


def _call(items: bytes, shared: tuple[bytes, str]) -> Any:
    """A user's mistake comes back as a value: raised, it would fill the worker's log with a traceback."""
    packed, version = shared
    if version != __version__:  # this worker joined after the check at the start
        return ClusterError(
            f"A worker has vhbb-decorr {__version__}, and the driver {version}. Install the same."
        )
    function = _loaded.get(packed)
    if function is None:
        _loaded.clear()
        function = _loaded[packed] = pickle.loads(packed)
    try:
        return [function(item) for item in pickle.loads(items)]
    except VhbbError as error:
        return error
