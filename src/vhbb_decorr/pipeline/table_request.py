"""What `decorrelate` is asked to do, checked before the table is read."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import field_validator, model_validator

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import Settings, validate
from vhbb_decorr.methods.recipe import resolve

_FOLDS = 5
_FOR_A_GIVEN_SCORE = {"method", "options", "folds", "discrete", "working_point"}


class Roles(Settings):
    """The part that each named column plays."""

    label: str | None
    weight: str | None
    score: str | None
    protect: tuple[str, ...]
    features: tuple[str, ...]
    identity: tuple[str, ...]

    @field_validator("protect", "features", "identity", mode="before")
    @classmethod
    def _several(cls, names: Any) -> Any:
        return () if names is None else (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(self.identity) > 3:
            raise ValueError("--id takes at most three columns, such as run, luminosity block and event")
        if self.score and self.features:
            raise ValueError("with --score no network is trained, so leave out --features")
        used = {"a feature": self.features, "protected": self.protect, "the score": (self.score,)}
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
    def names(self) -> list[str]:
        named = (self.label, *self.protect, self.weight, self.score, *self.features, *self.identity)
        return [name for name in dict.fromkeys(named) if name is not None]


def training_settings(roles: Roles, training: Mapping[str, Any]) -> TrainingSettings:
    """The settings of a new model, so far without its inputs."""
    if roles.label is None or not roles.protect:
        raise ConfigError("Name the label with --label, and at least one protected column with --protect.")
    if "inputs" in training:
        raise ConfigError("A table's inputs are named by `features`.")
    if roles.score and (unused := sorted(training.keys() - _FOR_A_GIVEN_SCORE)):
        raise ConfigError(f"With --score no network is trained, so leave out '{unused[0]}'.")
    defaults = {"split": "folds", "folds": _FOLDS} | ({"method": "quantile"} if roles.score else {})
    settings = validate(TrainingSettings, {**defaults, **training, "protect": roles.protect}, "Option")
    if settings.split != "folds":
        raise ConfigError(f"The split '{settings.split}' leaves rows without a held-out score. Use 'folds'.")
    resolve(settings.method, settings.options)
    return settings


def require_only_applying(roles: Roles, training: Mapping[str, Any]) -> None:
    given = {
        "--protect": roles.protect,
        "--features": roles.features,
        "--score": roles.score,
        "--id": roles.identity,
    }
    if unused := [*(flag for flag, value in given.items() if value), *(f"'{key}'" for key in training)]:
        raise ConfigError(f"A saved model has its own columns and settings, so leave out {unused[0]}.")
    if roles.weight and not roles.label:
        raise ConfigError("Weights serve to judge a saved model, which also needs --label.")
