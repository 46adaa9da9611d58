"""An analysis's regions as categories that together hold all events of their group, in common mass bins."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.formulas import column, members
from vhbb_decorr.templates.region_spectra import Spectrum

Family = tuple[Region, ...]
"""The categories of one group, the lowest first."""


@dataclass(frozen=True)
class Partition:
    """`base` with its regions sorted into families."""

    base: FitConfig
    families: tuple[Family, ...]

    @property
    def config(self) -> FitConfig:
        """The same model in these regions. Its blocks may still name those that are left out."""
        regions = tuple(region for family in self.families for region in family)
        kept = {region.name for region in regions}
        return replace(
            self.base,
            blocks=self.base.blocks.model_copy(update={"regions": regions}),
            left_out=tuple(region for region in self.base.regions if region.name not in kept),
        )

    def split(self, each: Sequence[Any]) -> list[list[Any]]:
        """Something of each region of `config`, by family."""
        items = iter(each)
        return [[next(items) for _ in family] for family in self.families]


def partition(events: Events, config: FitConfig) -> Partition:
    """The regions in the mass, and for each group one more, `rest`, with the events that are in no region.

    Control regions, regions in other variables and empty ones are left out.
    """
    if any(sample.filter for sample in config.blocks.samples):  # it would put its events in every category
        return Partition(config, ())
    inside, ranks, unused = events.total(partial(_count, config))
    held = {name: frozenset(group for group, rows in own.items() if rows) for name, own in inside.items()}
    found: dict[frozenset[Any], list[Region]] = {}
    for region in _in_mass(config):
        if own := held[region.name]:
            joined = [key for key in found if key & own]
            found[own.union(*joined)] = [*(r for key in joined for r in found.pop(key)), region]

    def rank(region: Region) -> float:
        """By score, or for cuts by falling size."""
        scores, rows = ranks[region.name]
        return scores / rows if config.needs_score else -rows

    taken, families = set(inside), []
    for own in sorted(found, key=sorted):
        regions = sorted(found[own], key=rank)
        if any(unused[group] for group in own):
            others = [region for region in config.regions if own & held[region.name]]
            regions.insert(0, _rest(config, sorted(own), others, regions[0], taken))
            taken.add(regions[0].name)
        edges = tuple(sorted(set.intersection(*(set(region.binning) for region in regions))))
        if len(edges) > 1:
            families.append(rebinned(regions, edges))
    return Partition(config, tuple(families))


def rebinned(regions: Sequence[Region], edges: Sequence[float]) -> Family:
    return tuple(region.model_copy(update={"binning": tuple(edges)}) for region in regions)


def stacked(spectra: Sequence[Spectrum]) -> tuple[np.ndarray, np.ndarray]:
    """A family's values and variances, as (processes, categories, bins)."""
    values, variances = zip(*(spectrum.selected for spectrum in spectra), strict=True)
    return np.stack(values, axis=1), np.stack(variances, axis=1)


def _in_mass(config: FitConfig) -> list[Region]:
    regions = [
        r for r in config.regions if Expression(r.variable).names == {config.mass} and config.keeps_shape(r)
    ]
    commonest = Counter(region.variable for region in regions).most_common(1)
    return [region for region in regions if region.variable == commonest[0][0]]


def _count(config: FitConfig, table: pd.DataFrame) -> tuple[dict[Any, Any], ...]:
    """By region, each group's rows; by region, the sum of the scores and their number; and each group's rest."""
    inside = {region.name: members(table, region, config) for region in config.regions}
    groups = config.grouping.split(table, len(table))
    score = np.zeros(len(table))
    if config.needs_score:
        score = column(table, "score" if "score" in table else "category").astype(float)

    def by_group(rows: np.ndarray) -> dict[Any, int]:
        return {group: int(np.count_nonzero(member & rows)) for group, member in groups.items()}

    return (
        {name: by_group(rows) for name, rows in inside.items()},
        {name: (np.nansum(score[rows]), np.isfinite(score[rows]).sum()) for name, rows in inside.items()},
        by_group(~np.any(list(inside.values()), axis=0)),
    )


def _rest(
    config: FitConfig, groups: list[Any], others: list[Region], like: Region, taken: set[str]
) -> Region:
    own = [config.grouping.region(group, "rest") for group in groups]
    name = own[0]["name"] if len(own) == 1 else "rest"
    while name in taken:
        name += "_0"
    conditions = [f"({' | '.join(region['filter'] for region in own)})"] if own[0]["filter"] else []
    conditions += [f"~({region.filter})" for region in others]
    return like.model_copy(update={"name": name, "filter": " & ".join(conditions)})
