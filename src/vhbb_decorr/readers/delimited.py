"""CSV files and their kin, however a program or a person saved them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa

from vhbb_decorr.foundation.documents import decode
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.cells import parse_columns
from vhbb_decorr.readers.rows import Rows, repeated

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEAD = 300  # lines in which the header is looked for
_BATCH = 20_000
_WORD = re.compile(r"(?![eE][+-]?\d)[^\W\d]")

Record = tuple[int, list[str]]
"""A line number with the cells that end on that line."""


def read_delimited(raw: bytes, source: str, wanted: Collection[str]) -> Rows:
    """The rows below the header. The `wanted` names tell the header from a title, and give the separator."""
    notes: list[str] = []
    text = _decoded(raw, source, notes)
    separator, first, header = _find_header(text, source, wanted)
    body = _body(_records(text, separator, source, skip=first), header, source, notes)
    parts: list[list[pa.Array]] = [[] for _ in header]
    lines: list[int] = []
    while batch := list(islice(body, _BATCH)):
        lines += [line for line, _ in batch]
        for part, cells in zip(parts, zip(*(cells for _, cells in batch), strict=True), strict=True):
            part.append(pa.array(cells, pa.string()))
    if not lines:
        raise InputError(f"{source}: has no rows below its header in line {first}.")
    names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
    columns, faults = parse_columns(
        dict(zip(names, map(pa.chunked_array, parts), strict=True)), separator == ","
    )
    return Rows(source, len(lines), columns, faults | repeated(names), (), np.array(lines), notes)


def _decoded(raw: bytes, source: str, notes: list[str]) -> str:
    try:
        text = decode(raw, source)
    except ConfigError as error:
        # Digits are the same in all code pages, so a wrong one can garble names but no number.
        text = decode(raw.decode("cp1252", "replace").encode(), source)
        notes.append(f"{error} It was read as Windows-1252, which may garble names.")
    if "\0" in text:
        raise InputError(f"{source}: is not a CSV, Parquet, HDF5 or ROOT file, or is damaged.")
    return text.rstrip("\x1a")  # DOS ends a file with it


def _records(text: str, separator: str, source: str, skip: int = 0) -> Iterator[Record]:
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


def _find_header(text: str, source: str, wanted: Collection[str]) -> tuple[str, int, list[str]]:
    """The separator, the header's last line and its names."""
    head = "".join(islice(io.StringIO(text), _HEAD))
    candidates = []
    for separator in _SEPARATORS:
        records: list[Record] = []
        with suppress(InputError):  # a wrong separator makes nonsense of quotes
            for line, cells in _records(head, separator, source):
                if any(names := _names(cells[1:] if separator == " " and cells[:1] == ["#"] else cells)):
                    records.append((line, names))
        widths = Counter(len(cells) for _, cells in records[len(records) // 2 :])
        width = max(widths, key=widths.__getitem__, default=0)
        for line, names in records:
            fits = len(_trimmed(names)) <= width <= len(names) + 1 and width > 1
            words = sum(bool(_WORD.search(name)) for name in names)
            merit = len(set(wanted) & set(names)), fits, words * fits
            candidates.append((merit, separator, line, names))
    if not candidates:
        raise InputError(f"{source}: is empty.")
    (found, _, words), separator, line, names = max(candidates, key=lambda candidate: candidate[0])
    if not found and not words:
        raise InputError(
            f"{source}: no line names its columns. Add a header, and separate columns by commas, semicolons, "
            "tabs, bars or spaces."
        )
    return separator, line, names


def _names(cells: list[str]) -> list[str]:
    names = [unicodedata.normalize("NFC", cell).strip().lstrip("\ufeff") for cell in cells]
    return [*(name.removeprefix("# ") for name in names[:1]), *names[1:]]  # as numpy writes a header


def _trimmed(cells: list[str]) -> list[str]:
    last = max((index for index, cell in enumerate(cells) if cell.strip()), default=-1)
    return cells[: last + 1]


def _body(records: Iterator[Record], header: list[str], source: str, notes: list[str]) -> Iterator[Record]:
    """The data rows, each as wide as the header."""
    width, named = len(header), _trimmed(header)
    empty, skipped = [], []
    for line, cells in records:
        first = cells[0].strip() if cells else ""
        if not first and not "".join(cells).strip():
            if len(cells) > 1:
                empty.append(line)
            continue
        if first.startswith("#") and (len(cells) != width or len(_trimmed(cells)) == 1):
            continue
        if first.lstrip("\ufeff# ") == header[0] and _trimmed(_names(cells)) == named:
            continue  # files that were joined
        if len(cells) != width:
            if len(cells) < len(named) or "".join(cells[width:]).strip():
                raise InputError(
                    f"{source}, line {line}: has {len(cells)} cells, and the header has {width}. Complete or "
                    "delete the line, and put a cell that holds the separator in quotes."
                )
            cells = [*cells, *[""] * width][:width]
        if empty:
            skipped += empty
            empty = []
        yield line, cells
    if skipped:
        notes.append(
            f"{source}: {len(skipped)} row(s) of empty cells, first in line {skipped[0]}, were skipped and "
            "have no row in the scores."
        )
