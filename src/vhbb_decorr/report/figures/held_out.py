"""What the figures of a score show, from simulated events that its networks did not train on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment.scores import area_under_curve
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.statistics.quantiles import thresholds

_EFFICIENCIES = np.linspace(0.02, 1, 50)
_REPEATS = 4
_SHUFFLED = 100_000  # scores in all, so that the cost does not grow with the sample or its inputs
_FEWEST, _MOST = 200, 1500  # events of each class in one repeat


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Scored events. Scores compare only within a group, so each cut keeps one share of every group's signal."""

    table: pd.DataFrame
    is_signal: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    score: np.ndarray

    @classmethod
    def of(
        cls, table: pd.DataFrame, signal: str, weights: np.ndarray, group: str | None, score: np.ndarray
    ) -> "HeldOut | None":
        """Those with a score, in the groups that have both signal and background; None if there are none."""
        is_signal = (table["process"] == signal).to_numpy(bool)
        codes = np.zeros(len(table), int) if group is None else pd.factorize(table[group])[0]
        kept = ~np.isnan(score)
        for code in np.unique(codes):
            own = kept & (codes == code)
            if not (weights[own & is_signal].sum() > 0 and weights[own & ~is_signal].sum() > 0):
                kept &= ~own
        return cls(table, is_signal, weights, codes, score).take(np.flatnonzero(kept)) if kept.any() else None

    def take(self, rows: np.ndarray) -> "HeldOut":
        arrays = (own[rows] for own in (self.is_signal, self.weights, self.group, self.score))
        return HeldOut(self.table.iloc[rows], *arrays)

    def _groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The signal and the background of each."""
        members = (self.group == code for code in np.unique(self.group))
        return [(own & self.is_signal, own & ~self.is_signal) for own in members]

    def _levels(self, efficiencies: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each event, the first of these rising signal efficiencies at which it passes."""
        levels = np.zeros(len(self.score), int)
        for signal, background in self._groups():
            cuts = thresholds(self.score[signal], self.weights[signal], efficiencies)
            levels[signal | background] = np.searchsorted(-cuts, -self.score[signal | background])
        return levels

    def after_cut(self, efficiency: float, variable: str, edges: Sequence[float]) -> dict[str, Any]:
        """The selected background, beside what a flat score with its efficiency in each group would select."""
        passed, flat = self._levels([efficiency]) == 0, np.zeros(len(self.score))
        for _, background in self._groups():
            flat[background] = self.weights[background & passed].sum() / self.weights[background].sum()
        values, selected = self.table[variable].to_numpy(float), self.weights * (passed & ~self.is_signal)
        signal = self.weights * (passed & self.is_signal)
        parts = {
            "selected": selected,
            "variances": selected**2,
            "flat": self.weights * flat,
            "signal": signal,
        }
        place = np.searchsorted(edges, values, side="right")
        return {key: np.bincount(place, own, len(edges) + 1)[1:-1] for key, own in parts.items()} | {
            "edges": edges,
            "total": selected.sum(),
            "signal_efficiency": signal.sum() / self.weights[self.is_signal].sum(),
            "background_efficiency": selected.sum() / self.weights[~self.is_signal].sum(),
        }

    def roc(self) -> dict[str, Any]:
        levels, count = self._levels(_EFFICIENCIES), len(_EFFICIENCIES)
        signal, background = (
            np.cumsum(np.bincount(levels, self.weights * side, count)) / self.weights[side].sum()
            for side in (self.is_signal, ~self.is_signal)
        )
        return {"signal": signal, "background": background, "auc": self.auc()}

    def auc(self) -> float:
        """The mean over groups, by their background."""
        areas, shares = [], []
        for signal, background in self._groups():
            own = signal | background
            if self.weights[signal].sum() > 0 and self.weights[background].sum() > 0:
                areas.append(area_under_curve(self.score[own], signal[own], self.weights[own])[0])
                shares.append(self.weights[background].sum())
        return float(np.average(areas, weights=shares)) if areas else np.nan

    def distribution(self, span: tuple[float, float], bins: int = 25) -> dict[str, Any]:
        edges = np.linspace(*span, bins + 1)
        return {"edges": edges} | {
            name: np.histogram(self.score, edges, weights=self.weights * side)[0] / self.weights[side].sum()
            for name, side in (("signal", self.is_signal), ("background", ~self.is_signal))
        }


def scores_of(model: Model, table: pd.DataFrame, inputs: pd.DataFrame | None = None) -> np.ndarray:
    """NaN where no network is held out. With other `inputs`, each row keeps the fold that `table` gives it."""
    identity = RowIdentity.of(model)
    keys = identity.keys({name: table[name].to_numpy() for name in identity.columns})
    return np.asarray(model.score(table if inputs is None else inputs, keys, False, check=False), float)


def importance(model: Model, events: HeldOut) -> dict[str, tuple[float, float]]:
    """For each input, the AUC that is lost when it is shuffled within each group, and the noise of that."""
    rng = np.random.default_rng(0)
    size = int(np.clip(_SHUFFLED / (2 * _REPEATS * (len(model.inputs) + 1)), _FEWEST, _MOST))
    # Drawn by weight, so that a shuffled value is a typical one, and then all weigh alike.
    chances = [np.abs(events.weights) * side for side in (events.is_signal, ~events.is_signal)]
    rows = [rng.choice(len(own), (_REPEATS, size), p=own / own.sum()) for own in chances]
    drawn = events.take(np.concatenate(rows, axis=1).ravel())
    drawn = replace(drawn, weights=np.sign(drawn.weights))
    partner = np.arange(len(drawn.score))
    for code in np.unique(drawn.group):
        partner[drawn.group == code] = rng.permutation(partner[drawn.group == code])
    repeats = [(own, drawn.take(own)) for own in np.arange(len(partner)).reshape(_REPEATS, -1)]
    whole, found = np.array([part.auc() for _, part in repeats]), {}
    for name in model.inputs:
        shuffled = drawn.table.copy(deep=False)
        shuffled[name] = drawn.table[name].to_numpy()[partner]
        score = scores_of(model, drawn.table, shuffled)
        lost = whole - [replace(part, score=score[own]).auc() for own, part in repeats]
        found[name] = float(lost.mean()), float(lost.std(ddof=1) / _REPEATS**0.5)
    return found
