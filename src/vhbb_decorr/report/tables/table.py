"""Tables of text, for the page and the terminal alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from vhbb_decorr.statistics.results import Bias

MISSING = "–"


@dataclass(frozen=True)
class Table:
    """The first column names the row."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    marked: str | None = None
    """The name of the recommended row."""
    has_terms: bool = True
    """Whether the header holds our terms, and not the user's names."""

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.header)) if i == 0 or any(row[i] != MISSING for row in self.rows)]
        rows = [[row[i] for i in kept] for row in self.rows]
        return replace(self, header=[self.header[i] for i in kept], rows=rows)


def number(value: float | None, digits: int = 2, error: float | None = None) -> str:
    """A figure, with its error if it has one."""
    if value is None or not math.isfinite(value):
        return MISSING
    shown = f"{value:z.{digits}f}"
    return shown if error is None or not math.isfinite(error) else f"{shown} ± {error:.{digits}f}"


def flatness(value: float | None, error: float | None = None) -> str:
    """A 1/JSD, which spans orders of magnitude. A region that holds nearly all events has a huge one."""
    if value is not None and 1e4 < value < math.inf:
        return "> 10000"
    return number(value, 1 if value is not None and value < 20 else 0, error)


def gain(value: float | None, baseline: float | None) -> str:
    return (
        f"{value / baseline - 1:+z.1%}"
        if value is not None and math.isfinite(value) and baseline
        else MISSING
    )


def bias(found: Bias | None) -> str:
    return number(found.value, 2, found.error) if found else MISSING
