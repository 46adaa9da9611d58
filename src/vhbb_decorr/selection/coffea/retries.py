"""Further attempts at a remote file: servers fail for moments, and a file must not be lost to that."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

Result = TypeVar("Result")

PAUSES = (0.5, 1.5, 4.0)
"""Seconds before each further attempt."""


def attempts(remote: bool) -> Iterator[None]:
    """One turn of a loop for each attempt, with the pauses between them."""
    yield
    for pause in PAUSES if remote else ():
        time.sleep(pause)
        yield


def patiently(remote: bool, read: Callable[[], Result]) -> Result:
    """What `read` returns, or its last OSError."""
    for _ in attempts(remote):
        try:
            return read()
        except OSError as error:
            last = error
    raise last
