"""The compiled loop, over one network or a stack of them."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import tensorflow as tf

from vhbb_decorr.training.sampling import DeviceTable
from vhbb_decorr.training.step import Controls, State, Step


class Compiled:
    """A function under XLA. Threads may share it: while one compiles it for new shapes, the others wait."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._ready: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        tensors = tf.nest.map_structure(tf.convert_to_tensor, arguments)
        shapes = tuple((tuple(tensor.shape), tensor.device) for tensor in tf.nest.flatten(tensors))
        with self._lock:
            if shapes not in self._ready:
                traced = tf.function(self._function, jit_compile=True, autograph=False)
                self._ready[shapes] = traced.get_concrete_function(*tensors)
        return self._ready[shapes](*tensors)


@lru_cache(maxsize=16)
def compiled_loop(step: Step) -> Compiled:
    """`loop(states, controls, table, start, stop)` gives the new states and the mean (loss, penalty).

    States and controls have the stack as their first axis.
    """

    def loop(
        states: State, controls: Controls, table: DeviceTable, start: tf.Tensor, stop: tf.Tensor
    ) -> tuple[State, tf.Tensor]:
        size = controls.key.shape[0]

        def advance(number: tf.Tensor, states: State, sums: tf.Tensor) -> tuple[tf.Tensor, State, tf.Tensor]:
            def alone(own: tuple[State, Controls]) -> tuple[State, tf.Tensor]:
                return step(*own, table, number)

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
