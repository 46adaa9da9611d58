"""Many small tasks on a cluster, a few at a time, with its faults turned into our errors."""

import pickle
import queue
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker

from vhbb_decorr import __version__
from vhbb_decorr.errors import ClusterError, VhbbError

Item = TypeVar("Item")

patience: "weakref.WeakKeyDictionary[Client, float]" = weakref.WeakKeyDictionary()
"""Seconds that each client waits while its cluster has no worker."""

_TASKS_PER_THREAD = 4
_LEAST_WINDOW = 64
_POLL = 1.0


def run_tasks(
    client: Client,
    function: Callable[[Item], Any],
    items: Iterable[Item],
    describe: Callable[[Item], str] = str,
) -> Iterator[tuple[Item, Any]]:
    """Yield (item, function(item)) once for each item, as they finish.

    dask repeats the tasks of a lost worker. Only a window of tasks exists at a time, so neither
    the driver nor the scheduler grows with their number.
    """
    waiting = iter(items)
    running: dict[Future, Item] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        # A task and not `scatter`: dask can make it again when the workers that held it are gone.
        shared = client.submit(_unpack, cloudpickle.dumps(function), __version__, pure=False)
        threads, checked = _threads(client), time.monotonic()
        staffed = checked
        while True:
            window = max(_TASKS_PER_THREAD * threads, _LEAST_WINDOW)
            # In batches, because each message to the scheduler costs as much as several tasks.
            if len(running) <= window // 2 and (batch := list(islice(waiting, window - len(running)))):
                # Pickled here, so that dask does not search each item for futures.
                packed = [cloudpickle.dumps(item) for item in batch]
                keys = [f"vhbb-{uuid.uuid4().hex}" for _ in batch]
                for future, item in zip(
                    client.map(_call, packed, shared=shared, key=keys), batch, strict=True
                ):
                    running[future] = item
                    future.add_done_callback(finished.put)
            if not running:
                return
            done = _drain(finished)
            for future, result in zip(done, _gather(client, done, running, describe), strict=True):
                yield running.pop(future), result
            if time.monotonic() - checked > _POLL:
                threads, checked = _threads(client), time.monotonic()
                staffed = checked if threads or done else staffed
                if checked - staffed > (limit := patience.get(client, 60.0)):
                    raise ClusterError(
                        f"The cluster has had no worker for {limit:g} s. Start workers and run the command "
                        "again, or raise cluster.worker_timeout."
                    )
    finally:
        for future in running:
            future.release()


def _drain(finished: "queue.SimpleQueue[Future]") -> list[Future]:
    try:
        done = [finished.get(timeout=_POLL)]
    except queue.Empty:
        return []
    while not finished.empty():
        done.append(finished.get())
    return done


def _gather(
    client: Client, done: list[Future], running: dict[Future, Item], describe: Callable[[Item], str]
) -> list[Any]:
    try:
        results = client.gather(done) if done else []
    except KilledWorker as error:
        item = next((item for future, item in running.items() if future.key == error.task), None)
        raise ClusterError(
            f"Workers died again and again{'' if item is None else f' on {describe(item)}'}. They may be "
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


def _unpack(function: bytes, version: str) -> tuple[bytes, str]:
    return function, version


_loaded: dict[bytes, Callable[[Any], Any]] = {}


def _call(item: bytes, shared: tuple[bytes, str]) -> Any:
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
        return function(pickle.loads(item))
    except VhbbError as error:
        return error
