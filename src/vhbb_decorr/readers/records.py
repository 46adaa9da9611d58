"""Lines of text as cells, and the line among them that names the columns."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice

from vhbb_decorr.foundation.errors import InputError

_SEPARATORS = (",", ";", "\t", "|", " ")
_WORD = re.compile(r"(?![eE][+-]?\d)[^\W\d]")
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")
_UNIT = re.compile(r"\[.*\]|\(\D*\)|[kMGT]?eV.{0,6}|[mcµ]?m|[mµnp]s|[pf]b|rad|deg|kg|%|units?")

Record = tuple[int, list[str]]
"""A line number with the cells that end on that line."""


def read_records(text: str, separator: str, source: str, skip: int = 0) -> Iterator[Record]:
    lines: Iterable[str] = islice(io.StringIO(text), skip, None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = skip
    try:
        for cells in reader:
            if reader.line_num + skip > start + 1 and _swallowed(cells, separator):
                raise csv.Error("a quoted cell runs on over whole rows")
            start = reader.line_num + skip
            yield start, cells
    except csv.Error as error:
        raise InputError(
            f"{source}, line {start + 1}: {error}. Look for a quote that is not closed."
        ) from None


def _swallowed(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like further rows."""
    return separator != " " and any(
        "\n" in cell and cell.count(separator) >= len(cells) - 1 for cell in cells
    )


def find_header(head: str, source: str, wanted: Collection[str]) -> tuple[str, int, list[str]]:
    """The separator, the header's last line and its names."""
    candidates = []
    for separator in _SEPARATORS:
        records: list[Record] = []
        with suppress(InputError):  # a wrong separator makes nonsense of quotes
            for line, cells in read_records(head, separator, source):
                if any(
                    names := header_names(cells[1:] if separator == " " and cells[:1] == ["#"] else cells)
                ):
                    records.append((line, names))
        widths = Counter(len(cells) for _, cells in records[len(records) // 2 :])
        width = max(widths, key=widths.__getitem__, default=0)
        words = [sum(bool(_WORD.search(name)) for name in names) for _, names in records]
        for (line, names), own, below in zip(records, words, [*words[1:], 0], strict=False):
            fits = len(trimmed(names)) <= width <= len(names) + 1 and width > 1
            merit = len(set(wanted) & set(names)), fits, own * fits, below < own
            candidates.append((merit, separator, line, names))
    if not candidates:
        raise InputError(f"{source}: is empty.")
    (found, _, wordy, _), separator, line, names = max(candidates, key=lambda candidate: candidate[0])
    if not found and not wordy:
        raise InputError(
            f"{source}: no line names its columns. Add a header, and separate columns by commas, semicolons, "
            "tabs, bars or spaces."
        )
    return separator, line, names


def header_names(cells: list[str]) -> list[str]:
    names = [unicodedata.normalize("NFC", cell).strip().lstrip("\ufeff") for cell in cells]
    return [*(name.removeprefix("# ") for name in names[:1]), *names[1:]]  # as numpy writes a header


def trimmed(cells: list[str]) -> list[str]:
    last = max((index for index, cell in enumerate(cells) if cell.strip()), default=-1)
    return cells[: last + 1]


def first_rows(text: str, separator: str, source: str) -> list[list[str]]:
    with suppress(InputError):  # reading all rows names the line
        return [[cell.strip() for cell in cells] for _, cells in read_records(text, separator, source)]
    return []


def is_units(rows: list[list[str]]) -> bool:
    """Whether the first row has no number, and a unit such as [GeV] above a number of the second."""
    if len(rows) < 2 or len(rows[0]) != len(rows[1]) or any(map(_NUMBER.fullmatch, rows[0])):
        return False
    return any(
        _UNIT.fullmatch(upper) and _NUMBER.fullmatch(lower) for upper, lower in zip(*rows[:2], strict=True)
    )


def has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether rows begin with their number, which has no name in the header, as R writes them."""
    if len(rows) < 3 or not all(len(cells) == len(header) + 1 and cells[-1] for cells in rows):
        return False
    return any([cells[0] for cells in rows] == [str(start + i) for i in range(len(rows))] for start in (0, 1))
