"""Whether a selection changed the background's shape by more than chance would."""

from dataclasses import dataclass

import numpy as np

from vhbb_decorr.statistics.bootstrap import Histogram, spread, subset_replicas
from vhbb_decorr.statistics.divergence import inverse_jsd, jensen_shannon

_NULL_DRAWS = 2000


@dataclass(frozen=True)
class Flatness:
    """1/JSD between a region's background and the inclusive one, and what to compare it with."""

    inverse_jsd: float
    error: float
    noise_floor: float
    """The median 1/JSD of a selection of this size that is independent of the mass."""
    p_value: float
    """How often such a selection looks at least this distorted."""


def flatness(region: Histogram, inclusive: Histogram, count: int, rng: np.random.Generator) -> Flatness:
    """Compare a region's total background with the inclusive one, of which it is a part."""
    value = inverse_jsd(region.values, inclusive.values)
    if not np.isfinite(value) or min(region.values.sum(), inclusive.values.sum()) <= 0:
        return Flatness(value, np.nan, np.nan, 1.0 if value == np.inf else np.nan)

    # Replicas hold the sample's noise twice, which lowers their 1/JSD: carry over the relative spread.
    # They draw from a stream of their own, so that the floor does not depend on their number.
    draws = jensen_shannon(*subset_replicas(region, inclusive, count, rng.spawn(1)[0]))
    error = value * spread(draws) / _median(draws)

    # The independent selection keeps the region's own Σw and Σw², which fix its effective size.
    independent = Histogram(
        inclusive.values * region.values.sum() / inclusive.values.sum(),
        inclusive.variances * region.variances.sum() / inclusive.variances.sum(),
    )
    null = jensen_shannon(*subset_replicas(independent, inclusive, _NULL_DRAWS, rng, expected=True))
    null = null[np.isfinite(null)]
    return Flatness(value, error, 1 / _median(null), (1 + int(np.sum(null >= 1 / value))) / (1 + len(null)))


def _median(draws: np.ndarray) -> float:
    finite = draws[np.isfinite(draws)]
    return (float(np.median(finite)) or np.nan) if len(finite) else np.nan
