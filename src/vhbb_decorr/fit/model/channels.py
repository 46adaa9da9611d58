"""The templates as they are fitted: the treatment of negative bins, empty bins and empty regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vhbb_decorr.config.fit_schema import applies
from vhbb_decorr.fit.model.fit_model import FitModel, quoted
from vhbb_decorr.fit.model.variations import Noise, Variation
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.statistics.bins import supported_bins
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.templates.region_spectra import Spectrum

_NOTABLE = 0.01
"""Merged bins and negative variations earn a warning from this share of a template's yield."""
_VARIATION_FLOOR = 1e-3
"""A variation leaves at least this share of a nominal bin, so that the likelihood is finite at ±1σ."""


@dataclass(frozen=True)
class Channel:
    """A region as the fit takes it. Arrays are (processes, merged bins)."""

    spectrum: Spectrum
    starts: np.ndarray
    """The first of the config's bins in each merged bin."""
    nominal: Histogram
    variations: Mapping[str, tuple[np.ndarray, np.ndarray]]
    observed: np.ndarray
    """Collision data once unblinded, and until then the Asimov data."""
    noise: Mapping[str, Noise] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.spectrum.region.name

    @property
    def edges(self) -> np.ndarray:
        return np.asarray(self.spectrum.region.binning)[[*self.starts, -1]]

    @property
    def present(self) -> np.ndarray:
        """Which processes have a yield here."""
        return self.nominal.values.sum(axis=1) > 0


def build_channels(
    model: FitModel,
    spectra: Sequence[Spectrum],
    data: Sequence[np.ndarray] | None,
    varied: Mapping[str, Sequence[Variation]],
) -> tuple[list[Channel], list[str]]:
    """The regions that can be fitted, and a warning for each kind of change that was needed."""
    processes = model.processes
    channels: list[Channel] = []
    changes: dict[str, list[str]] = {}

    def note(what: str, where: str) -> None:
        changes.setdefault(what, []).append(where)

    for index, spectrum in enumerate(spectra):
        (values, variances), region = spectrum.selected, spectrum.region.name
        starts = supported_bins(values[~processes.is_signal])
        if not len(starts):
            note("Regions without simulated background are left out of the fit", region)
            continue
        unsupported = ~(values[~processes.is_signal] > 0).any(axis=0)
        signal = processes.signal(values.clip(0))
        if signal[unsupported].sum() > _NOTABLE * signal.sum() or (data and data[index][unsupported].any()):
            note("Bins without simulated background are merged into their neighbours", region)

        kept, removed = (np.add.reduceat(part.clip(0), starts, axis=1) for part in (values, -values))
        for process in np.flatnonzero(removed.any(axis=1)):
            where = f"{processes.names[process]} in {region} (+{removed[process].sum():.3g} events)"
            note("Negative bins are set to zero", where)
        nominal = Histogram(kept, np.add.reduceat(variances, starts, axis=1) + removed**2)

        variations = {}
        for nuisance in model.nuisances:
            if nuisance.name in varied and applies(nuisance.regions, region):
                acts = np.array([applies(nuisance.samples, p) for p in processes.names]) & kept.any(axis=1)
                pair: list[np.ndarray] = []
                variation = varied[nuisance.name][index]
                for raw in (variation.up, variation.down):
                    found = raw if raw is not None else _mirrored(kept, pair[0])
                    if (-found.clip(max=0).sum(axis=1) > _NOTABLE * kept.sum(axis=1))[acts].any():
                        note("Negative bins of variations are set to zero", nuisance.name)
                    found = (
                        np.add.reduceat(found.clip(0), starts, axis=1) if raw is not None else found.clip(0)
                    )
                    for process in np.flatnonzero(acts & ~found.any(axis=1)):
                        where = f"{nuisance.name} on {processes.names[process]} in {region}"
                        note("Variations that leave no events are replaced by the nominal template", where)
                    usable = (acts & found.any(axis=1))[:, None]
                    pair.append(np.where(usable, np.maximum(found, _VARIATION_FLOOR * kept), kept))
                variations[nuisance.name] = (pair[0], pair[1])

        scale = [np.prod([model.start(f) for f in model.factors_on(p, region)]) for p in processes.names]
        observed = np.add.reduceat(data[index], starts) if data else scale @ kept
        noise = {name: own for name in variations if (own := varied[name][index].noise)}
        channels.append(Channel(spectrum, starts, nominal, variations, observed, noise))

    if not any(_is_measured(model, channel) for channel in channels):
        raise FitError(
            f"{model.config.source}: no region holds both signal ({quoted(model.measured)}) and background, "
            "so there is nothing to fit. Check the Filters, and the yields in the cutflow."
        )
    listed = [sample.name for sample in model.config.blocks.samples if not sample.data]
    fitted = {processes.names[p] for channel in channels for p in np.flatnonzero(channel.present)}
    for name in listed or processes.names:
        if name not in fitted:
            note("Processes with no yield in any region are left out of the fit", name)
    return channels, [f"{what}: {listing(places)}." for what, places in changes.items()]


def _is_measured(model: FitModel, channel: Channel) -> bool:
    present = [model.processes.names[index] for index in np.flatnonzero(channel.present)]
    return any(f.name == model.poi for process in present for f in model.factors_on(process, channel.name))


def _mirrored(nominal: np.ndarray, up: np.ndarray) -> np.ndarray:
    """cabinetry's Symmetrize, which mirrors size and shape apart; done here so that it can be treated."""
    size, varied_size = nominal.sum(axis=1, keepdims=True), up.sum(axis=1, keepdims=True)
    ratio = np.divide(varied_size, size, out=np.ones_like(size), where=size > 0)
    return np.maximum(2 - ratio, 0) * (2 * nominal - up / ratio)


def listing(places: list[str], shown: int = 6) -> str:
    distinct = list(dict.fromkeys(places))
    more = f" and {len(distinct) - shown} more" if len(distinct) > shown else ""
    return ", ".join(distinct[:shown]) + more
