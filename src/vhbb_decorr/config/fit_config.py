"""Fit configs: cabinetry YAML whose filters name columns of the event table."""

import copy
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.fit_schema import Document, Region
from vhbb_decorr.config.fit_settings import BUILT_IN, SHIPPED, FitSettings
from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.foundation.documents import read_document, write_text
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.foundation.settings import suggest, validate

SCORE_COLUMNS = frozenset({"score", "category", "fold"})


@dataclass(frozen=True)
class FitConfig:
    """A validated cabinetry config. Make one with `load_fit_config`."""

    document: dict[str, Any]
    source: str
    blocks: Document
    """`document` as records, without Samples and NormFactors where these follow the fileset."""
    grouping: Grouping
    """Each group has its own classifier, categories and inclusive shape."""
    mass: str | None
    """The column in which collision data are blinded."""
    protected: tuple[str, ...] = ()
    folds: bool = True
    """Whether events beyond a region's binning go into its end bins."""
    control: tuple[str, ...] = ()
    """The names of the control regions."""
    placeholders: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """By column, values that are known to stand for "not defined"."""
    titles: Mapping[str, str] = field(default_factory=dict)
    """By column, its label and unit for an axis."""
    left_out: tuple[Region, ...] = ()
    """Regions of the analysis that are not fitted here."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1 holds no more than the document."""
        older = "grouping" not in state
        vars(self).update(vars(_parse(state["document"], state["source"]) if older else FitConfig(**state)))

    @property
    def regions(self) -> tuple[Region, ...]:
        """Each has a `name`, a `filter`, a `variable` and a `binning`."""
        return self.blocks.regions

    @property
    def needs_score(self) -> bool:
        """Whether the regions need a classifier."""
        return bool(self._read & SCORE_COLUMNS)

    @property
    def columns(self) -> set[str]:
        """The columns of the event table that the regions, the samples and their overrides read."""
        return self._read - SCORE_COLUMNS

    @property
    def all_columns(self) -> set[str]:
        """Every column that a fit may read, those of the systematics' weights included."""
        weights = [side.weight for n in self.blocks.systematics for side in (n.up, n.down) if side.weight]
        return {*self._read, *SCORE_COLUMNS, *(name for text in weights for name in Expression(text).names)}

    @property
    def variable_columns(self) -> set[str]:
        """The columns that the regions are binned in."""
        return {name for region in self.regions for name in Expression(region.variable).names}

    @property
    def _read(self) -> set[str]:
        overrides = [side for nuisance in self.blocks.systematics for side in (nuisance.up, nuisance.down)]
        texts = [text for region in self.regions for text in (region.filter, region.variable)]
        texts += [text for side in overrides for text in (side.filter, side.variable)]
        texts += [text for sample in self.blocks.samples for text in (sample.weight, sample.filter)]
        return {name for text in texts if text for name in Expression(text).names}

    def keeps_shape(self, region: Region) -> bool:
        """Whether decorrelation promises anything here: no control region, and binned in what is protected."""
        read = Expression(region.variable).names
        return region.name not in self.control and bool(read) and read <= {self.mass, *self.protected}

    @property
    def apart(self) -> list[Region]:
        """Control regions that do not ask for the score. Their events are another sample, with its own shape."""
        return [
            region
            for region in (*self.regions, *self.left_out)
            if (region.name in self.control or (self.needs_score and not self.keeps_shape(region)))
            and region.filter
            and not Expression(region.filter).names & SCORE_COLUMNS
        ]

    def within(self, config: Config) -> "FitConfig":
        """The same regions, with the groups, the protected variables and the settings of this analysis."""
        protected = tuple(config.training.protect or ())
        titles = {
            name: (own.label or name) + (f" [{own.unit}]" if own.unit else "")
            for name, own in config.columns.items()
        }
        own = replace(self, grouping=config.grouping, mass=config.mass, protected=protected, titles=titles)
        return own.under(config.fit)

    def under(self, settings: FitSettings) -> "FitConfig":
        """The same regions, with the overflow and the control regions of `settings`."""
        return replace(self, folds=settings.overflow != "drop", control=settings.control_regions)

    def with_regions(self, regions: Iterable[Region]) -> "FitConfig":
        """The same model in other regions."""
        other = _parse({**self.document, "Regions": [region.plain() for region in regions]}, self.source)
        return replace(self, document=other.document, blocks=other.blocks)

    def save(self, path: Path | str) -> None:
        """Write the config as YAML that `load_fit_config` reads."""
        write_text(Path(path), to_yaml(self.document))


def load_fit_config(source: str | Path | Mapping[str, Any]) -> FitConfig:
    """Read and check a fit config, which is a cabinetry config over the columns of the event table.

    Args:
        source: The name of a built-in config, the path of a YAML file, or such a file's content.

    Returns:
        The config, for `fit_config=` of a processor.

    Raises:
        ConfigError: If there is no such config, or it holds what cannot be honoured.
    """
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
    return SHIPPED.joinpath(f"{name}.yml").read_text(encoding="utf-8")


@functools.cache
def shipped_blocks() -> Document:
    """The built-in classifier config, with the Samples and NormFactors that all built-in ones share."""
    return validate(Document, _built_in("classifier"), "The fit config classifier")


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
    usual = Config()
    return FitConfig(copy.deepcopy(document), source, blocks, usual.grouping, usual.mass)
