"""A model's systematics: those of the fit config, and the declared ones that these leave."""

from collections.abc import Iterable, Sequence

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Template, applies
from vhbb_decorr.config.systematics import NormalisationSystematic, Systematic
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.histograms import Source
from vhbb_decorr.templates.samples import origins, samples_of, table_of


def gather_nuisances(
    config: FitConfig, processes: Sequence[str], declared: Sequence[Systematic], events: Events | None
) -> tuple[list[Nuisance], dict[str, tuple[Source, Source | None]]]:
    """Each as a cabinetry block, and the sources of those that change shapes."""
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
        if systematic.name in parameter_names([*blocks.norm_factors, *others]):
            raise ConfigError(
                f"{config.source}: '{systematic.name}' is also declared under systematics in the analysis "
                "config. Keep one of the two."
            )
        whole = _nuisance(systematic)
        if events and whole.samples:
            whole = whole.model_copy(update={"samples": samples_of(events, whole.samples)})
        for part in _remainder(whole, claims, config, processes):
            nuisances.append(part)
            if systematic.effect != "normalisation":
                up, *down = (_declared_source(systematic, direction) for direction in systematic.directions)
                sources[part.name] = (up, down[0] if down else None)
    return nuisances, sources


def parameter_names(blocks: Iterable[NormFactor | Nuisance]) -> set[str]:
    """The names in the likelihood, which blocks may share."""
    return {getattr(block, "modifier_name", None) or block.name for block in blocks}


def _source(nuisance: Nuisance, side: Template, config: FitConfig) -> Source:
    table = table_of(nuisance, side, config)
    return Source(table, weight=side.weight, filter=side.filter, variable=side.variable)


def _reads(block: Nuisance, systematic: Systematic, events: Events | None) -> bool:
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
