"""The sum of generator weights that a file stores beside its events."""

import math

import numpy as np

from vhbb_decorr import InputError, Tree


def stored_sum(events: Tree, where: str | None) -> float | None:
    """The sum over all entries of Runs/genEventSumw, or of the TREE/BRANCH in `where`."""
    name, _, branch = (where or "Runs/genEventSumw").rpartition("/")
    tree = events.sibling(name)
    branches = [spelling for spelling in (branch, f"{branch}_") if tree and spelling in tree.names]
    if tree is None or not branches:
        if where:
            raise InputError(f"{events.path}: has no '{where}'. Set input.sumw to TREE/BRANCH.")
        return None
    if not tree.entries:
        return None
    # A merge of old and new files has both spellings, each filled with zeros where the other counts.
    columns = [tree.read(spelling, 0, tree.entries).values.astype(np.float64) for spelling in branches]
    values = np.where(columns[0] != 0, columns[0], columns[-1])
    if not np.isfinite(values).all():
        raise OSError(f"its {name}/{branch} is not finite")
    return math.fsum(values.tolist())
