"""The templates of a shape systematic, and the simulation's noise in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from vhbb_decorr.config.fit_schema import applies
from vhbb_decorr.fit.model.fit_model import FitModel
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.histograms import Source
from vhbb_decorr.templates.region_spectra import Spectrum
from vhbb_decorr.templates.varied_histograms import entries, fill_sources

_LENGTHS = (0.3, 1.0, 1.5, 2.5, 4.0, 8.0)
"""In bins. The shortest leaves a well-measured change as it is, however rough."""
_SIZES = np.geomspace(1e-4, 2, 44) ** 2
_EVIDENCE = 3.0
"""The gain in −2 ln L that a shape must bring. Pure noise seldom brings it."""


@dataclass(frozen=True)
class Smoothed:
    """A change of each bin, and the variance that noise leaves in it."""

    change: np.ndarray
    variance: np.ndarray
    has_shape: bool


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


def vary(
    events: Events, model: FitModel, spectra: Sequence[Spectrum], smoothing: bool
) -> dict[str, list[Variation]]:
    """Each shape systematic in each region. With `smoothing`, a declared one that moves events is smoothed or
    pruned. Those of the fit config are as cabinetry makes them."""
    sources = {name: [source for source in pair if source] for name, pair in model.sources.items()}
    noisy = {name for name, own in sources.items() if any(source.moves_events for source in own)}
    fill = partial(fill_sources, events, model.config, model.processes, spectra)
    # The nominal table is read once for all, and each other table only while its systematic is treated.
    shared = {Source(): (min(noisy), True)} if noisy else {}
    for name in sorted(sources, key=noisy.__contains__):
        shared |= {source: (name, name in noisy) for source in sources[name] if source.table is None}
    nominal = fill(shared) if shared else {}
    found: dict[str, list[Variation]] = {}
    for nuisance in (nuisance for nuisance in model.nuisances if nuisance.name in sources):
        name = nuisance.name
        sides = [nominal[own] if own in nominal else fill({own: (name, True)})[own] for own in sources[name]]
        found[name] = []
        for index, spectrum in enumerate(spectra):
            values, noise = [side[index].values.copy() for side in sides], None
            if name in noisy and applies(nuisance.regions, spectrum.region.name):
                followed = entries([side[index] for side in (nominal[Source()], *sides)])
                acted_on = {
                    p: own for p, own in enumerate(model.processes.names) if applies(nuisance.samples, own)
                }
                treats = smoothing and nuisance not in model.config.blocks.systematics
                noise = _treat(spectrum.selected, values, followed, acted_on, treats)
            found[name].append(Variation(values[0], values[1] if len(values) > 1 else None, noise))
    return found


def _treat(
    nominal: Histogram,
    sides: list[np.ndarray],
    followed: list[sparse.csc_array],
    processes: dict[int, str],
    smoothing: bool,
) -> Noise:
    """Measure the noise in `sides`, and with `smoothing` take it out of them."""
    # The odd and the even part of a two-sided change, as combinations of nominal, up and down.
    parts = [(0, 0.5, -0.5), (-1, 0.5, 0.5)] if len(sides) == 2 else [(-1, 1)]
    moved: list[Any] = [sum(share * own for share, own in zip(part, followed, strict=True)) for part in parts]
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


def smooth(nominal: np.ndarray, change: np.ndarray, noise: np.ndarray) -> Smoothed:
    """Smooth `change`, whose covariance is `noise`, and keep its sum. `nominal` is positive.

    The relative change is a constant plus a Gaussian process, whose size and length are those of the highest
    marginal likelihood. Where a constant does nearly as well, the shape is pruned.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(noise))
    # The directions in which a change of the normalisation does not show.
    shapes = np.linalg.svd((whiten @ nominal)[:, None])[0][:, 1:].T @ whiten
    places = np.arange(len(nominal))
    best, operator = _EVIDENCE, np.zeros_like(noise)
    for length in _LENGTHS if len(nominal) > 1 else ():
        prior = np.outer(nominal, nominal) * np.exp(-0.5 * ((places[:, None] - places) / length) ** 2)
        strengths, axes = np.linalg.eigh(shapes @ prior @ shapes.T)
        modes = axes.T @ shapes
        widths = 1 + _SIZES[:, None] * strengths.clip(0)
        gains = ((modes @ change) ** 2 * (1 - 1 / widths) - np.log(widths)).sum(axis=1)
        if gains[size := gains.argmax()] > best:
            best, operator = gains[size], _SIZES[size] * prior @ (modes.T / widths[size]) @ modes
    operator += np.outer(nominal / nominal.sum(), 1 - operator.sum(axis=0))
    return Smoothed(operator @ change, np.einsum("ij,jk,ik->i", operator, noise, operator), best > _EVIDENCE)
