"""The analysis config: one validated document for every stage."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.cut_search_settings import CutVariable
from vhbb_decorr.config.defaults import DEFAULT_PROCESSOR, KEYS, MAPS, SECTIONS, Defaults, shipped_defaults
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.config.input_settings import InputSettings
from vhbb_decorr.config.naming_settings import ColumnSettings, Grouping, ProcessSettings
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.documents import MAX_CONFIG_BYTES, read_document
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError
from vhbb_decorr.foundation.loose_plugins import PluginName
from vhbb_decorr.foundation.settings import Settings, suggest, validate


class Config(Settings):
    """All settings of an analysis. Every key has a default."""

    format_version: Literal[1] = Field(1, description="Version of this file's format.")
    luminosity: float | dict[str, float] = Field(
        140.0,
        description="Integrated luminosity in fb⁻¹, or one for each of the datasets' years, as {YEAR: x}.",
    )
    signal: str | None = Field(
        None, description="The signal process. Default: the one marked `signal: true`, or named like one."
    )
    processor: PluginName = Field(
        DEFAULT_PROCESSOR,
        description="What selects events: vh0l, table for flat ntuples, a plugin, or your own FILE.py:Class.",
    )
    selection: dict[str, Any] = Field(default_factory=dict, description="The processor's objects and cuts.")
    input: InputSettings = Field(InputSettings(), description="How files are read.")
    systematics: tuple[Systematic, ...] = Field((), description="Systematic uncertainties.")
    columns: dict[str, ColumnSettings] = Field(
        default_factory=dict, description="How columns of the event table are written in figures, by name."
    )
    processes: dict[str, ProcessSettings] = Field(
        default_factory=dict, description="How processes are drawn, by name."
    )
    training: TrainingSettings = Field(TrainingSettings(), description="The classifier and its training.")
    categories: CategorySettings = Field(CategorySettings(), description="The score categories.")
    cut_search: dict[str, CutVariable] = Field(
        default_factory=dict, description="The columns that optimise-cuts may cut on, each with its range."
    )
    fit: FitSettings = Field(FitSettings(), description="The fits and their diagnostics.")
    cluster: ClusterSettings = Field(ClusterSettings(), description="Where the work runs.")
    simulation: SimulationSettings = Field(SimulationSettings(), description="How `simulate` makes events.")

    _defaults: Defaults = PrivateAttr(default_factory=dict)

    @property
    def processor_defaults(self) -> Defaults:
        """The processor's part of the config, which lies under the user's keys."""
        return self._defaults

    @property
    def mass(self) -> str | None:
        """The column that is binned and blinded: the first protected one.

        The processor's own stays while its regions are fitted, or while it is protected beside others.
        """
        usual = next(iter(self._defaults.get("training", {}).get("protect") or ()), None)
        protect = self.training.protect or ()
        binned, regions = (key in _set_keys(self.fit) for key in ("binning", "classifier"))
        return (
            usual
            if not protect or (usual and not binned and (usual in protect or not regions))
            else protect[0]
        )

    @property
    def grouping(self) -> Grouping:
        group = self.training.group
        return Grouping(group, self.columns.get(group or "", ColumnSettings()))

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        if state["__pydantic_private__"] is None:  # version 0.1 gave every processor the shipped defaults
            _lay_over(self, shipped_defaults())

    @model_validator(mode="after")
    def _with_shipped_defaults(self) -> Self:
        if self.processor == DEFAULT_PROCESSOR and not self._defaults:
            _lay_over(self, shipped_defaults())
        return self

    @field_validator("selection", "systematics", *MAPS, "cut_search", mode="before")
    @classmethod
    def _empty_section(cls, value: Any, info: Any) -> Any:
        return value if value is not None else () if info.field_name == "systematics" else {}

    @field_validator("luminosity", mode="before")
    @classmethod
    def _by_year(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return _luminosity(value)
        years = {str(year).strip(): _luminosity(amount, f" for {year}") for year, amount in value.items()}
        if not years or len(years) < len(value):
            raise ValueError("give each year once, as in {2017: 41.5, 2018: 59.8}")
        return years

    @field_validator("systematics")
    @classmethod
    def _distinct_names(cls, systematics: tuple[Systematic, ...]) -> tuple[Systematic, ...]:
        for name, count in Counter(systematic.name for systematic in systematics).items():
            if count > 1:
                raise ValueError(f"{count} systematics are named '{name}'. Give each its own name")
        return systematics


def _luminosity(value: Any, year: str = "") -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"must be a number, finite and in fb⁻¹, but{year} it is {value!r:.60}")
    if number <= 0:
        raise ValueError(f"input should be greater than 0, but{year} it is {value!r}")
    return number


_MAY_BE_NONE = ("group", "blind", "like", "baseline")

ConfigSource = Config | Mapping[str, Any] | Path | str | None


def load_config(source: ConfigSource = None) -> Config:
    """Read and validate an analysis config.

    Args:
        source: A YAML or JSON file, a mapping or a `Config`. Without one, all defaults hold.

    Returns:
        The config. Relative paths in a file start at its folder.

    Raises:
        ConfigError: If the file cannot be read, or a key or a value is wrong.
    """
    if isinstance(source, Config):
        return source
    if source is None or isinstance(source, Mapping):
        return validate(Config, source, "The config")
    if (content := read_document(source, MAX_CONFIG_BYTES)) is None:
        warnings.warn(
            f"{source}: is empty, so all defaults hold, such as the 0-lepton selection and a luminosity of "
            f"{Config.model_fields['luminosity'].default:g} fb⁻¹. Check that it was saved.",
            AnalysisWarning,
            stacklevel=2,
        )
    return validate(Config, content, str(source), Path(source).parent)


def with_defaults(config: Config, defaults: Defaults) -> Config:
    """`config` with a processor's defaults for all that the user has not set."""
    config = config.model_copy()
    _lay_over(config, defaults)
    return config


