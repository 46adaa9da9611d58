"""What can be wrong with a file, or with one of its columns."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from vhbb_decorr.foundation.errors import VhbbError


class BadFileError(OSError):
    """A file cannot be read. coffea's `skipbadfiles` and ours both look for an OSError."""


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn the many ways in which a library fails on a damaged file into a BadFileError about `what`."""
    try:
        yield
    except (BadFileError, VhbbError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join((getattr(error, "strerror", None) or str(error)).split()) or type(error).__name__
        raise BadFileError(f"{what} cannot be read ({cause:.200})") from None


@dataclass(frozen=True)
class Fault:
    """Why a column that is meant to hold numbers cannot be used."""

    cause: str
    row: int | None = None


def place(row: int, lines: np.ndarray | None) -> str:
    return f"row {row} (counting from 0)" if lines is None else f"line {lines[row]} (data row {row + 1})"


def repeated(names: Sequence[str]) -> dict[str, Fault]:
    """A fault for each name that several columns have."""
    twice = [name for name, count in Counter(names).items() if count > 1]
    return dict.fromkeys(twice, Fault("several columns have this name. Rename or remove all but one."))
