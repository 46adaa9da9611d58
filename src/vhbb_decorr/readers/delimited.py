"""CSV files and their kin, however a program or a person saved them."""

import io
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa

from vhbb_decorr.foundation.documents import decode
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.cells import parse_columns
from vhbb_decorr.readers.records import (
    Record,
    find_header,
    first_rows,
    has_row_names,
    header_names,
    is_units,
    read_records,
    trimmed,
)
from vhbb_decorr.readers.regular_text import Cells, read_regular
from vhbb_decorr.readers.rows import Rows, repeated
from vhbb_decorr.readers.totals import TOTAL, ends_in_totals

_HEAD = 300  # lines in which the header is looked for
_BATCH = 20_000
_TOTALS = "{}: line {} holds the totals of the rows above it. It was skipped, and has no row in the scores."


def read_delimited(raw: bytes, source: str, wanted: Collection[str]) -> Rows:
    """The rows below the header. The `wanted` names tell the header from a title, and give the separator."""
    notes: list[str] = []
    raw = as_utf8(raw, source, notes)
    head = [line.decode() for line in islice(io.BytesIO(raw), _HEAD)]
    separator, first, header = find_header("".join(head).replace("\r\n", "\n"), source, wanted)
    below = first_rows("".join(head[first : first + 20]), separator, source)
    if is_units(below):
        first, below = first + 1, below[1:]
        notes.append(
            f"{source}: line {first} is taken for the columns' units, and skipped. Nothing is converted."
        )
    header = [""] * has_row_names(header, below) + header
    start = len("".join(head[:first]).encode())
    raw, totals_line = _without_named_totals(raw, start, separator)
    if regular := read_regular(raw, start, separator, header):
        cells, proven = regular
        lines = np.arange(len(cells[0])) + first + 1
    else:
        (cells, lines), proven = (
            _read_tolerantly(decode(raw, source), separator, first, header, source, notes),
            set(),
        )
    names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
    named = dict(zip(names, cells.values(), strict=True))
    texts = {name: own for name, own in named.items() if isinstance(own, pa.ChunkedArray)}
    parsed, faults = parse_columns(texts, separator == ",", proven)
    columns = named | parsed
    if not totals_line and ends_in_totals(columns):
        # Read again, as its gaps and words may have decided what a column holds.
        rows = read_delimited(b"".join(islice(io.BytesIO(raw), lines[-2])), source, wanted)
        return replace(rows, notes=[*dict.fromkeys([*notes, *rows.notes]), _TOTALS.format(source, lines[-1])])
    notes += [_TOTALS.format(source, totals_line)] * bool(totals_line)
    return Rows(source, len(lines), columns, faults | repeated(names), (), lines, notes)


def _read_tolerantly(
    text: str, separator: str, first: int, header: list[str], source: str, notes: list[str]
) -> tuple[Cells, np.ndarray]:
    """Each column's text, and each row's line."""
    if "\0" in text:
        raise _no_text(source)
    body = _body(read_records(text, separator, source, skip=first), header, source, notes)
    parts: list[list[pa.Array]] = [[] for _ in header]
    lines: list[int] = []
    while batch := list(islice(body, _BATCH)):
        lines += [line for line, _ in batch]
        for part, cells in zip(parts, zip(*(cells for _, cells in batch), strict=True), strict=True):
            part.append(pa.array(cells, pa.string()))
    if not lines:
        raise InputError(f"{source}: has no rows below its header in line {first}.")
    return dict(enumerate(map(pa.chunked_array, parts))), np.array(lines)


def _without_named_totals(raw: bytes, start: int, separator: str) -> tuple[bytes, int | None]:
    """Cut off a last row with a word like "Total" that no other row has, and give its line."""
    tail = raw[-(2**16) :].rstrip(f"\r\n\t {separator}".encode())
    last = max(len(raw) - 2**16, 0) + tail.rfind(b"\n") + 1
    cells = [cell.strip(' "\r\n') for cell in raw[last:].decode(errors="replace").split(separator)]
    words = [cell for cell in cells if TOTAL.fullmatch(cell)]
    if last > start and words and raw.find(words[0].encode(), start, last) < 0:
        return raw[:last], raw.count(b"\n", 0, last) + 1
    return raw, None


def as_utf8(raw: bytes, source: str, notes: list[str]) -> bytes:
    """Without a byte-order mark, and with a line feed at the end of each line."""
    is_plain = (
        raw.isascii() and b"\0" not in raw[: 2**16] and b"\n" in raw[: 2**16] and not raw.endswith(b"\x1a")
    )
    if is_plain and (b"\r" not in raw or raw.count(b"\r") == raw.count(b"\r\n")):
        return raw
    return _decoded(raw, source, notes).encode()


def _no_text(source: str) -> InputError:
    return InputError(f"{source}: is not a CSV, Parquet, HDF5 or ROOT file, or is damaged.")


def _decoded(raw: bytes, source: str, notes: list[str]) -> str:
    try:
        text = decode(raw, source)
    except ConfigError as error:
        # Digits are the same in all code pages, so a wrong one can garble names but no number.
        text = decode(raw.decode("cp1252", "replace").encode(), source)
        notes.append(f"{error} It was read as Windows-1252, which may garble names.")
    if "\0" in text:
        raise _no_text(source)
    return text.rstrip("\x1a")  # DOS ends a file with it


def _body(records: Iterator[Record], header: list[str], source: str, notes: list[str]) -> Iterator[Record]:
    """The data rows, each as wide as the header."""
    width, named = len(header), trimmed(header)
    empty, skipped = [], []
    for line, cells in records:
        first = cells[0].strip() if cells else ""
        if not first and not "".join(cells).strip():
            if len(cells) > 1:
                empty.append(line)
            continue
        if first.startswith("#") and (len(cells) != width or len(trimmed(cells)) == 1):
            continue
        if first.lstrip("\ufeff# ") == header[0] and trimmed(header_names(cells)) == named:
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
