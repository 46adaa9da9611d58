"""Which rows are signal, and which columns are safe to learn from."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.flat_tables import LIKE_A_WEIGHT

_USUAL_LABELS = (
    (1, 0),
    (1, -1),
    ("signal", "background"),
    ("sig", "bkg"),
    ("s", "b"),
    ("yes", "no"),
)
_TMVA_LABEL = "classid"
TMVA_NAME = "className"
_BACKGROUND_FLAG = re.compile(r"((is|label)_?)?(background|bkgd?|bg|qcd)(_?(flag|label))?")
_ID_NAME = re.compile(
    r"(unnamed: \d+|__index_level_\d+__|level_\d|index|idx|id|uid|#"
    r"|(row|entry|event|evt|run|lumi|luminosity)[ _]?(id|idx|index|no|nr|num|number|block)?)"
)
_WEIGHT_NAME = re.compile(rf"{LIKE_A_WEIGHT.pattern}|xsec|sumw")
_ENOUGH = 50  # rows below which a column's values say nothing about what it is


@dataclass(frozen=True, eq=False)
class Labels:
    """`values` are the label's, each spelt one way. `notes` say what was assumed."""

    is_signal: np.ndarray
    values: np.ndarray
    notes: list[str]


def read_labels(rows: Rows, label: str, signal: object = None) -> Labels:
    """Without `signal`, the label must be one of the usual pairs."""
    values = rows.columns[label] if _is_mixed(rows, label, signal) else rows.values(label)
    codes, distinct = pd.factorize(values)
    found, notes = distinct.tolist(), []
    shown = ", ".join(f"{value!r:.30}" for value in sorted(found)[:8]) + (", …" if len(found) > 8 else "")
    if len(found) < 2:
        raise rows.error(label, f"all rows have the label {shown}. Both signal and background are needed.")
    wanted: Any = _number(signal)
    if values.dtype == object:
        # Case tells labels apart only where nothing else does, as with the quarks b and B.
        fold = str.casefold if len({text.casefold() for text in found}) > 1 else str
        spelling = {fold(text): text for text in sorted(found, reverse=True)}
        if other := [text for text in found if spelling[fold(text)] != text]:
            notes.append(f"'{label}': {other[0]!r} and {spelling[fold(other[0])]!r} are taken for one label.")
        values = np.array([spelling[fold(text)] for text in found], object)[codes]
        found, wanted = [fold(text) for text in found], fold(str(signal).strip())
    named = _named_signal(rows, label)
    if signal is None and label.lower() == _TMVA_LABEL and values.dtype != object:
        wanted = values[named[1].argmax()] if named else 0
        notes.append(f"'{label}' is TMVA's, so {wanted:g} is taken for signal. If it is not, give --signal.")
    elif signal is None and _BACKGROUND_FLAG.fullmatch(label.lower()) and set(found) == {0, 1}:
        wanted = 0
        notes.append(
            f"'{label}' marks the background, so 0 is taken for signal. If it is not, give --signal."
        )
    elif signal is None:
        wanted = next((pair[0] for pair in _USUAL_LABELS if set(pair) == set(found)), None)
    if wanted not in found:
        raise rows.error(
            label,
            f"holds {shown}. Name the signal's value with --signal; all others are background."
            if signal is None
            else f"no row has the value {signal!r} that --signal names. The column holds {shown}.",
        )
    is_signal = np.array([value == wanted for value in found])[codes]
    if named and (named[1] != is_signal).all():
        notes.append(
            f"The column '{named[0]}' calls the rows background that are taken for signal. Check --signal."
        )
    return Labels(is_signal, values, notes)


def is_plainly_signal(value: object, other: object, label: str) -> bool:
    """Whether nobody would doubt that the larger of two values of this label is the signal."""
    if isinstance(value, str):
        return (value.casefold(), str(other).casefold()) in _USUAL_LABELS
    return label.lower() != _TMVA_LABEL and not _BACKGROUND_FLAG.fullmatch(label.lower())


