"""From some events to the column that is likely the mass, and to bins for it."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.statistics.placeholders import find_placeholders, is_missing

_MASS = re.compile(
    r"(?i).*mass.*|.*[_.]m(_.*)?|m|(?!m(e[t_]|in(?!v)|ax|u(?!mu)|va|c|pt|ht|ean|om))m(_.+|[a-z0-9]{1,5}(_.*)?)"
)


def _quantiles(events: pd.DataFrame, process: str, name: str, levels: Sequence[float]) -> np.ndarray:
    own = events[events["process"] == process]
    values = own[name].to_numpy()
    real = np.isfinite(values) & ~is_missing(values, find_placeholders(values))
    weights = np.abs(own["weight"].to_numpy()[real])
    if not weights.sum():
        return np.full(len(levels), np.nan)
    order = np.argsort(values[real])
    return np.interp(levels, np.cumsum(weights[order]) / weights.sum(), values[real][order])


def guess_mass(events: pd.DataFrame, names: Sequence[str], guesses: list[str]) -> str:
    """Of the columns named like a mass, the one in which the signal is narrowest against the background."""
    widths = {}
    for name in names:
        if _MASS.fullmatch(name):
            ours, theirs = (
                np.ptp(_quantiles(events, p, name, [0.16, 0.84])) for p in ("signal", "background")
            )
            if ours > 0 and theirs > 0 and events[name].nunique() > 20:
                widths[name] = ours / theirs
    if not widths:
        raise ConfigError(
            f"No column is named like a mass. Give --mass one of: {', '.join(names):.600}. A mass in a list, such "
            "as FatJet_msoftdrop, needs input.columns or a processor of your own: see docs/ntuples.md."
        )
    mass, *others = sorted(widths, key=widths.__getitem__)
    rivals = f", where the signal is narrower than in {', '.join(others):.200}" * bool(others)
    guesses.append(f"The protected mass is {mass}{rivals}. --mass names another.")
    return mass


def guess_binning(events: pd.DataFrame, mass: str) -> dict[str, Any]:
    """Round bins about as wide as the signal's peak, with as much sideband as the background fills."""
    least, below, peak, above, most = _quantiles(events, "signal", mass, [0.02, 0.16, 0.5, 0.84, 0.98])
    start, end = _quantiles(events, "background", mass, [0.005, 0.99])
    reach = 7 * (above - below)
    low, high = min(max(start, peak - reach), least), max(min(end, peak + reach), most)
    if not high > low:
        raise InputError(f"'{mass}' has a single value, so it cannot be fitted. Name another with --mass.")
    background = events.loc[(events["process"] == "background") & events[mass].between(low, high), "weight"]
    effective = background.sum() ** 2 / ((background**2).sum() or 1)
    rough = (high - low) / np.clip(effective / 100, 5, 20)
    digits = -math.floor(math.log10(rough))
    step = min(factor / 10**digits for factor in (1, 2, 2.5, 5, 10) if factor / 10**digits >= 0.8 * rough)
    first, last = round(low / step), round(high / step)
    ends = [round(index * step, digits + 1) for index in (first, last)]
    return {"bins": last - first, "range": [int(edge) if edge == int(edge) else edge for edge in ends]}
