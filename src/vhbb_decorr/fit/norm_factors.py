"""The free factors of a model: those of the fit config, and those that follow the fileset."""

from collections.abc import Sequence

from vhbb_decorr.config.fit_config import FitConfig, shipped_blocks
from vhbb_decorr.config.fit_schema import NormFactor, applies
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest


def norm_factors(config: FitConfig, processes: Sequence[str], taken: set[str]) -> tuple[NormFactor, ...]:
    """One for each process unless the config has its own. `taken` are the names of the systematics."""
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
    own = [factor for factor in blocks.norm_factors if factor.name not in as_shipped]
    named = {process for factor in own for process in factor.samples or ()}
    followed = []
    for free in _free_factors(processes, None, taken | {f.name for f in own if f.name not in shipped}):
        if free.name in as_shipped:
            followed.append(as_shipped[free.name].model_copy(update={"samples": free.samples}))
        elif free.name not in shipped and named.isdisjoint(free.samples or ()):
            followed.append(free)
    return (*followed, *own)


def is_edited_copy(config: FitConfig) -> bool:
    """Whether most of the shipped NormFactors stand in the config, each on its shipped sample."""
    shipped = {(factor.name, factor.samples) for factor in shipped_blocks().norm_factors}
    return 2 * len(shipped & {(f.name, f.samples) for f in config.blocks.norm_factors}) > len(shipped)


def _free_factors(processes: Sequence[str], poi: str | None, taken: set[str]) -> tuple[NormFactor, ...]:
    names = [f"norm_{process}" for process in processes[1:]]
    factors = []
    for process, name in zip(processes, ["mu" if poi in (None, *names) else str(poi), *names], strict=True):
        while name in taken and name != poi:
            name += "_free"
        taken = taken | {name}
        factors.append(NormFactor.of(name=name, samples=(process,)))
    return tuple(factors)


def parameter_of_interest(config: FitConfig, factors: Sequence[NormFactor], processes: Sequence[str]) -> str:
    """The config's POI, which may be any factor, or else the signal's one factor."""
    poi, known = config.blocks.general.poi, [factor.name for factor in factors]
    on_signal = [factor.name for factor in factors if processes[0] in (factor.samples or ())]
    if poi is None and len(on_signal) == 1:
        poi = on_signal[0]
    if poi not in known:
        raise ConfigError(
            f"{config.source}: POI under General must name a NormFactor, usually the one whose Samples hold "
            f"the signal, '{processes[0]}'. {suggest(poi, known)}"
        )
    factor = factors[known.index(poi)]
    if not config.blocks.norm_factors and poi in on_signal and _names_another(poi, processes[0]):
        raise ConfigError(
            f"{config.source}: the POI '{poi}' is the factor of no selected background. "
            + suggest(poi, set(known) - {poi} | {"mu"})
        )
    if all(applies(factor.samples, process) for process in processes):
        raise ConfigError(
            f"{config.source}: the POI '{poi}' scales every sample, so at 0 nothing is left. Give it Samples."
        )
    if factor.bounds and factor.bounds[0] > 0:
        raise ConfigError(f"{config.source}: the Bounds of '{poi}' must include 0, the absence of signal.")
    return poi


def _names_another(poi: str, signal: str) -> bool:
    return poi.startswith("norm_") and poi not in (f"norm_{signal}", "norm_signal", "norm_sig")
