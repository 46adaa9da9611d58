"""Spreading networks over a device: side by side on a CPU's cores, stacked on a GPU."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import pairwise

import numpy as np
import tensorflow as tf

from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.methods.recipe import blame
from vhbb_decorr.training.batch_table import Table
from vhbb_decorr.training.loop.compiled import Compiled, DeviceTable
from vhbb_decorr.training.loop.network_job import Job, Task, Trained
from vhbb_decorr.training.loop.step import Controls, State, Step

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
        loop = _compiled_loop(task.step)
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


@lru_cache(maxsize=16)
def _compiled_loop(step: Step) -> Compiled:
    """`loop(states, controls, table, start, stop)` gives the new states and the mean (loss, penalty).

    States and controls have the stack as their first axis.
    """

    def loop(
        states: State, controls: Controls, table: DeviceTable, start: tf.Tensor, stop: tf.Tensor
    ) -> tuple[State, tf.Tensor]:
        size = controls.key.shape[0]

        def advance(number: tf.Tensor, states: State, sums: tf.Tensor) -> tuple[tf.Tensor, State, tf.Tensor]:
            def alone(single: tuple[State, Controls]) -> tuple[State, tf.Tensor]:
                return step(*single, table, number)

            if size > 1:
                states, figures = tf.vectorized_map(alone, (states, controls), warn=False)
            else:
                own = tf.nest.map_structure(lambda tensor: tf.squeeze(tensor, 0), (states, controls))
                states, figures = tf.nest.map_structure(lambda tensor: tf.expand_dims(tensor, 0), alone(own))
            return number + 1, states, sums + figures

        initial = start, states, tf.zeros((size, 2))
        _, states, sums = tf.while_loop(lambda number, *_: number < stop, advance, initial)
        return states, sums / tf.cast(tf.maximum(stop - start, 1), tf.float32)

    return Compiled(loop)


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(arrays)


def _finish(job: Job) -> Result:
    try:
        return job.finish()
    except VhbbError as error:
        return error
