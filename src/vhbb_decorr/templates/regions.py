"""Regions that need no fit config: one for each group, or for each of its score categories."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.fit_config import FitConfig, load_fit_config
from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.config.fit_settings import BUILT_IN, INCLUSIVE, FitConfigSource
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.model.categories import Categories


def regions_of(source: FitConfigSource, config: Config, groups: Iterable[Any]) -> FitConfig:
    """The fit config that a source stands for in this analysis, whose events are in `groups`."""
    if source == INCLUSIVE:
        return _generated(config, [config.grouping.region(group, INCLUSIVE) for group in groups])
    found = load_fit_config(source).within(config)
    if not (config.fit.binning and isinstance(source, str) and source in BUILT_IN):
        return found
    rebinned = {"binning": config.fit.binning}
    return found.with_regions(
        r.model_copy(update=rebinned) if r.variable == config.mass else r for r in found.regions
    )


def classifier_regions(config: Config, groups: Iterable[Any]) -> FitConfig:
    """The regions of loose and tight, which `category_config` turns into those of any categories."""
    if config.fit.classifier is not None:
        return regions_of(config.fit.classifier, config, groups)
    labels = {1: "loose", 2: "tight"}
    named = [config.grouping.region(g, labels[c], f"(category == {c})") for g in groups for c in labels]
    return _generated(config, named)


def _generated(config: Config, regions: Sequence[dict[str, Any]]) -> FitConfig:
    if config.mass is None:
        raise ConfigError("Nothing says what to fit. Name the mass under training.protect in the config.")
    binning = config.fit.binning or _processor_binning(config)
    if binning is None:
        raise ConfigError(
            f"Nothing says how to bin '{config.mass}'. Give its edges as fit.binning in the config, or a "
            "cabinetry config as fit.classifier."
        )
    blocks = [Region.of(**region, variable=config.mass, binning=binning).plain() for region in regions]
    return load_fit_config({"Regions": blocks}).within(config)


def _processor_binning(config: Config) -> tuple[float, ...] | None:
    """That of a fit config in the same variable, if the analysis has one."""
    for source in (config.fit.classifier, *config.fit.cuts.values()):
        for region in load_fit_config(source).regions if source not in (None, INCLUSIVE) else ():
            if region.variable == config.mass and region.name not in config.fit.control_regions:
                return region.binning
    return None


def category_config(categories: Categories, base: FitConfig) -> FitConfig:
    """`base` with a region for each optimised category, named like `cat4`; or as it is if there are none."""
    if categories.count is None:
        return base
    column = base.grouping.column
    usual = (rf"{re.escape(column)}==[^&|]+&" if column else "") + r"category==\d+"
    filters = [re.sub(r"[ ()]", "", region.filter or "") for region in base.regions]
    if not all(re.fullmatch(usual, text) for text in filters):
        # Filters of the user's own must not be replaced, so they have to be meant for these categories.
        if categories.count == 2 or any(re.search(rf"category[=>]={categories.count}\b", t) for t in filters):
            return base
        raise ConfigError(
            f"{base.source}: its own Filters do not name category {categories.count}, the highest. "
            f"Give it regions for categories 1 to {categories.count}, or use the built-in config."
        )
    regions = [
        region_like(base, group, f"cat{category}", f"(category == {category})")
        for group in sorted(categories.thresholds)
        for category in range(1, categories.count + 1)
    ]
    return base.with_regions(regions)


def region_like(base: FitConfig, group: Any, label: str, condition: str) -> Region:
    """A region of one group, binned like the one of `base` with its name, or else with its group."""
    named = base.grouping.region(group, label, condition)
    start, cut = base.grouping.region(group, "").values()

    def likeness(region: Region) -> tuple[bool, ...]:
        in_group = bool(cut) and cut.strip("()").replace(" ", "") in (region.filter or "").replace(" ", "")
        return (
            region.name not in base.control,
            region.name == named["name"],
            region.name.startswith(start) or in_group,
            region.variable == base.mass,
        )

    return max(base.regions, key=likeness).model_copy(update=named)
