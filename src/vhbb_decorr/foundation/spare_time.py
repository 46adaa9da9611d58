"""Work that is due later anyway, done early while a long native call leaves Python and a core idle."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_waiting: list[threading.Thread] = []


@contextmanager
def in_spare_time(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` beside the block if that offers time. Its faults are left to whoever needs it later."""

    def quietly() -> None:
        with suppress(Exception):
            work()

    _waiting.append(thread := threading.Thread(target=quietly))
    try:
        yield
    finally:
        with suppress(ValueError):
            _waiting.remove(thread)
        if thread.is_alive():
            thread.join()


def offer_spare_time() -> None:
    with suppress(IndexError):
        _waiting.pop().start()