def _named_signal(rows: Rows, label: str) -> tuple[str, np.ndarray] | None:
    """Another column that says in words which rows are signal, as TMVA's className does."""
    for name, values in rows.columns.items():
        if name != label and values.dtype == object and str(values[0]).lower() in ("signal", "background"):
            codes, words = pd.factorize(values, use_na_sentinel=False)
            if (is_signal := np.array([str(word).lower() == "signal" for word in words])).any():
                return name, is_signal[codes]
    return None


def _is_mixed(rows: Rows, label: str, signal: object) -> bool:
    """Samples may be named partly by number and partly by word."""
    values = rows.columns.get(label, np.empty(0))
    in_one_row = label in rows.faults and rows.faults[label].row is not None
    return signal is not None and in_one_row and values.dtype == object and not pd.isna(values).any()


def _number(value: object) -> float | None:
    text = str(value).lower()
    try:
        return float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return None


@dataclass(frozen=True)
class Features:
    """The default features, and for each other column why it is not one."""

    names: tuple[str, ...]
    left_out: dict[str, str]


def default_features(
    rows: Rows,
    is_signal: np.ndarray,
    protect: Collection[str],
    taken: Collection[str],
    allow_gaps: bool = True,
) -> Features:
    """The columns of numbers that are not `taken` and do not give the label away.

    They are sorted by name, so that the order of a table's columns changes nothing. NaN is a missing
    value if `allow_gaps`, and else it is an error.
    """
    reasons = dict.fromkeys(rows.unread, "is not one number for each row")
    for name in rows.columns:
        if (
            name not in taken
            and name not in protect
            and (reason := _objection(rows, name, is_signal, allow_gaps))
        ):
            reasons[name] = reason
    names = [name for name in rows.columns if name not in reasons and name not in taken]
    return Features(tuple(sorted(names)), reasons)


HARMLESS = ("is empty", "is constant")
"""Reasons that need no warning, since nothing is lost."""


def _objection(rows: Rows, name: str, is_signal: np.ndarray, allow_gaps: bool) -> str | None:
    if pd.isna(rows.columns[name]).all():
        return "is empty"
    if _ID_NAME.fullmatch(name.lower()):
        return "is named like an index"
    if _WEIGHT_NAME.fullmatch(name.lower()):
        return "is named like a weight"
    if rows.columns[name].dtype == object and name not in rows.faults:
        return "holds text"
    if allow_gaps and name not in rows.faults:
        if np.isinf(rows.columns[name]).any():
            return "is infinite in some rows"
        known = ~np.isnan(rows.columns[name])
        values, is_signal = rows.columns[name][known], is_signal[known]
        if is_signal.all() or not is_signal.any():
            return "is missing in all signal or all background rows"
    else:
        values = rows.numbers(name)
    if values.min() == values.max():
        return "is constant"
    sides = values[is_signal], values[~is_signal]
    if _counts_rows(values, sides):
        return "looks like an index"
    return "gives the label away" if _tells_label(*sides) else None


def _counts_rows(values: np.ndarray, sides: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whole numbers that never repeat in a class, or that run with the rows; or equal steps."""
    if len(values) < _ENOUGH:
        return False
    steps = np.diff(values.astype(float))
    moves = steps[steps != 0]
    if len(moves) >= _ENOUGH and np.mean(np.isclose(moves, np.median(moves), rtol=1e-3, atol=0)) > 0.9:
        return True
    if values.dtype.kind == "f" and (values != np.rint(values)).any():
        return False
    if len(moves) >= _ENOUGH and abs(np.sign(moves).mean()) > 0.9:  # it may restart with each file
        return True
    return all(len(pd.unique(side)) == len(side) for side in sides)


def _tells_label(signal: np.ndarray, background: np.ndarray) -> bool:
    """The classes' ranges do not meet, or they share none of a few values, as with a sample's number."""
    if signal.min() > background.max() or signal.max() < background.min():
        return True
    ours, theirs = pd.unique(signal), pd.unique(background)
    few = 10 * len(ours) <= len(signal) and 10 * len(theirs) <= len(background)
    return few and not np.isin(ours, theirs).any()