def _lay_over(config: Config, defaults: Defaults) -> None:
    """In place, and without marking any key as set: a stored config holds the user's keys alone."""
    source = f"The defaults of the processor '{config.processor}'"
    if unknown := defaults.keys() - KEYS:
        raise ConfigError(f"{source}: '{min(unknown)}' cannot have a default. {suggest(min(unknown), KEYS)}")
    under = validate(Config, {**defaults, "processor": ""}, source) if defaults else Config.model_construct()
    content = vars(config)
    for name in SECTIONS:
        section, base = getattr(config, name), getattr(under, name)
        chosen = {key: getattr(section, key) for key in _set_keys(section)}
        if {"lam", "target_flatness", "method"} & chosen.keys():  # a strength is meant for its own method
            chosen = {"lam": None, "target_flatness": None} | chosen
        content[name] = type(section).model_construct(set(section.model_fields_set), **(vars(base) | chosen))
    for name in MAPS:
        added = getattr(config, name) if name in config.model_fields_set else {}
        content[name] = getattr(under, name) | added
    if "cut_search" not in config.model_fields_set:
        content["cut_search"] = under.cut_search
    config._defaults = under.model_dump(mode="json", include=set(defaults), exclude_unset=True)

    usual = under.training
    other_mass = bool(usual.protect) and config.mass != (usual.protect or [None])[0]
    dropped = ["blind", "binning"] * other_mass
    dropped += ["classifier"] * (other_mass or config.training.group != usual.group)
    if usual.protect or usual.group:
        vars(config.fit).update({key: None for key in dropped if key not in _set_keys(config.fit)})


def _set_keys(section: Settings) -> set[str]:
    """The keys that the user chose. Null leaves the choice to the processor, where it cannot mean 'none'."""
    return {
        key for key in section.model_fields_set if getattr(section, key) is not None or key in _MAY_BE_NONE
    }


def given(config: Config) -> dict[str, Any]:
    """The keys that the user set, as plain data."""
    return config.model_dump(mode="json", exclude_unset=True, by_alias=True)


def with_options(config: Config, section: str, **options: Any) -> Config:
    """`config` with some keys of one section replaced. An option that is None was not given."""
    chosen = {key: value for key, value in options.items() if value is not None}
    if not chosen:
        return config
    old = getattr(config, section)
    kept = {key: getattr(old, key) for key in old.model_fields_set}
    config = config.model_copy(update={section: validate(type(old), kept | chosen, "Option")})
    return with_defaults(config, config.processor_defaults)


def with_cluster(config: Config, workers: int | None, scheduler: Any) -> Config:
    """`config` on the cluster that the options name. `scheduler` is an address, a dask client or a cluster."""
    if workers is None and scheduler is None:
        return config
    if workers is not None and scheduler is not None:
        raise ConfigError("--workers starts a local cluster and --scheduler joins yours. Give only one.")
    cleared = config.cluster.model_copy(update=dict.fromkeys(("workers", "scheduler", "htcondor", "slurm")))
    if not isinstance(scheduler, str | None):
        if {"scheduler_info", "scheduler_address"}.isdisjoint(dir(scheduler)):
            raise ConfigError(
                f"scheduler must be an address, a dask Client or a cluster, not {scheduler!r:.60}."
            )
        return config.model_copy(update={"cluster": cleared.borrowing(scheduler)})
    config = config.model_copy(update={"cluster": cleared})
    return with_options(config, "cluster", workers=workers, scheduler=scheduler)


def with_training(config: Config, **options: Any) -> Config:
    """`config` with some keys of `training` replaced. A strength meant for another method is dropped."""
    old, method = config.training, options.get("method")
    other_method = method is not None and "method" in old.model_fields_set and method != old.method
    if other_method or any(options.get(key) is not None for key in ("lam", "target_flatness")):
        cleared = old.model_copy(update={"lam": None, "target_flatness": None})
        config = config.model_copy(update={"training": cleared})
    return with_options(config, "training", **options)
