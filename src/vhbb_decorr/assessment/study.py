"""What a scan's table says: figures over seeds, and the λ to choose."""

import json
from dataclasses import dataclass

import pandas as pd

FLAT_ENOUGH = 100.0
"""The 1/JSD that every tight region needs for a λ to be recommended."""


@dataclass(frozen=True)
class Choice:
    """The recommended point of a scan. Its figures are medians over seeds."""

    series: str
    lam: float
    seeds: int
    significance: float
    spread: float
    inverse_jsd: float

    @property
    def is_flat(self) -> bool:
        return self.inverse_jsd >= FLAT_ENOUGH


def with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Add `series`: the method, with those of its settings that tell it from the scan's other points."""
    settings = {text: json.loads(text) for text in table["settings"].unique()}
    keys = sorted({key for own in settings.values() for key in own} - {"options"})
    differing = [key for key in keys if len({json.dumps(own.get(key)) for own in settings.values()}) > 1]

    def name(method: str, text: str) -> str:
        shown = [f"{key} {settings[text][key]}" for key in (*differing, "options") if key in settings[text]]
        return f"{method} ({', '.join(shown)})" if shown else method

    return table.assign(series=list(map(name, table["method"], table["settings"])))


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each series and λ. Trainings that drew a warning count like all others."""
    table = with_series(table).assign(failed=table["status"] != "ok", warned=table["warnings"] != "")
    return table.groupby(["series", "lam"], as_index=False).agg(
        seeds=("asimov_significance", "count"),
        failed=("failed", "sum"),
        warned=("warned", "sum"),
        median=("asimov_significance", "median"),
        mean=("asimov_significance", "mean"),
        spread=("asimov_significance", "std"),
        inverse_jsd=("tight_inverse_jsd", "median"),
    )


def recommend(table: pd.DataFrame) -> Choice | None:
    """The most sensitive point that is flat enough, or else the flattest.

    A point with under half as many seeds as the best-measured one is passed over: it could win by luck.
    """
    points = over_seeds(table)
    points = points[(points["seeds"] > 0) & (2 * points["seeds"] >= points["seeds"].max())]
    if points.empty:
        return None
    flat = points[points["inverse_jsd"] >= FLAT_ENOUGH]
    ranked = (
        flat.sort_values("median") if len(flat) else points.sort_values("inverse_jsd", na_position="first")
    )
    best = ranked.iloc[-1]
    return Choice(
        best["series"], best["lam"], int(best["seeds"]), best["median"], best["spread"], best["inverse_jsd"]
    )


def failures(table: pd.DataFrame) -> list[str]:
    """Warnings about a scan's failed trainings."""
    messages = []
    failed = table[table["status"] != "ok"]
    if len(failed):
        first = failed.iloc[0]
        messages.append(
            f"{len(failed)} of the scan's {len(table)} trainings failed. They are marked in scan.parquet, and the "
            f"next scan tries them again. The first ({first['method']}, λ = {first['lam']:g}): {first['error']}"
        )
    if warned := int((table["warnings"] != "").sum()):
        messages.append(
            f"{warned} of the scan's {len(table)} models failed a check on held-out events, as is to be expected "
            "where λ is too small or too large. They count in every figure; scan.parquet has their warnings."
        )
    return messages
