"""Ranges of the mass in which a background sample has no events, as when it is the data's sidebands."""

from collections.abc import Iterator

import numpy as np

_NEIGHBOURS = 10  # distinct values beside a gap, which tell how many are missing in it
_MISSING = 25  # events, from which a gap is no accident
_STRAYS = 4  # distinct values that may lie in a gap
_SIGNAL_SHARE = 0.05


def find_gaps(
    background: np.ndarray, signal: np.ndarray, signal_weight: np.ndarray, open_ended: bool = True
) -> Iterator[tuple[float, float]]:
    """The ranges that hold signal, and in which the background ends abruptly. Without signal, all wide ones.

    With `open_ended`, a range may also lie beyond the background, as with an upper sideband alone.
    """
    values, counts = np.unique(background.astype(float), return_counts=True)
    if len(values) < 3 * _NEIGHBOURS:
        return
    size = np.abs(signal_weight, dtype=float)
    before, after = np.full((2, len(values)), np.nan)
    before[_NEIGHBOURS:] = after[:-_NEIGHBOURS] = (values[_NEIGHBOURS:] - values[:-_NEIGHBOURS]) / _NEIGHBOURS

    def is_abrupt(width: np.ndarray, spacing: np.ndarray, missing: float = _MISSING) -> np.ndarray:
        return (width > 2.5 * spacing) & ((width / spacing - 1) * np.median(counts) > missing)

    def share(low: float, high: float) -> float:
        inside = (signal > low) & (signal < high) & ~np.isin(signal, values[(values > low) & (values < high)])
        return size @ inside / size.sum()

    # From the widest down, so that a few stray events do not split a gap.
    taken = np.zeros(len(values), bool)
    for strays in range(_STRAYS, -1, -1):
        step = strays + 1
        width, spacing = values[step:] - values[:-step], np.maximum(before[:-step], after[step:])
        steps = np.diff(values)
        ends = np.minimum(steps[: len(width)], steps[strays:]) > 2.5 * spacing
        missing = (_MISSING if size.any() else 4 * _MISSING) * step
        for index in np.flatnonzero(ends & is_abrupt(width, spacing, missing)):
            low, high = float(values[index]), float(values[index + step])
            matters = share(low, high) >= _SIGNAL_SHARE if size.any() else high - low > 0.1 * values.std()
            if matters and not taken[index : index + step].any():
                taken[index : index + step] = True
                yield low, high
    if open_ended and size.any():
        first, last = np.quantile(signal, [0.002, 0.998], weights=size, method="inverted_cdf").tolist()
        # Half as far again, so that no edge of the copies lies under the signal.
        if share(-np.inf, values[0]) > 0.5 and is_abrupt(values[0] - first, after[0]):
            yield float(1.5 * first - values[0] / 2), float(values[0])
        if share(values[-1], np.inf) > 0.5 and is_abrupt(last - values[-1], before[-1]):
            yield float(values[-1]), float(1.5 * last - values[-1] / 2)
