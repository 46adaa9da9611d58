"""Labels that only simulation has, which the score must not depend on and the model must not read.

No transform can take such a label out, so a penalty does. It asks for independence within each class and at
like mass, because a later transform would uncover what only cancels between masses.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from vhbb_decorr.foundation.errors import InputError

CELLS = 4
"""Ranges of the first protected variable, in each of which both classes are penalised."""

_FEW_VALUES, _MOST_VALUES = 12, 64
_FEW_EVENTS = 100  # effective ones, at which a cell counts half: its correlations are mostly noise
_P_VALUE, _MOST_RATIO = 0.002, 1.25
_SIMULATED = re.compile(
    r"(^|[^a-z])(gen|generator|mc|sim|truth|true|herwig|pythia|sherpa|powheg|madgraph|shower|tune"
    r"|variation|syst|systematic|nuisance|jes|jer)s?($|[^a-z])"
)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """One label. `values` are NaN where it is missing, and places in `levels` if it has those."""

    name: str
    values: np.ndarray
    levels: tuple[str, ...]

    @classmethod
    def of(cls, name: str, given: np.ndarray, is_signal: np.ndarray, is_discrete: bool) -> "Nuisance":
        """Text and few numbers are categories."""
        series = pd.Series(given).infer_objects()
        is_number = series.dtype.kind in "biuf"
        codes, distinct = pd.factorize(series if is_number else series.astype("string"), sort=True)
        if all(len(np.unique(codes[side & (codes >= 0)])) < 2 for side in (is_signal, ~is_signal)):
            raise InputError(
                f"The nuisance '{name}' varies neither within the signal nor within the background, so the score "
                "has nothing to be independent of. Add the other generator's or variation's events."
            )
        if is_number and not is_discrete and len(distinct) > _FEW_VALUES:
            return cls(name, series.to_numpy(float), ())
        if len(distinct) > _MOST_VALUES:
            raise InputError(
                f"The nuisance '{name}' has {len(distinct)} categories, and may have {_MOST_VALUES}."
            )
        levels = tuple(f"{level:g}" if series.dtype.kind == "f" else str(level) for level in distinct)
        return cls(name, np.where(codes < 0, np.nan, codes), levels)

    @property
    def width(self) -> int:
        """Its columns in `contrasts`."""
        return len(self.levels) or 2

    def categories(self, rows: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """Each row's level and the levels' names. Continuous values fall into thirds, and missing ones are -1."""
        values, levels = (
            self.values[rows],
            self.levels or ("its lowest third", "its middle", "its highest third"),
        )
        found = values if self.levels else np.digitize(values, np.nanquantile(self.values, [1 / 3, 2 / 3]))
        return np.where(np.isnan(values), -1, found).astype(np.intp), levels


def is_named_like_simulation(name: str) -> bool:
    return bool(_SIMULATED.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def simulation_labels(protect: Sequence[str], inputs: Sequence[str] | None) -> list[str]:
    """The protected columns that are trained as nuisances: named like a simulation's label, and not an input.

    The first protected column is the one that is fitted, so data have it. `inputs` None are still to be chosen.
    """
    return [name for name in protect[1:] if is_named_like_simulation(name) and name not in (inputs or ())]


def contrasts(
    nuisances: Sequence[Nuisance],
    rows: np.ndarray,
    weight: np.ndarray,
    is_signal: np.ndarray,
    ranks: np.ndarray,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Columns that no function of an independent score correlates with, and the cells in which that holds.

    `ranks` (rows, variables) are those of the protected variables at which the classes are compared. A cell's
    columns are white, and scaled so that their squared correlations sum to the cell's share of the penalty.
    """
    size = np.abs(weight, dtype=float)
    share = size / np.where(is_signal, size @ is_signal, size @ ~is_signal)
    cell = np.zeros(len(rows), np.intp)
    if ranks.shape[1]:  # the signal has as much say in the edges, so that its peak gets cells of its own
        edges = np.quantile(ranks[:, 0], np.arange(1, CELLS) / CELLS, weights=share, method="inverted_cdf")
        cell = np.searchsorted(edges, ranks[:, 0])
    cells = [side & (cell == index) for side in (is_signal, ~is_signal) for index in range(CELLS)]
    found = np.zeros((len(rows), sum(nuisance.width for nuisance in nuisances)), np.float32)
    for index, member in enumerate(cells):
        if not weight[member].sum() > 0:
            continue
        importance = share @ member if index < CELLS else share @ (cell == index - CELLS) / 2
        effective = size[member].sum() ** 2 / (size[member] @ size[member])
        columns = [_residuals(label, rows[member], weight[member], ranks[member]) for label in nuisances]
        found[member] = np.hstack(columns) * np.sqrt(importance * effective / (effective + _FEW_EVENTS))
    return found, cells


