"""What a command prints: progress, tables, warnings and errors."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from vhbb_decorr.foundation.errors import AnalysisWarning, VhbbError
from vhbb_decorr.foundation.progress import show_progress
from vhbb_decorr.report.tables.table import Table


def _console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


@contextmanager
def session() -> Iterator[None]:
    """Show progress, keep warnings for the end, where they are seen, and turn our errors into one message."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a batch job's locale may have no λ
    console = _console(stderr=True)
    held: dict[str, None] = {}
    with warnings.catch_warnings(), show_progress(console):
        show = warnings.showwarning

        def hold(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if issubclass(category, AnalysisWarning):
                held[str(message)] = None
            else:
                show(message, category, *rest, **named)

        warnings.showwarning = hold
        warnings.simplefilter("always", AnalysisWarning)
        try:
            yield
        except VhbbError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(
                f"{place}{error.strerror or error}. Earlier results are intact."
            ) from None
        finally:
            for message in held:
                console.print(Text.assemble(("WARNING:", "bold white on red"), f" {message}"), soft_wrap=True)


def say(*sentences: str) -> None:
    for sentence in sentences:
        _console().print(sentence, soft_wrap=True)


def show(table: Table | None, numeric: bool = True) -> None:
    """Print a table. No cell is ever cut short: a table that is too wide runs over instead."""
    if table is None or not table.rows:
        return
    console, drawn = (
        _console(),
        RichTable(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1 - numeric, 0, 1)),
    )
    for index, title in enumerate(table.header):
        drawn.add_column(Text(title), justify="right" if index and numeric else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    if numeric or not console.is_terminal:
        console.width = max(
            console.width, console.measure(drawn, options=console.options.update(width=10**4)).maximum
        )
    console.print(drawn)
    if table.caption:
        _console().print(table.caption, style="dim")
