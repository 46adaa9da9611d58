"""Keeping Python's garbage collector off the million objects that imports make, and that never die.

It would walk through them again and again, for a quarter of the time that the imports take. This is for
processes of our own: a caller's collector is left alone.
"""

import atexit
import gc
import sys
from collections.abc import Callable
from typing import Any


def spare_imports() -> Callable[[], None]:
    """Exempt all that survives a collection while modules are being loaded. Returns what ends that."""
    loaded = 0

    def exempt(phase: str, _: Any) -> None:
        nonlocal loaded
        if phase == "stop" and loaded != len(sys.modules):
            loaded = len(sys.modules)
            gc.freeze()

    def end() -> None:
        gc.callbacks.remove(exempt)
        gc.unfreeze()

    gc.callbacks.append(exempt)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # the last collections would only delay the exit
    return end