def _residuals(nuisance: Nuisance, rows: np.ndarray, weight: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """What the protected variables do not tell about the label, with unit variance; zero where it is missing."""
    found, known = np.zeros((len(rows), nuisance.width)), ~np.isnan(nuisance.values[rows])
    values, signed, size = nuisance.values[rows][known], weight[known], np.abs(weight[known], dtype=float)
    if len(np.unique(values)) < 2 or not signed.sum() > 0:
        return found
    if nuisance.levels:
        terms = np.eye(nuisance.width)[values.astype(np.intp)]
    else:
        place = pd.Series(values).rank(pct=True).to_numpy()
        terms = np.column_stack([place, place**2])
    design = np.column_stack([np.ones(len(values)), ranks[known]])
    terms -= (
        design @ np.linalg.lstsq((design.T * signed) @ design, (design.T * signed) @ terms, rcond=1e-9)[0]
    )
    variances, axes = np.linalg.eigh((terms.T * size) @ terms / size.sum())
    scales = np.where(variances > 1e-6, 1 / np.sqrt(np.maximum(variances, 1e-6)), 0)
    # Batches are drawn in proportion to |w|, so the sign has to be part of the column.
    found[known] = terms @ (axes * scales) * (np.sign(signed) * size.sum() / signed.sum())[:, None]
    return found


def passing_sums(
    nuisance: Nuisance, rows: np.ndarray, weight: np.ndarray, is_signal: np.ndarray, passing: np.ndarray
) -> dict[str, Any]:
    """Σw and Σw² by class, by level and by failing or passing, which `efficiencies` adds up over the folds."""
    level, names = nuisance.categories(rows)
    cell = ((is_signal * len(names) + level) * 2 + passing)[level >= 0]
    sums = [np.bincount(cell, w[level >= 0], 4 * len(names)).reshape(2, -1, 2) for w in (weight, weight**2)]
    return {"levels": names, "sums": sums}


def efficiencies(folds: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, dict[str, float]]]:
    """For each class and level, the share that passes the working point, with its error."""
    found: dict[str, dict[str, dict[str, float]]] = {}
    sums, squares = np.sum([fold["sums"] for fold in folds], axis=0)
    for side, name in enumerate(("background", "signal")):
        for level, weight, square in zip(folds[0]["levels"], sums[side], squares[side], strict=True):
            if (total := weight.sum()) > 0:
                kept = weight[1] / total
                error = np.sqrt(square[0] * kept**2 + square[1] * (1 - kept) ** 2) / total
                found.setdefault(name, {})[level] = {"efficiency": kept, "error": error}
    return found


def dependence_warnings(name: str, found: Mapping[str, Mapping[str, Mapping[str, float]]]) -> Iterator[str]:
    """For each class whose `efficiencies` differ both significantly and much."""
    for side, levels in found.items():
        known = {level: entry for level, entry in levels.items() if entry["error"] > 0}
        if len(known) < 2:
            continue
        kept, error = (np.array([entry[key] for entry in known.values()]) for key in ("efficiency", "error"))
        pulls = (kept - np.average(kept, weights=error**-2)) / error
        low, high = (kept + error).argmin(), (kept - error).argmax()
        is_large = kept[high] - error[high] > _MOST_RATIO * (kept[low] + error[low])
        if is_large and chdtrc(len(kept) - 1, pulls @ pulls) < _P_VALUE:
            yield (
                f"The score still depends on '{name}': the working point keeps {kept[low]:.1%} of the {side} "
                f"with {list(known)[low]} and {kept[high]:.1%} with {list(known)[high]}. Raise "
                "training.nuisance_lam, or train for more steps."
            )
