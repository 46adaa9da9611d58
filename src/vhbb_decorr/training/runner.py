"""Spreading networks over a device: side by side on a CPU's cores, stacked on a GPU."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import tensorflow as tf

from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.methods.recipe import blame
from vhbb_decorr.training.batch_table import Table
from vhbb_decorr.training.loop import compiled_loop
from vhbb_decorr.training.network_job import Job, Task, Trained
from vhbb_decorr.training.sampling import DeviceTable

Order = tuple[Task, float, int]
"""A task with its λ and seed."""
Result = list[Trained] | Exception
"""An entry for each fold that the task's network scores."""


class Runner:
    """Holds the table on the device, and trains up to `stack` networks in each of `threads` loops."""

    def __init__(self, table: Table, device: str, threads: int, stack: int) -> None:
        self._device, self._threads, self._stack = device, threads, stack
        self._interrupted = threading.Event()
        with tf.device(device):
            self.table = DeviceTable(*map(tf.identity, (table.rows, table.slots, table.chance)))

    def run(self, orders: Sequence[Order], advance: Callable[[float], None]) -> list[Result]:
        """A result for each order. `advance` is told the number of steps done."""
        alike: dict[object, list[int]] = {}
        for index, (task, _, _) in enumerate(orders):
            alike.setdefault((task.step, task.schedule), []).append(index)
        size = self._stack
        stacks = [
            same[start : start + size] for same in alike.values() for start in range(0, len(same), size)
        ]

        def work(stack: list[int]) -> Sequence[Result]:
            try:
                with tf.device(self._device):
                    return self._train([orders[index] for index in stack], advance)
            except VhbbError as error:
                return [error] * len(stack)

        pool = ThreadPoolExecutor(self._threads, "training")
        try:
            results = {
                index: result
                for stack, done in zip(stacks, pool.map(work, stacks), strict=True)
                for index, result in zip(stack, done, strict=True)
            }
        except BaseException:
            self._interrupted.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return [results[index] for index in range(len(orders))]

    def _train(self, orders: list[Order], advance: Callable[[float], None]) -> list[Result]:
        task = orders[0][0]
        with blame(task.recipe.name):
            jobs = [Job(*order) for order in orders]
        loop = compiled_loop(task.step)
        states = tf.nest.map_structure(_stack, *(job.initial for job in jobs))
        pretraining = -(-task.schedule.pretraining // task.schedule.adversary_steps)
        first = -pretraining if states.adversary.values.size else 0
        for start, stop in pairwise([first, *sorted({0} | task.curve_steps | task.monitor_steps)]):
            if self._interrupted.is_set():
                return []
            controls = tf.nest.map_structure(_stack, *(job.controls() for job in jobs))
            with blame(task.recipe.name):
                states, means = loop(states, controls, self.table, np.int32(start), np.int32(stop))
            for job, values, figures in zip(
                jobs, states.classifier.values.numpy(), means.numpy(), strict=True
            ):
                job.observe(start, stop, values, figures)
            advance((stop - max(start, 0)) * len(jobs))
            if all(job.error for job in jobs):
                break
        return [job.error or _finish(job) for job in jobs]


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(arrays)


def _finish(job: Job) -> Result:
    try:
        return job.finish()
    except VhbbError as error:
        return error
