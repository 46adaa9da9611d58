"""A last row that adds up the others, as spreadsheets and `df.loc["Total"] = df.sum()` leave it."""

import re
from collections.abc import Mapping

import numpy as np

TOTAL = re.compile(r"((grand |sub)?total[se]?|sum(me|a)?|gesamt(summe)?|totaal|Σ|∑)\s*:?", re.IGNORECASE)
"""The word that such a row may have in place of a name or a label."""

_ENOUGH = 5  # rows


def ends_in_totals(columns: Mapping[str, np.ndarray]) -> bool:
    """Whether the last row's numbers are their columns' sums, in two columns or in the one that has a number.

    A sum counts only if it is over twice any single value, so that no event passes for one.
    """
    filled = [own for own in columns.values() if own.dtype.kind in "iuf" and len(own) > _ENOUGH]
    filled = [own for own in filled if np.isfinite(own[-1])]
    return sum(map(_ends_in_sum, filled)) >= max(min(len(filled), 2), 1)


def _ends_in_sum(values: np.ndarray) -> bool:
    last = float(values[-1])
    for others in values[:_ENOUGH], values[:-1]:  # the first few spare most columns the whole pass
        if not (np.abs(np.nan_to_num(others.astype(float))) < abs(last) / 2).all():
            return False
    return bool(np.isclose(last, np.nansum(values[:-1], dtype=float), rtol=1e-4, atol=0.005))
