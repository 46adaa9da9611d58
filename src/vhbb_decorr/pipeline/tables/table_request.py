"""What `decorrelate` is asked to do, checked before the table is read."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import field_validator, model_validator

from vhbb_decorr.config.analysis_config import Config, given, with_options
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import BUILT_IN, INCLUSIVE
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import Settings, validate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.training.nuisance import simulation_labels

_OF_A_PROCESSOR = ("processor", "selection", "input", "systematics", "luminosity")
_FOR_A_GIVEN_SCORE = {"method", "options", "folds", "discrete", "working_point", "background_efficiency"}


class Roles(Settings):
    """The part that each named column plays."""

    label: str | None
    weight: str | None
    score: str | None
    protect: tuple[str, ...]
    features: tuple[str, ...]
    identity: tuple[str, ...]
    nuisance: tuple[str, ...] = ()

    @field_validator("protect", "features", "identity", "nuisance", mode="before")
    @classmethod
    def _several(cls, names: Any) -> Any:
        if isinstance(names, Iterable) and not isinstance(names, str):
            return tuple(dict.fromkeys(names))
        return () if names is None else (names,)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(self.identity) > 3:
            raise ValueError("--id takes at most three columns, such as run, luminosity block and event")
        if self.score and self.features:
            raise ValueError("with --score no network is trained, so leave out --features")
        used = {
            "a feature": self.features,
            "protected": self.protect,
            "the score": (self.score,),
            "a nuisance": self.nuisance,
        }
        for role, name in ("label", self.label), ("weight", self.weight):
            for use, names in used.items():
                if name is not None and name in names:
                    raise ValueError(f"'{name}' is the {role}, so it cannot be {use}")
        if self.label is not None and self.label == self.weight:
            raise ValueError(f"'{self.label}' cannot be both the label and the weight")
        if self.score in self.protect:
            raise ValueError(f"'{self.score}' cannot be made independent of itself")
        return self

    @property
    def unread(self) -> tuple[str, ...]:
        """The labels that only simulation has. The training reads them, and the model does not."""
        return (*self.nuisance, *simulation_labels(self.protect, self.features))

    @property
    def names(self) -> list[str]:
        named = (self.label, *self.protect, self.weight, self.score, *self.features, *self.identity)
        return [name for name in dict.fromkeys(named) if name is not None and name not in self.unread]


def training_settings(roles: Roles, training: Mapping[str, Any], is_labelled: bool) -> TrainingSettings:
    """The settings of a new model, so far without its inputs."""
    if not (is_labelled or roles.score):
        raise ConfigError(
            "Name the label with --label, or give the signal's table first and the others after --background. "
            "One tree of a file is written file.root:tree."
        )
    if not roles.protect:
        raise ConfigError("Name at least one protected column with --protect.")
    if "inputs" in training:
        raise ConfigError("A table's inputs are named by `features`.")
    for name in (name for name in roles.nuisance if name in roles.features):
        raise ConfigError(f"The model never reads the nuisance '{name}', so it cannot be a feature.")
    if roles.score and (unused := sorted(training.keys() - _FOR_A_GIVEN_SCORE)):
        raise ConfigError(f"With --score no network is trained, so leave out '{unused[0]}'.")
    defaults = {"split": "folds", "tuned": True} | ({"method": "quantile"} if roles.score else {})
    settings = validate(TrainingSettings, {**defaults, **training, "protect": roles.protect}, "Option")
    if settings.split != "folds":
        raise ConfigError(f"The split '{settings.split}' leaves rows without a held-out score. Use 'folds'.")
    if settings.group:
        raise ConfigError(
            "decorrelate trains one model for all rows. For training.group, use 'run' with 'processor: table'."
        )
    resolve(settings.method, settings.options)
    return settings


def require_only_applying(roles: Roles, training: Mapping[str, Any], is_labelled: bool) -> None:
    given = {
        "--protect": roles.protect,
        "--features": roles.features,
        "--score": roles.score,
        "--id": roles.identity,
    }
    if unused := [*(flag for flag, value in given.items() if value), *(f"'{key}'" for key in training)]:
        raise ConfigError(f"A saved model has its own columns and settings, so leave out {unused[0]}.")
    if roles.weight and not is_labelled:
        raise ConfigError("Weights serve to judge a saved model, which also needs --label or --background.")


def training_section(config: Config, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The config's `training`, under the options that were `chosen`."""
    section = config.training.model_dump(exclude_unset=True)
    section["features"] = section.pop("inputs", None)
    if chosen.keys() & {"lam", "target_flatness"}:
        section |= {"lam": None, "target_flatness": None}
    return {key: value for key, value in (section | dict(chosen)).items() if value is not None}


def stored_config(config: Config, categories: int | None, **fit: Any) -> Config:
    """What the run directory keeps of a config: the sections for later stages, with these options."""
    kept = {
        key: value
        for key, value in given(config).items()
        if key not in (*_OF_A_PROCESSOR, "training", "signal")
    }
    kept["systematics"] = [item for item in config.systematics if item.effect == "normalisation"]
    stored = validate(Config, kept | {"processor": "table"}, "The config")
    return with_options(with_options(stored, "categories", count=categories), "fit", **fit)


def unused_settings(config: Config) -> list[str]:
    """A warning for what only a processor can do."""
    changed = config.model_dump(exclude_defaults=True, exclude_unset=True)
    unused = [f"'{key}'" for key in ("selection", "input") if changed.get(key)]
    unused += [
        f"the systematic '{item.name}'" for item in config.systematics if item.effect != "normalisation"
    ]
    cure = "decorrelate takes the rows as they are; 'run' with 'processor: table' applies these."
    return [f"Not applied from the config: {', '.join(unused)}. {cure}"] if unused else []


def asks_for_fit(config: Config, by_option: bool, is_labelled: bool, has_folder: bool) -> bool:
    """Whether to fit. What a fit lacks is an error.

    A config that only repeats an analysis's built-in regions is given for its `training`.
    """
    has_regions = bool(config.fit.binning or config.fit.classifier)
    if not (by_option or config.fit.binning or config.fit.classifier not in (None, *BUILT_IN)):
        return False
    if not has_regions:
        raise ConfigError(
            "A fit needs bins in the first protected column. Give their edges, as in --binning 50 100 150 200, or "
            "equal bins, as in --binning 15:50:200, or fit.binning in the config."
        )
    if not is_labelled:
        raise ConfigError("A fit needs signal and background. Give --label or --background.")
    if not has_folder:
        raise ConfigError("A fit is written to a run directory. Give `out`.")
    return True


def columns_named(config: Config) -> list[str]:
    """The columns that the config's fits and its search for cuts read."""
    sources = [
        source
        for source in (config.fit.classifier, *config.fit.cuts.values())
        if source not in (None, INCLUSIVE)
    ]
    return [
        *config.cut_search,
        *(name for source in sources for name in sorted(load_fit_config(source or "").columns)),
    ]
