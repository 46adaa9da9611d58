"""The analysis config: one validated document for every stage."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from vhbb_decorr.cluster.settings import ClusterSettings
from vhbb_decorr.documents import read_document
from vhbb_decorr.errors import ConfigError
from vhbb_decorr.fit.settings import FitSettings
from vhbb_decorr.regions.settings import CategorySettings
from vhbb_decorr.selection.settings import InputSettings
from vhbb_decorr.settings import Settings, validate
from vhbb_decorr.simulation.settings import SimulationSettings
from vhbb_decorr.systematics import Systematic
from vhbb_decorr.training.settings import TrainingSettings


class Config(Settings):
    """All settings of an analysis. Every key has a default."""

    format_version: Literal[1] = Field(1, description="Version of this file's format.")
    luminosity: float = Field(140.0, gt=0, description="Integrated luminosity, in fb⁻¹.")
    signal: str | None = Field(
        None, description="The signal process. Default: the one marked `signal: true`, or named VH or signal."
    )
    processor: str = Field("vh0l", description="The processor that selects events.")
    selection: dict[str, Any] = Field(default_factory=dict, description="The processor's objects and cuts.")
    input: InputSettings = Field(InputSettings(), description="How files are read.")
    systematics: tuple[Systematic, ...] = Field((), description="Systematic uncertainties.")
    training: TrainingSettings = Field(TrainingSettings(), description="The classifier and its training.")
    categories: CategorySettings = Field(CategorySettings(), description="The score categories.")
    fit: FitSettings = Field(FitSettings(), description="The fits and their diagnostics.")
    cluster: ClusterSettings = Field(ClusterSettings(), description="Where the work runs.")
    simulation: SimulationSettings = Field(SimulationSettings(), description="How `simulate` makes events.")

    @field_validator("selection", "systematics", mode="before")
    @classmethod
    def _empty_section(cls, value: Any, info: Any) -> Any:
        return {"selection": {}, "systematics": ()}[info.field_name] if value is None else value

    @field_validator("systematics")
    @classmethod
    def _distinct_names(cls, systematics: tuple[Systematic, ...]) -> tuple[Systematic, ...]:
        for name, count in Counter(systematic.name for systematic in systematics).items():
            if count > 1:
                raise ValueError(f"{count} systematics are named '{name}'. Give each its own name")
        return systematics


ConfigSource = Config | Mapping[str, Any] | Path | str | None


def load_config(source: ConfigSource = None) -> Config:
    """The config in a YAML or JSON file, or in a mapping. Without a source, the defaults."""
    if isinstance(source, Config):
        return source
    if source is None or isinstance(source, Mapping):
        return validate(Config, source, "The config")
    return validate(Config, read_document(source), str(source), Path(source).parent)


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
    return config.model_copy(update={section: validate(type(old), kept | chosen, "Option")})


def with_cluster(config: Config, workers: int | None, scheduler: str | None) -> Config:
    """`config` on the cluster that the options name, in place of its own."""
    if workers is None and scheduler is None:
        return config
    if workers is not None and scheduler is not None:
        raise ConfigError("--workers starts a local cluster and --scheduler joins yours. Give only one.")
    cleared = config.cluster.model_copy(update=dict.fromkeys(("workers", "scheduler", "htcondor", "slurm")))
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
