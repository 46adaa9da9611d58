"""Lines of delimited text as numbers, compiled. Unlike Arrow and pandas, this tells which marks it saw."""

from fractions import Fraction

import numba
import numpy as np

# What was seen in a column. None of these means whole numbers without a gap.
_REAL, _POINT, _COMMA, _PROOF, OTHER, IRREGULAR = 1, 2, 4, 8, 16, 32
MARKS = {".": _POINT, ",": _COMMA}
SURE = (0, _REAL, _REAL | _POINT | _PROOF, _REAL | _COMMA | _PROOF)
"""Columns of numbers with one reading. A proof is a mark that cannot stand between thousands, as in 1.25."""

_FEED, _RETURN, _SPACE, _QUOTE, _PLUS, _MINUS, _DOT, _COMMA_SIGN, _ZERO, _E, _N, _A = b'\n\r "+-.,0ena'
_LOWER = 32  # the bit that tells a letter's case
_LENGTH_BITS = 17
_REACH = 250  # of powers of ten, so that nothing below overflows or loses bits
_EXACT = [Fraction(10) ** power for power in range(-_REACH, _REACH + 1)]
_POWERS = np.array([(float(power), float(power - Fraction(float(power)))) for power in _EXACT])

_kernel = numba.njit(cache=True, nogil=True)
# Without the runtime, since counting references to `text` would slow it by half.
_inline = numba.njit(forceinline=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
U = np.uint64  # numba checks the sign of any other index


@_kernel
def parse_lines(
    text: np.ndarray, separator: int, is_text: np.ndarray, table: np.ndarray, row: int, offset: int
) -> np.ndarray:
    """Fill `table` from `row` on, and give what was seen in each column. `text` ends in a line feed.

    A column of text gets its cells' places for `gather`, where `text` begins at `offset`.
    """
    width, places, at = len(is_text), table.view(np.int64), 0
    seen = np.zeros(width, np.uint8)
    while at < len(text):
        is_filled = False
        for column in range(width):
            while text[U(at)] == _SPACE:
                at += 1
            is_quoted = text[U(at)] == _QUOTE
            first = at = at + is_quoted
            end, kind = _QUOTE if is_quoted else separator, 0
            if not is_text[column]:
                at, table[U(column), U(row)], kind = _number(text, at, end)
                if text[U(at)] == separator and at > first and column < width - 1 and not is_quoted:
                    seen[U(column)] |= kind  # most cells end here
                    is_filled, at = True, at + 1
                    continue
            read = at
            is_filled |= read > first
            while text[U(at)] != end and (text[U(at)] > _RETURN or text[U(at)] not in (_FEED, _RETURN, 0)):
                is_filled |= _SPACE < text[U(at)] < 127
                at += 1
            if is_text[column]:
                places[U(column), U(row)] = (offset + first) << _LENGTH_BITS | (at - first)
            seen[column] |= OTHER if at > read and not is_text[column] else kind
            is_whole = (at - first) >> _LENGTH_BITS == 0 and (not is_quoted or text[U(at)] == _QUOTE)
            at += is_quoted and is_whole
            is_last = column == width - 1
            at += is_last and text[U(at)] == _RETURN
            if (
                not is_whole
                or text[U(at)] != (_FEED if is_last else separator)
                or (is_last and not is_filled)
            ):
                seen[0] = IRREGULAR
                return seen
            at += 1
        row += 1
    return seen


@_inline
def _number(text: np.ndarray, at: int, end: int) -> tuple[int, float, int]:
    """Where the number or the gap at `at` ends, its value, and its kind."""
    start, is_negative = at, text[U(at)] == _MINUS
    first = at = at + (is_negative or text[U(at)] == _PLUS)
    at, digits = _digits(text, at, U(0))
    count, power, kind, mark = at - first, 0, 0, text[U(at)]
    if mark != end and mark in (_DOT, _COMMA_SIGN):
        after, digits = _digits(text, at + 1, digits)
        power, at = at + 1 - after, after
        is_grouped = power == -3 and 1 <= count <= 3 and text[U(first)] != _ZERO
        kind = _REAL | (_POINT if mark == _DOT else _COMMA) | (0 if is_grouped else _PROOF)
        count -= power
    if not count:
        if at == start and text[U(at)] | _LOWER == _N and text[U(at + 1)] | _LOWER == _A:
            return at + 2 + (text[U(at + 2)] | _LOWER == _N), np.nan, _REAL
        return start, np.nan, _REAL
    if count > 19:  # more than 64 bits hold, unless the first are zeros
        while first < at and (text[U(first)] == _ZERO or text[U(first)] == mark):
            count -= text[U(first)] == _ZERO
            first += 1
    if text[U(at)] | _LOWER == _E:
        sign = text[U(at + 1)]
        first = at + 1 + (sign in (_MINUS, _PLUS))
        at, exponent = _digits(text, first, U(0))
        power += -np.int64(exponent) if sign == _MINUS else np.int64(exponent)  # type: ignore[assignment]
        kind |= _REAL if 1 <= at - first <= 3 else OTHER
    if count > 19 or abs(power) > _REACH or kind & OTHER or (not kind and digits > U(2**53)):
        return at, np.nan, OTHER
    value = _scaled(digits, power)
    return at, -value if is_negative else value, kind if value == value else OTHER


@_inline
def _digits(text: np.ndarray, at: int, value: np.uint64) -> tuple[int, np.uint64]:
    while _ZERO <= text[U(at)] < _ZERO + 10:
        value = value * U(10) + U(text[U(at)] - _ZERO)
        at += 1
    return at, value


@_inline
def _scaled(digits: np.uint64, power: int) -> float:
    """The double nearest to digits × 10^power, by Dekker's product to 95 bits. NaN where those do not decide."""
    if digits < U(2**53) and -22 <= power <= 0:  # both are exact, so the quotient is rounded once
        return np.int64(digits) / _POWERS[U(_REACH - power), 0]
    rest = digits & U(2047) if digits >> U(53) else U(0)
    a, b = np.float64(digits - rest), _POWERS[U(power + _REACH), 0]
    a_high, b_high = _upper_half(a), _upper_half(b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    error += a * _POWERS[U(power + _REACH), 1] + np.float64(rest) * b
    margin = product * 2.0**-90
    value = product + (error + margin)
    return value if value == product + (error - margin) else np.nan


@_inline
def _upper_half(value: float) -> float:
    spread = value * (2.0**27 + 1)
    return spread - (spread - value)


@_kernel
def gather(text: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the bytes of these cells, as Arrow keeps text."""
    offsets = np.zeros(len(places) + 1, np.int64)
    for row, place in enumerate(places):
        offsets[row + 1] = offsets[row] + place % 2**_LENGTH_BITS
    joined = np.empty(offsets[-1], np.uint8)
    for row, place in enumerate(places):
        for index in range(offsets[row + 1] - offsets[row]):
            joined[U(offsets[row] + index)] = text[U((place >> _LENGTH_BITS) + index)]
    return offsets, joined
