"""The templates of a shape systematic, and the simulation's noise in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Nuisance, applies
from vhbb_decorr.fit.fit_model import FitModel
from vhbb_decorr.fit.nuisances import Source
from vhbb_decorr.fit.smoothing import smooth
from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.foundation.events import EventTable
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.formulas import sample_weights
from vhbb_decorr.templates.region_spectra import Placed, Spectrum, place

_IDENTITY = ("run", "luminosityBlock", "event")


@dataclass(frozen=True)
class Noise:
    """What noise adds to the curvature of −ln L in one region, where the constraint itself gives 1."""

    raw: float = 0.0
    left: float = 0.0
    smoothed: list[str] = field(default_factory=list)
    pruned: list[str] = field(default_factory=list)
    """The processes whose shape was smoothed, and those that keep only their change of yield."""


@dataclass(frozen=True)
class Variation:
    """A systematic in one region: (processes, bins) for up, and for down unless that is to be mirrored."""

    up: np.ndarray
    down: np.ndarray | None
    noise: Noise | None = None


@dataclass(frozen=True)
class _Filled:
    table: pd.DataFrame
    placed: list[Placed]
    weights: np.ndarray


def vary(
    events: EventTable, model: FitModel, spectra: Sequence[Spectrum], nuisance: Nuisance, smoothing: bool
) -> list[Variation]:
    """The systematic in each region. With `smoothing`, one that moves events is smoothed or pruned."""
    sources = [source for source in model.sources[nuisance.name] if source]
    sides = [_fill(events, model, spectra, source, nuisance.name) for source in sources]
    noisy = any(source.moves_events for source in sources)
    if noisy:
        tables = [_fill(events, model, spectra, Source(), nuisance.name), *sides]
        numbers = _event_numbers([own.table for own in tables])
    found = []
    for index, spectrum in enumerate(spectra):
        values, noise = [side.placed[index].histogram(side.weights).values for side in sides], None
        if noisy and applies(nuisance.regions, spectrum.region.name):
            entries = [_entries(own, index, *pair) for own, pair in zip(tables, numbers, strict=True)]
            acted_on = {p: name for p, name in enumerate(model.processes) if applies(nuisance.samples, name)}
            noise = _treat(spectrum.selected, values, entries, acted_on, smoothing)
        found.append(Variation(values[0], values[1] if len(values) > 1 else None, noise))
    return found


def _fill(
    events: EventTable, model: FitModel, spectra: Sequence[Spectrum], source: Source, name: str
) -> _Filled:
    if source.table is not None and source.table not in events.variations:
        raise InputError(
            f"The systematic '{name}' needs the variation '{source.table}', which the selection did not "
            f"make. Declare it in the analysis config and select again. {suggest(source.table, events.variations)}"
        )
    table = events.nominal if source.table is None else events.variations[source.table]
    if source.weight_column not in table:
        raise InputError(f"The events were selected without the systematic '{name}'. Select them again.")
    placed = [spectrum.events for spectrum in spectra]
    if source.moves_events:
        placed = place(table, _overridden(model.config, source), model.processes, exclusive=False)
    return _Filled(table, placed, sample_weights(table, model.config, source.weight_column, source.weight))


def _overridden(config: FitConfig, source: Source) -> FitConfig:
    """As in cabinetry, a systematic's Filter replaces both the region's and the sample's."""
    changes = {key: text for key in ("filter", "variable") if (text := getattr(source, key))}
    blocks: dict[str, tuple[object, ...]] = {
        "regions": tuple(r.model_copy(update=changes) for r in config.regions)
    }
    if source.filter:
        blocks["samples"] = tuple(s.model_copy(update={"filter": None}) for s in config.blocks.samples)
    return replace(config, blocks=config.blocks.model_copy(update=blocks))


def _event_numbers(tables: Sequence[pd.DataFrame]) -> list[tuple[np.ndarray, int]]:
    """A number for each row that is the same for one event in all tables, and how many numbers there are."""
    keys = []
    for table in tables:
        identity = table[["process", *(name for name in _IDENTITY if name in table)]]
        keys.append(pd.util.hash_pandas_object(identity, index="event" not in table).to_numpy())
    if len(pd.unique(keys[0])) < len(keys[0]) / 20:  # event numbers that say nothing: go by the order
        keys = [key + pd.Series(key).groupby(key).cumcount().to_numpy(np.uint64) for key in keys]
    codes, distinct = pd.factorize(np.concatenate(keys))
    return [(part, len(distinct)) for part in np.split(codes, np.cumsum([len(key) for key in keys[:-1]]))]


def _entries(filled: _Filled, region: int, numbers: np.ndarray, count: int) -> sparse.csc_array:
    """(events, processes × bins): the weight that each event gives to each bin."""
    placed = filled.placed[region]
    cells = numbers[placed.rows], placed.process * placed.shape[1] + placed.bin
    return sparse.csc_array((filled.weights[placed.rows], cells), shape=(count, np.prod(placed.shape)))


def _treat(
    nominal: Histogram,
    sides: list[np.ndarray],
    entries: list[sparse.csc_array],
    processes: dict[int, str],
    smoothing: bool,
) -> Noise:
    """Measure the noise in `sides`, and with `smoothing` take it out of them."""
    # The odd and the even part of a two-sided change, as combinations of nominal, up and down.
    parts = [(0, 0.5, -0.5), (-1, 0.5, 0.5)] if len(sides) == 2 else [(-1, 1)]
    moved: list[Any] = [sum(share * own for share, own in zip(part, entries, strict=True)) for part in parts]
    covariances = [(own.T @ own).toarray() for own in moved]
    bins = nominal.values.shape[1]
    raw, left = np.zeros((2, bins))
    smoothed: list[str] = []
    pruned: list[str] = []
    for process, name in processes.items():
        used = np.flatnonzero(nominal.values[process] > 0)
        base, cells = nominal.values[process, used], np.ix_(*[process * bins + used] * 2)
        variance = np.diag(covariances[0][cells])
        raw[used] += variance
        treatable = smoothing and len(used) and all(side[process].sum() > 0 for side in sides)
        if not (treatable and any(covariance[cells].any() for covariance in covariances)):
            left[used] += variance
            continue
        templates = np.array([base, *(side[process, used] for side in sides)])
        found = [
            smooth(
                base, np.array(part) @ templates, _padded(own[cells], nominal.variances[process, used], base)
            )
            for part, own in zip(parts, covariances, strict=True)
        ]
        even = found[1].change if len(found) == 2 else 0
        for side, sign in zip(sides, (1, -1), strict=False):
            # What falls into bins that are empty in the nominal template has no shape, and counts as yield.
            stray = np.delete(side[process], used).clip(0).sum()
            side[process] = 0
            side[process, used] = base * (1 + stray / base.sum()) + sign * found[0].change + even
        left[used] += np.minimum(found[0].variance, variance.sum())
        (smoothed if any(part.has_shape for part in found) else pruned).append(name)
    spread = nominal.values.clip(0).sum(axis=0) + nominal.variances.sum(axis=0)
    curvature = np.divide([raw, left], spread, out=np.zeros((2, bins)), where=spread > 0).sum(axis=1)
    return Noise(float(curvature[0]), float(curvature[1]), smoothed, pruned)


def _padded(covariance: np.ndarray, variances: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A sparse bin that no event happened to leave or enter is no more certain than the others."""
    share = max(np.trace(covariance) / variances.sum(), 1e-12)
    one_event = variances.sum() / values.sum()
    lacking = (0.3 * share * variances - np.diag(covariance)).clip(0)
    return covariance + np.diag(lacking + share * (0.01 * variances + one_event**2))
