"""From cells of text to numbers, with a decimal point or a decimal comma; and a last row of totals."""

import unicodedata
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vhbb_decorr.readers.faults import Fault

GAPS = ("", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null", "none", "?", "-", "–", "—", ".")
_INFINITE = [sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")]
_MEANT_AS_NUMBERS = 0.1  # the share of numbers from which a column's other cells are mistakes
_TRIAL = 1000
_FEWEST_ADDED = 5  # rows above one of totals
_GROUPING = {".": ",", ",": "."}
_SPACES = " '\u2019\u00a0\u202f\u2009"  # also stand between thousands
_NUMBER = {
    mark: rf"^[+-]?((\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?$"
    for mark, group in _GROUPING.items()
}


def parse_columns(
    texts: Mapping[str, pa.ChunkedArray], point_is_usual: bool
) -> tuple[dict[str, np.ndarray], dict[str, Fault]]:
    """Each column as numbers or else as text, and the faults of those that are partly numbers.

    1.234 and 1,234 have two readings. The rest of their column settles it, else the other columns,
    else for 1.234 `point_is_usual`. If none does, the column gets a fault.
    """
    columns, faults, readable, proven = {}, {}, {}, set()
    for name, text in texts.items():
        if (numbers := _plain_numbers(text)) is not None:
            columns[name] = numbers
            proven |= {"."} if numbers.dtype.kind == "f" else set()
            continue
        cells, filled, matches, counts = _matched(text)
        if marks := [mark for mark, count in counts.items() if count == filled]:
            readable[name] = cells, marks
            continue
        columns[name] = _text(text)
        likelier = max(counts, key=counts.__getitem__)
        if counts[likelier] >= _MEANT_AS_NUMBERS * filled:
            row = pc.index(matches[likelier], False).as_py()
            kind = "a number with the others' decimal mark" if _either(matches, row) else "a number"
            faults[name] = Fault(
                f"{columns[name][row]!r:.40} is not {kind}. Correct it, or drop the row.", row
            )

    proven |= {marks[0] for _, marks in readable.values() if len(marks) == 1}
    for name, (cells, marks) in readable.items():
        if len(marks) > 1 and (row := _first(cells, "[.,]")) >= 0:
            usual = ["."] if point_is_usual and _first(cells, ",") < 0 and proven != {","} else marks
            marks = list(proven) if len(proven) == 1 else usual
            if len(marks) > 1:
                faults[name] = Fault(
                    f"the mark in {cells[row].as_py()!r} may stand before decimals or between thousands. Save "
                    "the table with commas between its columns, decimal points and no thousands separators.",
                    row,
                )
        columns[name] = _numbers(cells, marks[0])
    return {name: columns[name] for name in texts}, faults


def as_cells(texts: np.ndarray) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(texts, pa.string()).fill_null("")])


def _plain_numbers(text: pa.ChunkedArray) -> np.ndarray | None:
    """The usual column, which Arrow converts alone: whole numbers, or such as prove a decimal point."""
    _, filled, _, counts = _matched(text[:_TRIAL])
    if counts["."] == filled:
        with suppress(pa.ArrowInvalid):
            numbers = pc.cast(pc.if_else(pc.equal(text, ""), None, text), pa.float64())
            if pc.all(pc.is_finite(numbers)).as_py():
                return (numbers if counts[","] < filled else pc.cast(text, pa.int64())).to_numpy()
    return None


def _matched(
    text: pa.ChunkedArray,
) -> tuple[pa.ChunkedArray, int, dict[str, pa.ChunkedArray], dict[str, int]]:
    """The tidy cells, how many are filled, and for each decimal mark which and how many are numbers."""
    cells = _tidy(text)
    matches = {mark: pc.match_substring_regex(cells, pattern) for mark, pattern in _NUMBER.items()}
    counts = {mark: pc.sum(match, min_count=0).as_py() for mark, match in matches.items()}
    return cells, len(cells) - cells.null_count, matches, counts


def _tidy(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed and in lower case, with null for a gap and digits for a truth value."""
    cells = pc.replace_substring(pc.ascii_lower(pc.utf8_trim_whitespace(text)), "\u2212", "-")
    for word, digit in ("true", "1"), ("false", "0"):
        cells = pc.if_else(pc.equal(cells, word), digit, cells)
    return pc.if_else(pc.is_in(cells, pa.array([*GAPS, *_INFINITE])), None, cells)


def _text(text: pa.ChunkedArray) -> np.ndarray:
    cells = pc.utf8_trim_whitespace(text)
    words = pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(GAPS)), None, cells).to_numpy()
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return words
    # macOS spells an accent as two characters, which would make two labels of one.
    return np.array([word and unicodedata.normalize("NFC", word) for word in words], object)


def _either(matches: Mapping[str, pa.ChunkedArray], row: int) -> bool:
    return any(match[row].as_py() for match in matches.values())


def _first(cells: pa.ChunkedArray, pattern: str) -> int:
    return pc.index(pc.match_substring_regex(cells, pattern), True).as_py()


def _numbers(cells: pa.ChunkedArray, mark: str) -> np.ndarray:
    plain = pc.replace_substring_regex(cells, rf"[{_GROUPING[mark]}{_SPACES}]|^\+", "")
    if not plain.null_count:
        for whole in pa.int64(), pa.uint64():  # event numbers can be too long for a float
            with suppress(pa.ArrowInvalid):
                pc.cast(plain[:100], whole)  # fails sooner
                return pc.cast(plain, whole).to_numpy()
    return pc.cast(pc.replace_substring(plain, ",", "."), pa.float64()).to_numpy()


def ends_in_totals(columns: Mapping[str, np.ndarray]) -> bool:
    """Whether the last row's numbers are their columns' sums, in two columns or in the one that has a number.

    A sum counts only if it is over twice any single value, so that no event passes for one.
    """
    filled = [column for column in columns.values() if column.dtype.kind in "iuf"]
    filled = [column for column in filled if len(column) > _FEWEST_ADDED and np.isfinite(column[-1])]
    return sum(map(_ends_in_sum, filled)) >= max(min(len(filled), 2), 1)


def _ends_in_sum(values: np.ndarray) -> bool:
    last = float(values[-1])
    for others in values[:_FEWEST_ADDED], values[:-1]:  # the first few spare most columns the whole pass
        if not (np.abs(np.nan_to_num(others.astype(float))) < abs(last) / 2).all():
            return False
    return bool(np.isclose(last, np.nansum(values[:-1], dtype=float), rtol=1e-4, atol=0.005))
