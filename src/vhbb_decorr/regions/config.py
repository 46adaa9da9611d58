"""Fit configs: cabinetry YAML whose filters name columns of the event table."""

import copy
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from vhbb_decorr.documents import read_document, write_text
from vhbb_decorr.errors import ConfigError
from vhbb_decorr.expressions import Expression
from vhbb_decorr.regions.schema import Document, Region
from vhbb_decorr.settings import suggest, validate

BUILT_IN = ("cuts_atlas", "cuts_paper", "classifier")
GROUP = "n_jets"
"""The column whose values have their own classifier, categories and inclusive shape."""


@dataclass(frozen=True)
class FitConfig:
    """A validated cabinetry config. Make one with `load_fit_config`."""

    document: dict[str, Any]
    source: str
    blocks: Document
    """`document` as records, without Samples and NormFactors where these follow the fileset."""

    @property
    def regions(self) -> tuple[Region, ...]:
        """Each has a `name`, a `filter`, a `variable` and a `binning`."""
        return self.blocks.regions

    @property
    def needs_score(self) -> bool:
        """Whether the regions need a classifier."""
        texts = [text for region in self.regions for text in (region.filter, region.variable) if text]
        return any(Expression(text).names & {"score", "category"} for text in texts)

    def with_regions(self, regions: Iterable[Region]) -> "FitConfig":
        """The same model in other regions."""
        return _parse({**self.document, "Regions": [region.plain() for region in regions]}, self.source)

    def save(self, path: Path | str) -> None:
        """Write the config as YAML that `load_fit_config` reads."""
        write_text(Path(path), to_yaml(self.document))


def load_fit_config(source: str | Path | Mapping[str, Any]) -> FitConfig:
    """A built-in config (`cuts_atlas`, `cuts_paper`, `classifier`), a YAML file, or its content."""
    if isinstance(source, Mapping):
        return _parse(dict(source), "The fit config")
    if isinstance(source, str) and source in BUILT_IN:
        return _parse(_built_in(source), f"The fit config {source}")
    path = Path(source)
    if not path.exists():
        raise ConfigError(
            f"{path}: no such fit config. Give a file, or a built-in name. {suggest(path.name, BUILT_IN)}"
        )
    return _parse(read_document(path), str(path))


def built_in_text(name: str) -> str:
    """A built-in config with its comments, for a user to start from."""
    return resources.files("vhbb_decorr.fit_configs").joinpath(f"{name}.yml").read_text(encoding="utf-8")


def to_yaml(document: Mapping[str, Any]) -> str:
    """YAML in ASCII, which cabinetry reads alike under any locale."""
    return yaml.safe_dump(dict(document), sort_keys=False, default_flow_style=None, width=120)


@functools.cache
def _built_in(name: str) -> dict[str, Any]:
    return yaml.safe_load(built_in_text(name))


def _parse(document: Any, source: str) -> FitConfig:
    if not isinstance(document, dict):
        raise ConfigError(f"{source}: a fit config is a cabinetry YAML file with a list of Regions.")
    shipped = _built_in("classifier")
    own = {
        key: block
        for key, block in document.items()
        if key not in ("Samples", "NormFactors") or block != shipped[key]
    }
    blocks = validate(Document, own, source)

    regions = [region.name for region in blocks.regions]
    smoothings = [nuisance.smoothing for nuisance in blocks.systematics if nuisance.smoothing]
    parts = (blocks.samples, blocks.norm_factors, blocks.systematics, smoothings)
    for named in (block.regions for part in parts for block in part):
        for name in named or ():
            if name not in regions:
                raise ConfigError(f"{source}: there is no region '{name}'. {suggest(name, regions)}")
    return FitConfig(copy.deepcopy(document), source, blocks)
