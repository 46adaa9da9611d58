"""The statistical model: a fit config's samples and parameters, matched to the events at hand."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Template, applies
from vhbb_decorr.config.systematics import NormalisationSystematic, Systematic
from vhbb_decorr.fit.norm_factors import norm_factors, parameter_of_interest
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import EventTable
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.templates.samples import origins, table_of


@dataclass(frozen=True)
class Source:
    """Where a varied template comes from: a variation table (None is the nominal one) and overrides."""

    table: str | None = None
    weight_column: str = "weight"
    weight: str | None = None
    filter: str | None = None
    variable: str | None = None

    @property
    def moves_events(self) -> bool:
        """Whether the bins hold other events than the nominal ones, which makes the difference noisy."""
        return bool(self.table or self.filter or self.variable)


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
    events: EventTable | None = None,
) -> FitModel:
    """Fill in what the config leaves to the fileset, and check what it does not.

    The arranged `events` tell which declared variations the config's paths lead to.
    """
    blocks = config.blocks
    nuisances = list(blocks.systematics)
    sources = {
        n.name: (_source(n, n.up, config), None if n.down.symmetrize else _source(n, n.down, config))
        for n in nuisances
        if n.type == "NormPlusShape"
    }
    for systematic in declared:
        claims = [block for block in blocks.systematics if _reads(block, systematic, events)]
        others = [block for block in blocks.systematics if block not in claims]
        if systematic.name in _parameter_names([*blocks.norm_factors, *others]):
            raise ConfigError(
                f"{config.source}: '{systematic.name}' is also declared under systematics in the analysis "
                "config. Keep one of the two."
            )
        for part in _remainder(_nuisance(systematic), claims, config, processes):
            nuisances.append(part)
            if systematic.effect != "normalisation":
                up, *down = (_declared_source(systematic, direction) for direction in systematic.directions)
                sources[part.name] = (up, down[0] if down else None)

    factors = norm_factors(config, processes, _parameter_names(nuisances))
    _check_samples(config, processes, factors)
    _check_shared_parameters(config, processes, nuisances)
    poi = parameter_of_interest(config, factors, processes)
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


def _source(nuisance: Nuisance, side: Template, config: FitConfig) -> Source:
    table = table_of(nuisance, side, config)
    return Source(table, weight=side.weight, filter=side.filter, variable=side.variable)


def _reads(block: Nuisance, systematic: Systematic, events: EventTable | None) -> bool:
    """Whether a block of the fit config is made from the variation that a declared systematic gives."""
    labels = {f"{systematic.name}_{direction}" for direction in systematic.directions}
    found = origins(events, block) if events else set()
    for side in (block.up, block.down):
        if systematic.has_tables and labels & {side.tree, *found}:
            return True
        if side.weight and Expression(side.weight).names & {f"weight_{label}" for label in labels}:
            return True
    return False


def _remainder(
    whole: Nuisance, claims: Sequence[Nuisance], config: FitConfig, processes: Sequence[str]
) -> list[Nuisance]:
    """The parts of a declared systematic that the fit config's own blocks leave to it."""
    if not claims:
        return [whole]
    by_regions: dict[tuple[str, ...], list[str]] = {}
    for process in (name for name in processes if applies(whole.samples, name)):
        acting = [claim for claim in claims if applies(claim.samples, process)]
        left = tuple(r.name for r in config.regions if not any(applies(c.regions, r.name) for c in acting))
        if left:
            by_regions.setdefault(left, []).append(process)
    # One block restates the systematic, so the parts stay one parameter. Several split it.
    shared = (claims[0].modifier_name or claims[0].name) if len(claims) == 1 else whole.name
    return [
        whole.model_copy(
            update={
                "name": f"{whole.name} (part {number})",
                "modifier_name": shared,
                "samples": tuple(samples),
                "regions": regions,
            }
        )
        for number, (regions, samples) in enumerate(by_regions.items(), 2)
    ]


def _declared_source(systematic: Systematic, direction: str) -> Source:
    label = f"{systematic.name}_{direction}"
    return Source(label) if systematic.has_tables else Source(weight_column=f"weight_{label}")


def _nuisance(systematic: Systematic) -> Nuisance:
    kind, up, down = "NormPlusShape", Template(), Template()
    if isinstance(systematic, NormalisationSystematic):
        kind = "Normalization"
        up, down = (Template.of(normalization=change) for change in (systematic.up, systematic.down))
    return Nuisance.of(name=systematic.name, type=kind, up=up, down=down, samples=systematic.processes)
