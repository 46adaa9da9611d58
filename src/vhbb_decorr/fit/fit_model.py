"""The statistical model: a fit config's samples and parameters, matched to the events at hand."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Template, applies
from vhbb_decorr.config.systematics import NormalisationSystematic, Systematic
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest


@dataclass(frozen=True)
class Source:
    """Where a varied template comes from: a variation table (None is the nominal one) and its weight."""

    table: str | None = None
    weight_column: str = "weight"
    weight: str | None = None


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
        return not (self.config.blocks.norm_factors or any(f.name in self.fixed for f in self.norm_factors))

    def start(self, factor: NormFactor) -> float:
        """The factor's value in the Asimov data."""
        return self.fixed.get(factor.name, factor.nominal or 1.0)

    def factors_on(self, process: str, region: str) -> list[NormFactor]:
        """The factors that scale a process in a region."""
        return [f for f in self.norm_factors if applies(f.samples, process) and applies(f.regions, region)]


def build_model(config: FitConfig, processes: Sequence[str], declared: Sequence[Systematic] = ()) -> FitModel:
    """Fill in what the config leaves to the fileset, and check what it does not."""
    blocks = config.blocks
    _check_samples(config, processes)
    nuisances = list(blocks.systematics)
    sources = {
        nuisance.name: (_source(nuisance.up), None if nuisance.down.symmetrize else _source(nuisance.down))
        for nuisance in nuisances
        if nuisance.type == "NormPlusShape"
    }
    for systematic in declared:
        if systematic.name in _parameter_names([*blocks.norm_factors, *blocks.systematics]):
            raise ConfigError(
                f"{config.source}: '{systematic.name}' is also declared under systematics in the analysis "
                "config. Keep one of the two."
            )
        nuisances.append(_nuisance(systematic))
        if systematic.effect != "normalisation":
            up, *down = (_declared_source(systematic, direction) for direction in systematic.directions)
            sources[systematic.name] = (up, down[0] if down else None)

    _check_shared_parameters(config, processes, nuisances)
    factors = blocks.norm_factors or _free_factors(processes, blocks.general.poi, _parameter_names(nuisances))
    poi = _poi(config, factors, processes[0])
    for name in _parameter_names(nuisances) & _parameter_names(factors):
        raise ConfigError(f"{config.source}: '{name}' is both a NormFactor and a systematic. Rename one.")
    fixed = {entry.name: entry.value for entry in blocks.general.fixed}
    fixable = {factor.name for factor in factors if factor.name != poi}
    fixable |= {nuisance.name for nuisance in nuisances if nuisance.modifier_name in (None, nuisance.name)}
    for name in fixed.keys() - fixable:
        raise ConfigError(f"{config.source}: '{name}' cannot be Fixed. {suggest(name, fixable)}")
    return FitModel(config, tuple(processes), poi, tuple(factors), tuple(nuisances), sources, fixed)


def _parameter_names(blocks: Iterable[NormFactor | Nuisance]) -> set[str]:
    return {getattr(block, "modifier_name", None) or block.name for block in blocks}


def _check_samples(config: FitConfig, processes: Sequence[str]) -> None:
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
    for samples in (
        b.samples for part in (blocks.norm_factors, blocks.systematics, smoothings) for b in part
    ):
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


def _free_factors(processes: Sequence[str], poi: str | None, taken: set[str]) -> tuple[NormFactor, ...]:
    factors = []
    for process in processes:
        name = (poi or "mu") if process == processes[0] else f"norm_{process}"
        while name in taken and name != poi:
            name += "_free"
        taken = taken | {name}
        factors.append(NormFactor.of(name=name, samples=(process,)))
    return tuple(factors)


def _poi(config: FitConfig, factors: Sequence[NormFactor], signal: str) -> str:
    candidates = [factor.name for factor in factors if signal in (factor.samples or ())]
    poi = config.blocks.general.poi
    if poi is None and len(candidates) == 1:
        poi = candidates[0]
    if poi not in candidates:
        raise ConfigError(
            f"{config.source}: POI under General must name a NormFactor whose Samples hold the signal, "
            f"'{signal}'. {suggest(poi, candidates)}"
        )
    bounds = next(factor.bounds for factor in factors if factor.name == poi)
    if bounds and bounds[0] > 0:
        raise ConfigError(f"{config.source}: the Bounds of '{poi}' must include 0, the absence of signal.")
    return poi


def _source(template: Template) -> Source:
    return Source(None if template.tree == "nominal" else template.tree, weight=template.weight)


def _declared_source(systematic: Systematic, direction: str) -> Source:
    label = f"{systematic.name}_{direction}"
    return Source(label) if systematic.has_tables else Source(weight_column=f"weight_{label}")


def _nuisance(systematic: Systematic) -> Nuisance:
    kind, up, down = "NormPlusShape", Template(), Template()
    if isinstance(systematic, NormalisationSystematic):
        kind = "Normalization"
        up, down = (Template.of(normalization=change) for change in (systematic.up, systematic.down))
    return Nuisance.of(name=systematic.name, type=kind, up=up, down=down, samples=systematic.processes)
