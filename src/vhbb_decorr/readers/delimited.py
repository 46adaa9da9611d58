"""CSV files and their kin, however a program or a person saved them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from vhbb_decorr.foundation.documents import decode
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.cells import ends_in_totals, parse_columns
from vhbb_decorr.readers.faults import repeated
from vhbb_decorr.readers.rows import Rows

_HEAD = 300  # lines in which the header is looked for
_BATCH = 20_000
_TOTALS = "{}: line {} holds the totals of the rows above it. It was skipped, and has no row in the scores."
_TOTAL = re.compile(r"((grand |sub)?total[se]?|sum(me|a)?|gesamt(summe)?|totaal|Σ|∑)\s*:?", re.IGNORECASE)
_SEPARATORS = (",", ";", "\t", "|", " ")
_WORD = re.compile(r"(?![eE][+-]?\d)[^\W\d]")
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?")
_UNIT = re.compile(r"\[.*\]|\(\D*\)|[kMGT]?eV.{0,6}|[mcµ]?m|[mµnp]s|[pf]b|rad|deg|kg|%|units?")

Record = tuple[int, list[str]]
"""A line number with the cells that end on that line."""


def read_delimited(raw: bytes, source: str, wanted: Collection[str]) -> Rows:
    """The rows below the header. The `wanted` names tell the header from a title, and give the separator."""
    notes: list[str] = []
    raw = as_utf8(raw, source, notes)
    head = [line.decode() for line in islice(io.BytesIO(raw), _HEAD)]
    separator, first, header = _find_header("".join(head).replace("\r\n", "\n"), source, wanted)
    below = _first_rows("".join(head[first : first + 20]), separator, source)
    if _is_units(below):
        first, below = first + 1, below[1:]
        notes.append(
            f"{source}: line {first} is taken for the columns' units, and skipped. Nothing is converted."
        )
    header = [""] * _has_row_names(header, below) + header
    start = len("".join(head[:first]).encode())
    raw, totals_line = _without_named_totals(raw, start, separator)
    if cells := _read_with_arrow(raw, start, separator, header):
        lines = np.arange(len(cells[0])) + first + 1
    else:
        cells, lines = _read_tolerantly(decode(raw, source), separator, first, header, source, notes)
    names = [name or f"Unnamed: {index}" for index, name in enumerate(header)]
    columns, faults = parse_columns(dict(zip(names, cells, strict=True)), point_is_usual=separator == ",")
    if not totals_line and ends_in_totals(columns):
        # Read again, as its gaps and words may have decided what a column holds.
        rows = read_delimited(b"".join(islice(io.BytesIO(raw), lines[-2])), source, wanted)
        return replace(rows, notes=[*dict.fromkeys([*notes, *rows.notes]), _TOTALS.format(source, lines[-1])])
    notes += [_TOTALS.format(source, totals_line)] * bool(totals_line)
    return Rows(source, len(lines), columns, faults | repeated(names), (), lines, notes)


def _read_with_arrow(raw: bytes, start: int, separator: str, header: list[str]) -> list[pa.ChunkedArray]:
    """Each column's text if every line from `start` on is one row, as the tolerant reader gives it. Else none."""
    stop = len(raw)
    while stop > start and raw[stop - 1] in b"\r\n":
        stop -= 1
    if separator == " " or b"\0" in raw or raw.count(b'"', start) % 2:
        return []
    places = [str(place) for place in range(len(header))]
    try:
        columns = arrow_csv.read_csv(
            pa.py_buffer(raw)[start:],
            arrow_csv.ReadOptions(column_names=places),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return []
    if len(columns[0]) != raw.count(b"\n", start, stop) + 1:
        return []
    # Only the tolerant reader knows quotes after a space, remarks, a second header and rows of empty cells.
    firsts = pc.utf8_trim_whitespace(pc.utf8_ltrim(columns[0], " \ufeff"))
    odd = [pc.match_substring(column, '"') for column in columns] if raw.find(b'"', start) >= 0 else []
    odd += [pc.starts_with(firsts, "#"), pc.equal(firsts, header[0])]
    unnamed = [column.filter(pc.equal(firsts, "")) for column in columns]
    odd.append(pc.equal(pc.utf8_trim_whitespace(pc.binary_join_element_wise(*unnamed, "")), ""))
    return [] if any(pc.any(found).as_py() for found in odd) else columns


def _read_tolerantly(
    text: str, separator: str, first: int, header: list[str], source: str, notes: list[str]
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Each column's text, and each row's line."""
    if "\0" in text:
        raise _no_text(source)
    body = _body(_read_records(text, separator, source, skip=first), header, source, notes)
    parts: list[list[pa.Array]] = [[] for _ in header]
    lines: list[int] = []
    while batch := list(islice(body, _BATCH)):
        lines += [line for line, _ in batch]
        for part, cells in zip(parts, zip(*(cells for _, cells in batch), strict=True), strict=True):
            part.append(pa.array(cells, pa.string()))
    if not lines:
        raise InputError(f"{source}: has no rows below its header in line {first}.")
    return [pa.chunked_array(part) for part in parts], np.array(lines)


def _without_named_totals(raw: bytes, start: int, separator: str) -> tuple[bytes, int | None]:
    """Cut off a last row with a word like "Total" that no other row has, and give its line."""
    tail = raw[-(2**16) :].rstrip(f"\r\n\t {separator}".encode())
    last = max(len(raw) - 2**16, 0) + tail.rfind(b"\n") + 1
    cells = [cell.strip(' "\r\n') for cell in raw[last:].decode(errors="replace").split(separator)]
    words = [cell for cell in cells if _TOTAL.fullmatch(cell)]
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
        if first.lstrip("\ufeff# ") == header[0] and _trimmed(_header_names(cells)) == named:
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


def _read_records(text: str, separator: str, source: str, skip: int = 0) -> Iterator[Record]:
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


def _find_header(head: str, source: str, wanted: Collection[str]) -> tuple[str, int, list[str]]:
    """The separator, the header's last line and its names."""
    candidates = []
    for separator in _SEPARATORS:
        records: list[Record] = []
        with suppress(InputError):  # a wrong separator makes nonsense of quotes
            for line, cells in _read_records(head, separator, source):
                if any(
                    names := _header_names(cells[1:] if separator == " " and cells[:1] == ["#"] else cells)
                ):
                    records.append((line, names))
        widths = Counter(len(cells) for _, cells in records[len(records) // 2 :])
        width = max(widths, key=widths.__getitem__, default=0)
        words = [sum(bool(_WORD.search(name)) for name in names) for _, names in records]
        for (line, names), wordy, below in zip(records, words, [*words[1:], 0], strict=False):
            fits = len(_trimmed(names)) <= width <= len(names) + 1 and width > 1
            merit = len(set(wanted) & set(names)), fits, wordy * fits, below < wordy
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


def _header_names(cells: list[str]) -> list[str]:
    names = [unicodedata.normalize("NFC", cell).strip().lstrip("\ufeff") for cell in cells]
    return [*(name.removeprefix("# ") for name in names[:1]), *names[1:]]  # as numpy writes a header


def _trimmed(cells: list[str]) -> list[str]:
    last = max((index for index, cell in enumerate(cells) if cell.strip()), default=-1)
    return cells[: last + 1]


def _first_rows(text: str, separator: str, source: str) -> list[list[str]]:
    with suppress(InputError):  # reading all rows names the line
        return [[cell.strip() for cell in cells] for _, cells in _read_records(text, separator, source)]
    return []


def _is_units(rows: list[list[str]]) -> bool:
    """Whether the first row has no number, and a unit such as [GeV] above a number of the second."""
    if len(rows) < 2 or len(rows[0]) != len(rows[1]) or any(map(_NUMBER.fullmatch, rows[0])):
        return False
    return any(
        _UNIT.fullmatch(upper) and _NUMBER.fullmatch(lower) for upper, lower in zip(*rows[:2], strict=True)
    )


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether rows begin with their number, which has no name in the header, as R writes them."""
    if len(rows) < 3 or not all(len(cells) == len(header) + 1 and cells[-1] for cells in rows):
        return False
    return any([cells[0] for cells in rows] == [str(start + i) for i in range(len(rows))] for start in (0, 1))
