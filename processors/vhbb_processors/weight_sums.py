"""The sum of generator weights that a file stores, beside its events or in each of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from vhbb_decorr import Branches, InputError, Tree

IN_EVENTS = ("SumWeights", "sum_of_weights")  # ATLAS Open Data of 2020 and of 2025
_STEP = 1_000_000


def weight_sum(events: Tree, where: str | None, weight: str | None = "genWeight") -> dict[str, Any]:
    """The fields `stored_sumw` and `sumw_in_events` of a FileSummary.

    `where` is input.sumw, and `weight` the formula of the generator weight.
    """
    if where and where not in events.names and (number := events.stored_number(where)) is not None:
        if not math.isfinite(number):
            raise OSError(f"its {where} is not finite")
        return {"stored_sumw": number}
    name, _, branch = (where or "").rpartition("/")
    if where and name.strip("/") in ("", events.name.partition(";")[0]):
        if branch in events.names or (name and not events.entries):
            return _from_events(events, branch, weight)
        where = f"{name or 'Runs'}/{branch}"
    stored = stored_sum(events, where)
    if stored is None and not where and (usual := events.names.intersection(IN_EVENTS)):
        with suppress(InputError):  # a mixed file may need no sum at all
            found = _from_events(events, min(usual), weight)
            return found if found["stored_sumw"] else {"stored_sumw": None}
    return {"stored_sumw": stored}


def added_sum(entries: int, read: Callable[[int, int], np.ndarray]) -> float:
    """The sum of the finite weights that `read(start, stop)` gives."""
    total = size = 0.0
    for start in range(0, entries, _STEP):
        weights = read(start, min(start + _STEP, entries)).astype(np.float64)
        weights = weights[np.isfinite(weights)]
        total, size = total + weights.sum(), size + np.abs(weights).sum()
    return (
        0.0 if abs(total) < 1e-7 * size else float(total)
    )  # weights that cancel leave their rounding behind


def _from_events(events: Tree, branch: str, weight: str | None) -> dict[str, Any]:
    if not events.entries:
        return {"stored_sumw": None}
    branches = Branches(events, 0, events.entries)
    values = branches.per_event(branch).astype(np.float64)
    if not np.isfinite(values).all():
        raise OSError(f"its {events.name}/{branch} is not finite")
    weights = branches.per_event(weight) if weight and not branches.lacks(weight) else 1.0
    if branch in IN_EVENTS or not np.allclose(values, weights, rtol=1e-6, atol=0):
        distinct = np.unique(values)
        if len(distinct) == 1:
            return {"stored_sumw": float(distinct[0]), "sumw_in_events": True}
        if branch in IN_EVENTS or distinct[0] >= 10 * np.abs(weights).max():
            raise InputError(
                f"{events.path}: '{branch}' has {len(distinct)} different sums of weights, so the file mixes "
                "samples. Give each sample its own file and dataset, or with 'processor: table' and no xsec, "
                f"divide by {branch} in input.weight."
            )
    return {"stored_sumw": math.fsum(values.tolist())}  # these are the events' own weights


def stored_sum(events: Tree, where: str | None) -> float | None:
    """The sum over all entries of Runs/genEventSumw, or of the TREE/BRANCH in `where`."""
    name, _, branch = (where or "Runs/genEventSumw").rpartition("/")
    tree = events.sibling(name)
    branches = [spelling for spelling in (branch, f"{branch}_") if tree and spelling in tree.names]
    if tree is None or not branches:
        if where:
            raise InputError(
                f"{events.path}: has no '{where}'. Set input.sumw to TREE/BRANCH, or to a histogram or a TParameter."
            )
        return None
    if not tree.entries:
        return None
    # A merge of old and new files has both spellings, each filled with zeros where the other counts.
    columns = [tree.read(spelling, 0, tree.entries).values.astype(np.float64) for spelling in branches]
    values = np.where(columns[0] != 0, columns[0], columns[-1])
    if not np.isfinite(values).all():
        raise OSError(f"its {name}/{branch} is not finite")
    if not where and "genEventCount" in tree.names and "genEventCount_" not in tree.names:
        counted = int(tree.read("genEventCount", 0, tree.entries).values.sum())
        if 0 < counted < events.entries:
            raise InputError(
                f"{events.path}: holds {events.entries:,} events, but its {name} tree counts only {counted:,}, so "
                "its sum of weights is too small. Merge the files again with all entries of that tree, or use "
                "the unmerged ones. If the sum is right all the same, set input.sumw to Runs/genEventSumw."
            )
    return math.fsum(values.tolist())
