"""Progress bars for long work. They stay silent until a caller turns them on."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress, TimeElapsedColumn

_displays: list[Progress] = []
_LOG_INTERVAL = 30.0  # seconds between lines where there is no terminal, as in a batch job's log


@contextmanager
def show_progress(console: Console | None = None) -> Iterator[None]:
    """Draw progress bars, on standard error, for all work done inside the block.

    Args:
        console: A `rich` console to draw on instead.
    """
    console = console or Console(stderr=True)
    _displays.append(
        Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=console, transient=True)
    )
    try:
        yield
    finally:
        _displays.pop()


def announce(message: str) -> None:
    """One line beside the bars."""
    if _displays:
        _displays[-1].console.print(message, markup=False, highlight=False, soft_wrap=True)


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1)`, which moves a bar for this piece of work."""
    if not _displays:
        yield lambda amount=1: None
        return
    display = _displays[-1]
    task = display.add_task(escape(label), total=total)
    started = logged = time.monotonic()
    done = 0.0

    def advance(amount: float = 1) -> None:
        nonlocal done, logged
        done += amount
        display.advance(task, amount)
        if total and not display.console.is_terminal and time.monotonic() - logged > _LOG_INTERVAL:
            logged = time.monotonic()
            announce(f"{label}: {done / total:.0%}")

    if display.console.is_terminal:
        display.start()
    try:
        yield advance
    finally:
        display.remove_task(task)
        if not display.tasks and display.console.is_terminal:
            display.stop()
    if not display.tasks:
        announce(f"{label}: done in {time.monotonic() - started:.0f} s")
