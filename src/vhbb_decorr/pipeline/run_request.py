"""What `run` is asked for, checked as far as it can be before any file is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from vhbb_decorr.config.analysis_config import Config, with_defaults, with_options
from vhbb_decorr.config.background_settings import split_name
from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import INCLUSIVE
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.loose_plugins import parts_of, short_name
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import preflight, trained_models
from vhbb_decorr.pipeline.directory.rundir import check_name
from vhbb_decorr.selection.fileset.loading import Fileset


@dataclass(frozen=True)
class RunRequest:
    config: Config
    name: str
    signal: str
    saved: Model | None
    unblind: bool

    @classmethod
    def checked(
        cls,
        config: Config,
        files: Fileset,
        name: str | None,
        model: Path | str | None,
        unblind: bool,
        training: Mapping[str, Any],
    ) -> "RunRequest":
        """`training` are the settings that were given beside the config."""
        signal = files.signal(config.signal)
        preflight.check_background(config, {own.label for own in files.datasets}, signal, model is not None)
        for source in (config.fit.classifier, *config.fit.cuts.values()):
            if source not in (None, INCLUSIVE):
                load_fit_config(source)
        if model is None:
            trained_models.check_settings(config.training)
            trained_models.check_device(config.training)
        elif clash := [key for key, value in training.items() if value is not None]:
            raise ConfigError(
                f"--model applies a saved model, so there is no training to set '{clash[0]}' for."
            )
        saved = None if model is None else Model.load(model)
        name = model_name(config, name or (saved.info["method"] if saved else method_name(config.training)))
        if saved and "group" not in config.training.model_fields_set:
            config = with_options(config, "training", group=saved.group or "none")
        return cls(config, name, signal, saved, unblind)

    def vet(self, resolved: Config, events: pd.DataFrame) -> None:
        """The remaining checks, given the processor's defaults and a few selected events."""
        whole = with_defaults(self.config, resolved.processor_defaults)
        preflight.check_columns(whole, events)
        if self.saved:
            preflight.check_model(self.saved, whole, events)
        else:
            preflight.check_training(whole)
        preflight.check_fits(whole, events, self.signal, self.unblind)


def method_name(settings: TrainingSettings) -> str:
    return "+".join(map(short_name, parts_of(settings.method)))


def model_name(config: Config, name: str) -> str:
    if name in config.fit.cuts or name.startswith(optimised_name()):
        raise ConfigError(f"'{name}' names a cut-based analysis. Give the model another --name.")
    if split_name(name)[0] != name:
        raise ConfigError(f"'{name}' would name a fit with its background from data. Give another --name.")
    return check_name(name)
