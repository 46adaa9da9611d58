"""The statistical model: a fit config's samples and parameters, matched to the events at hand."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, applies
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.fit.norm_factors import norm_factors, parameter_of_interest
from vhbb_decorr.fit.nuisances import Source, gather_nuisances, parameter_names
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.event_stream import Events


@dataclass(frozen=True)
class FitModel:
    """Everything of a workspace but its numbers. The first process is the signal."""

    config: FitConfig
    processes: tuple[str, ...]
    poi: str
    norm_factors: tuple[NormFactor, ...]
    nuisances: tuple[Nuisance, ...]
    sources: Mapping[str, tuple[Source, Source | None]]
    """Up and down of each shape systematic. A missing down mirrors up."""
    fixed: Mapping[str, float]

    @property
    def is_standard(self) -> bool:
        """Whether it is the paper's: one free, non-negative factor for each process."""
        own = self.config.blocks.norm_factors or any(f.name in self.fixed for f in self.norm_factors)
        return not own and self.poi == self.norm_factors[0].name

    @property
    def measured(self) -> list[str]:
        """The processes that the parameter of interest scales."""
        factor = next(factor for factor in self.norm_factors if factor.name == self.poi)
        return list(factor.samples or self.processes)

    def start(self, factor: NormFactor) -> float:
        """The factor's value in the Asimov data."""
        return self.fixed.get(factor.name, factor.nominal or 1.0)

    def factors_on(self, process: str, region: str) -> list[NormFactor]:
        """The factors that scale a process in a region."""
        return [f for f in self.norm_factors if applies(f.samples, process) and applies(f.regions, region)]


def build_model(
    config: FitConfig,
    processes: Sequence[str],
    declared: Sequence[Systematic] = (),
    events: Events | None = None,
) -> FitModel:
    """Fill in what the config leaves to the fileset, and check what it does not.

    The arranged `events` tell which declared variations the config's paths lead to.
    """
    blocks = config.blocks
    nuisances, sources = gather_nuisances(config, processes, declared, events)
    factors = norm_factors(config, processes, parameter_names(nuisances))
    _check_samples(config, processes, factors)
    _check_shared_parameters(config, processes, nuisances)
    poi = parameter_of_interest(config, factors, processes)
    for name in parameter_names(nuisances) & parameter_names(factors):
        raise ConfigError(f"{config.source}: '{name}' is both a NormFactor and a systematic. Rename one.")
    fixed = {entry.name: entry.value for entry in blocks.general.fixed}
    fixable = {factor.name for factor in factors if factor.name != poi}
    fixable |= {nuisance.name for nuisance in nuisances if nuisance.modifier_name in (None, nuisance.name)}
    for name in fixed.keys() - fixable:
        raise ConfigError(f"{config.source}: '{name}' cannot be Fixed. {suggest(name, fixable)}")
    return FitModel(config, tuple(processes), poi, tuple(factors), tuple(nuisances), sources, fixed)


def _check_samples(config: FitConfig, processes: Sequence[str], factors: Sequence[NormFactor]) -> None:
    blocks = config.blocks
    listed = [sample.name for sample in blocks.samples if not sample.data]
    if blocks.samples:
        for process in processes:
            if process not in listed:
                raise ConfigError(
                    f"{config.source}: the process '{process}' is not among the Samples. Add it (with "
                    "'Weight: 0' to leave it out of the fit), or delete Samples to have one for each process."
                )
    known = listed or processes
    smoothings = [nuisance.smoothing for nuisance in blocks.systematics if nuisance.smoothing]
    for samples in (b.samples for part in (factors, blocks.systematics, smoothings) for b in part):
        for name in samples or ():
            if name not in known:
                raise ConfigError(f"{config.source}: there is no sample '{name}'. {suggest(name, known)}")


def _check_shared_parameters(config: FitConfig, processes: Sequence[str], nuisances: list[Nuisance]) -> None:
    """Of two modifiers with one name on one template, pyhf would keep the last in silence."""
    for process, region in itertools.product(processes, config.regions):
        acting = [n for n in nuisances if applies(n.samples, process) and applies(n.regions, region.name)]
        names = [nuisance.modifier_name or nuisance.name for nuisance in acting]
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise ConfigError(
                f"{config.source}: two systematics named '{name}' by ModifierName act on '{process}' in "
                f"'{region.name}'. Give them different Samples or Regions."
            )
