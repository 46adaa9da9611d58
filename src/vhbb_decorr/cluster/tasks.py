"""Many small tasks on a cluster, a few at a time, with its faults turned into our errors."""

import asyncio
import pickle
import queue
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import closing
from functools import cached_property, partial
from typing import Any, TypeVar

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker

from vhbb_decorr.cluster.live_workers import LiveWorkers, ask_workers, scheduler_lost
from vhbb_decorr.foundation.errors import ClusterError, VhbbError
from vhbb_decorr.foundation.version import __version__

Item = TypeVar("Item")

patience: "weakref.WeakKeyDictionary[Client, float]" = weakref.WeakKeyDictionary()
"""Seconds that each client waits while its cluster has no worker."""

_TASKS_PER_THREAD = 4
_LEAST_WINDOW = 32
_POLL = 1.0
_STALLED = 90.0  # seconds of one fetch, by when dask has dropped a worker that lost its network


def run_tasks(
    client: Client,
    function: Callable[[Item], Any],
    items: Iterable[Item],
    describe: Callable[[Item], str] = str,
    *,
    bundle: int = 1,
    resources: dict[str, Any] | None = None,
    survive: bool = False,
) -> Iterator[tuple[Item, Any]]:
    """Yield (item, function(item)) once for each item, as they finish.

    dask repeats the tasks of a lost worker. An item that kills worker after worker is a ClusterError:
    raised, or with `survive` yielded as its result. While there is plenty of work, a task takes up to
    `bundle` items.
    """
    stream = partial(_stream, client, cloudpickle.dumps(function), resources)
    suspects = []
    with closing(stream(deque(items), bundle)) as finished:
        for batch, results in finished:
            if results is not None:
                yield from zip(batch, results, strict=True)
            elif survive:
                suspects += batch
            else:
                raise _deadly(" or ".join(map(describe, batch)))
    for item in suspects:  # dask also blames the tasks that waited on the same workers, so each runs alone
        ((_, results),) = stream(deque([item]), 1)
        yield item, _deadly(describe(item)) if results is None else results[0]


def _stream(
    client: Client, function: bytes, resources: dict[str, Any] | None, waiting: deque[Item], bundle: int
) -> Generator[tuple[list[Item], list[Any] | None], None, None]:
    """Bundles with their results, None if workers died. The scheduler holds only a window of tasks."""
    if not waiting:
        return
    running: dict[Future, list[Item]] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    workers = LiveWorkers(client, resources, patience.get(client, 60.0))
    # A task and not `scatter`: dask can make it again when the workers that held it are gone.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):  # it travels once
        shared = client.submit(_Shared, function, __version__, pure=False)
    try:
        while waiting or running:
            window = max(_TASKS_PER_THREAD * workers.threads, _LEAST_WINDOW)
            # Many at once, because each message to the scheduler costs as much as several tasks.
            if waiting and len(running) <= 0.75 * window:
                batches = _bundles(waiting, window - len(running), bundle, workers.threads)
                # Pickled here, so that dask does not search each item for futures.
                packed = [cloudpickle.dumps(batch) for batch in batches]
                keys = [f"vhbb-{uuid.uuid4().hex}" for _ in batches]
                futures = client.map(_call, packed, shared=shared, key=keys, resources=resources)
                for future, batch in zip(futures, batches, strict=True):
                    running[future] = batch
                    future.add_done_callback(finished.put)
            done = _drain(finished)
            for future, results in _gather(client, done, workers).items():
                if isinstance(results, VhbbError):
                    raise results
                yield running.pop(future), results
            workers.check(progress=bool(done))
    finally:
        for future in (shared, *running):
            future.release()


def _bundles(waiting: deque[Item], count: int, most: int, threads: int) -> list[list[Item]]:
    """Bundles shrink toward the end of the work, so that all workers finish together."""
    batches: list[list[Item]] = []
    while waiting and len(batches) < count:
        size = min(max(len(waiting) // max(2 * threads, _LEAST_WINDOW), 1), most)
        batches.append([waiting.popleft() for _ in range(size)])
    return batches


def _drain(finished: "queue.SimpleQueue[Future]") -> list[Future]:
    try:
        done = [finished.get(timeout=_POLL)]
    except queue.Empty:
        return []
    while not finished.empty():
        done.append(finished.get())
    return done


def _gather(client: Client, done: list[Future], workers: LiveWorkers) -> dict[Future, Any]:
    results: dict[Future, Any] = {}
    while left := [future for future in done if future not in results]:
        try:
            results |= zip(left, _fetch(client, left, workers), strict=True)
        except KilledWorker:
            killed = [f for f in left if f.status == "error" and isinstance(f.exception(), KilledWorker)]
            results |= dict.fromkeys(killed or left)
        except (CancelledError, OSError) as error:
            if all(future.status != "error" for future in left):
                raise scheduler_lost(error) from None
            raise
    return results


def _fetch(client: Client, futures: list[Future], workers: LiveWorkers) -> list[Any]:
    """`gather` waits for ever for a result whose worker has left or cannot be reached."""

    async def gather() -> list[Any]:
        return await client.gather(futures, asynchronous=True)

    loop: Any = client.loop
    fetching = asyncio.run_coroutine_threadsafe(gather(), loop.asyncio_loop)
    since = time.monotonic()
    try:
        while not wait([fetching], _POLL).done:
            workers.check()
            if time.monotonic() - since > _STALLED:
                ask_workers(client, int)
                since = time.monotonic()
        return fetching.result()
    finally:
        fetching.cancel()


def _deadly(what: str) -> ClusterError:
    return ClusterError(
        f"Workers died again and again while they held {what}. They may be short of memory: give them "
        "more, or make the tasks smaller, as with --chunksize."
    )


class _Shared:
    """A function on a worker. What it keeps lasts as long as its tasks do, and no later command meets it."""

    def __init__(self, packed: bytes, version: str) -> None:
        self.packed, self.version = packed, version

    def __reduce__(self) -> tuple[type, tuple[bytes, str]]:
        return _Shared, (self.packed, self.version)

    @cached_property
    def function(self) -> Callable[[Any], Any]:
        return pickle.loads(self.packed)


def _call(items: bytes, shared: _Shared) -> Any:
    """A user's mistake comes back as a value: raised, it would fill the worker's log with a traceback."""
    if shared.version != __version__:  # this worker joined after the check at the start
        return ClusterError(
            f"A worker has vhbb-decorr {__version__}, and the driver {shared.version}. Install the same."
        )
    try:
        function = shared.function
    except ImportError as error:
        return ClusterError(f"A worker lacks a package ({error}). Install it on every worker.")
    try:
        return [function(item) for item in pickle.loads(items)]
    except VhbbError as error:
        return type(error)(*error.args)  # without its chain of causes, which need not pickle
