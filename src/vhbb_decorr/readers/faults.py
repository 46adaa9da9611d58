"""The many ways in which a library fails on a damaged file, as the one error that marks a bad file."""

from collections.abc import Iterator
from contextlib import contextmanager

from vhbb_decorr.foundation.errors import VhbbError


class BadFileError(OSError):
    """A file cannot be read. coffea's `skipbadfiles` and ours both look for an OSError."""


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except (BadFileError, VhbbError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join((getattr(error, "strerror", None) or str(error)).split()) or type(error).__name__
        raise BadFileError(f"{what} cannot be read ({cause:.200})") from None
