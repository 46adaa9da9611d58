"""The fast way through a CSV file in which every line below the header is one row: Arrow's reader.

It gives what the tolerant reader gives, or nothing. Only numbers with one reading are left to Arrow.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from vhbb_decorr.readers.cells import GAPS, proving_columns

_ODD = (b' "', b"0x", b"0X", b"\0")  # Arrow keeps a quote after a space, and reads hexadecimal numbers
_TRIAL = 2**16  # bytes whose cells show the decimal mark

Cells = dict[int, np.ndarray | pa.ChunkedArray]
"""Each column by its place: numbers, or text that is yet to be parsed."""


def read_regular(
    raw: bytes, start: int, separator: str, header: Sequence[str]
) -> tuple[Cells, set[str]] | None:
    """The columns of the UTF-8 text from `start` on, and the decimal mark that their numbers prove."""
    stop = len(raw)
    while stop > start and raw[stop - 1] in b"\r\n":
        stop -= 1
    found = [odd for odd in _ODD if raw.find(odd[-1:], start) >= 0]  # one byte is found much faster than two
    if separator == " " or any(raw.find(odd, start) >= 0 for odd in found):
        return None
    has_quotes = b' "' in found
    body, names = pa.py_buffer(raw)[start:stop], [str(place) for place in range(len(header))]

    def read(
        text: pa.Buffer, as_text: Sequence[str], as_floats: Sequence[str] = (), **options: Any
    ) -> pa.Table:
        return csv.read_csv(
            text,
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=separator, quote_char=has_quotes and '"', ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(as_floats, pa.float64()) | dict.fromkeys(as_text, pa.string()),
                null_values=GAPS,
                check_utf8=False,
                **options,
            ),
        )

    try:
        end = raw.find(b"\n", start + _TRIAL, stop)
        trial = read(body if end < 0 else body[: end - start], names)
        proofs = proving_columns(dict(zip(names, trial.columns, strict=True)))
        mark = "," if set(proofs.values()) == {","} else "."
        table = read(
            body, [name for name in names if proofs.get(name, mark) != mark], list(proofs), decimal_point=mark
        )
        numbers = {name: _sure_numbers(table[name], name in proofs) for name in names}
        if unsure := [name for name in names if numbers[name] is None and table[name].type != pa.string()]:
            again = read(body, unsure, include_columns=unsure)
            for name in unsure:
                table = table.set_column(int(name), name, again[name])
    except pa.ArrowException:
        return None
    # Only quotes can make one row of several lines.
    is_joined = has_quotes and len(table) != raw.count(b"\n", start, stop) + 1
    if is_joined or _has_other_lines(table, header[0]):
        return None
    cells = {
        place: table[name] if (own := numbers[name]) is None else own for place, name in enumerate(names)
    }
    return cells, {mark for name in proofs if numbers[name] is not None}


def _sure_numbers(column: pa.ChunkedArray, shows_mark: bool) -> np.ndarray | None:
    """1.250 may be a thousand, and a float may be an event number that is too long for one."""
    if column.type == pa.int64():
        return column.to_numpy()
    if column.type != pa.float64() or not shows_mark:
        return None
    values = column.to_numpy()
    return values if np.isfinite(values).all() else np.where(np.isinf(values), np.nan, values)


def _has_other_lines(table: pa.Table, first_name: str) -> bool:
    """Whether any line may be a remark, a header again, or a row of empty cells."""
    if table[0].type == pa.string():
        starts = pc.utf8_trim(table[0], " \t\ufeff")
        if pc.any(pc.starts_with(starts, "#")).as_py() or (
            first_name and first_name in pc.unique(starts).to_pylist()
        ):
            return True
    empty = np.ones(len(table), bool)
    for column in table.columns:
        is_gap = (
            pc.equal(pc.utf8_trim_whitespace(column), "") if column.type == pa.string() else column.is_null()
        )
        if not (empty := empty & is_gap.to_numpy()).any():
            return False
    return True
