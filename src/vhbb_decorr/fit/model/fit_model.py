"""The statistical model: a fit config's samples and parameters, matched to the events at hand."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vhbb_decorr.config.fit_config import FitConfig, shipped_blocks
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, applies
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.model.nuisances import Source, gather_nuisances, parameter_names
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.processes import Processes


@dataclass(frozen=True)
class FitModel:
    """Everything of a workspace but its numbers."""

    config: FitConfig
    processes: Processes
    poi: str
    norm_factors: tuple[NormFactor, ...]
    nuisances: tuple[Nuisance, ...]
    sources: Mapping[str, tuple[Source, Source | None]]
    """Up and down of each shape systematic. A missing down mirrors up."""
    fixed: Mapping[str, float]

    @property
    def measured(self) -> list[str]:
        """The processes that the parameter of interest scales."""
        factor = next(factor for factor in self.norm_factors if factor.name == self.poi)
        return list(factor.samples or self.processes.names)

    def start(self, factor: NormFactor) -> float:
        """The factor's value in the Asimov data."""
        return self.fixed.get(factor.name, factor.nominal or 1.0)

    def factors_on(self, process: str, region: str) -> list[NormFactor]:
        """The factors that scale a process in a region."""
        return [f for f in self.norm_factors if applies(f.samples, process) and applies(f.regions, region)]


def build_model(
    config: FitConfig,
    processes: Processes,
    declared: Sequence[Systematic] = (),
    events: Events | None = None,
) -> FitModel:
    """Fill in what the config leaves to the fileset, and check what it does not.

    The arranged `events` tell which declared variations the config's paths lead to.
    """
    blocks = config.blocks
    nuisances, sources = gather_nuisances(config, processes.names, declared, events)
    factors = _norm_factors(config, processes, parameter_names(nuisances))
    _check_samples(config, processes, factors)
    _check_shared_parameters(config, processes, nuisances)
    poi = _parameter_of_interest(config, factors, processes)
    for name in parameter_names(nuisances) & parameter_names(factors):
        raise ConfigError(f"{config.source}: '{name}' is both a NormFactor and a systematic. Rename one.")
    fixed = {entry.name: entry.value for entry in blocks.general.fixed}
    fixable = {factor.name for factor in factors if factor.name != poi}
    fixable |= {nuisance.name for nuisance in nuisances if nuisance.modifier_name in (None, nuisance.name)}
    for name in fixed.keys() - fixable:
        raise ConfigError(f"{config.source}: '{name}' cannot be Fixed. {suggest(name, fixable)}")
    return FitModel(config, processes, poi, tuple(factors), tuple(nuisances), sources, fixed)


def _check_samples(config: FitConfig, processes: Processes, factors: Sequence[NormFactor]) -> None:
    blocks = config.blocks
    listed = [sample.name for sample in blocks.samples if not sample.data]
    if blocks.samples:
        for process in processes.names:
            if process not in listed:
                raise ConfigError(
                    f"{config.source}: the process '{process}' is not among the Samples. Add it (with "
                    "'Weight: 0' to leave it out of the fit), or delete Samples to have one for each process."
                )
    known = listed or processes.names
    smoothings = [nuisance.smoothing for nuisance in blocks.systematics if nuisance.smoothing]
    for samples in (b.samples for part in (factors, blocks.systematics, smoothings) for b in part):
        for name in samples or ():
            if name not in known:
                raise ConfigError(f"{config.source}: there is no sample '{name}'. {suggest(name, known)}")


def _check_shared_parameters(config: FitConfig, processes: Processes, nuisances: list[Nuisance]) -> None:
    """Of two modifiers with one name on one template, pyhf would keep the last in silence."""
    for process, region in itertools.product(processes.names, config.regions):
        acting = [n for n in nuisances if applies(n.samples, process) and applies(n.regions, region.name)]
        names = [nuisance.modifier_name or nuisance.name for nuisance in acting]
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise ConfigError(
                f"{config.source}: two systematics named '{name}' by ModifierName act on '{process}' in "
                f"'{region.name}'. Give them different Samples or Regions."
            )


def _norm_factors(config: FitConfig, processes: Processes, taken: set[str]) -> tuple[NormFactor, ...]:
    """One for the signals and one for each background, unless the config has its own. No name is `taken`."""
    blocks = config.blocks
    if not blocks.norm_factors:
        return _free_factors(processes, blocks.general.poi, taken)
    if blocks.samples or not is_edited_copy(config):
        return blocks.norm_factors

    # An edit of the shipped block changes what was edited, and the rest still follows the fileset.
    shipped = {factor.name: factor.samples for factor in shipped_blocks().norm_factors}
    as_shipped = {
        f.name: f for f in blocks.norm_factors if f.name in shipped and f.samples == shipped[f.name]
    }
    edited = [factor for factor in blocks.norm_factors if factor.name not in as_shipped]
    named = {process for factor in edited for process in factor.samples or ()}
    followed = []
    for free in _free_factors(processes, None, taken | {f.name for f in edited if f.name not in shipped}):
        if free.name in as_shipped:
            followed.append(as_shipped[free.name].model_copy(update={"samples": free.samples}))
        elif free.name not in shipped and named.isdisjoint(free.samples or ()):
            followed.append(free)
    return (*followed, *edited)


def is_edited_copy(config: FitConfig) -> bool:
    """Whether most of the shipped NormFactors stand in the config, each on its shipped sample."""
    shipped = {(factor.name, factor.samples) for factor in shipped_blocks().norm_factors}
    return 2 * len(shipped & {(f.name, f.samples) for f in config.blocks.norm_factors}) > len(shipped)


def _free_factors(processes: Processes, poi: str | None, taken: set[str]) -> tuple[NormFactor, ...]:
    backgrounds = {f"norm_{process}": (process,) for process in processes.backgrounds}
    strength = "mu" if poi in (None, *backgrounds) else str(poi)
    factors = []
    for name, samples in {strength: processes.signals, **backgrounds}.items():
        while name in taken and name != poi:
            name += "_free"
        taken = taken | {name}
        factors.append(NormFactor.of(name=name, samples=samples))
    return tuple(factors)


def _parameter_of_interest(config: FitConfig, factors: Sequence[NormFactor], processes: Processes) -> str:
    """The config's POI, which may be any factor, or else the signal's one factor."""
    poi, known = config.blocks.general.poi, [factor.name for factor in factors]
    on_signal = [factor.name for factor in factors if set(processes.signals) <= set(factor.samples or ())]
    if poi is None and len(on_signal) == 1:
        poi = on_signal[0]
    if poi not in known:
        raise ConfigError(
            f"{config.source}: POI under General must name a NormFactor, usually the one whose Samples hold "
            f"the signal, {quoted(processes.signals)}. {suggest(poi, known)}"
        )
    factor = factors[known.index(poi)]
    if not config.blocks.norm_factors and poi in on_signal and _names_another(poi, processes.signals):
        raise ConfigError(
            f"{config.source}: the POI '{poi}' is the factor of no selected background. "
            + suggest(poi, set(known) - {poi} | {"mu"})
        )
    if all(applies(factor.samples, process) for process in processes.names):
        raise ConfigError(
            f"{config.source}: the POI '{poi}' scales every sample, so at 0 nothing is left. Give it Samples."
        )
    if factor.bounds and factor.bounds[0] > 0:
        raise ConfigError(f"{config.source}: the Bounds of '{poi}' must include 0, the absence of signal.")
    return poi


def _names_another(poi: str, signals: Sequence[str]) -> bool:
    return poi.startswith("norm_") and poi.removeprefix("norm_") not in (*signals, "signal", "sig")


def quoted(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)
