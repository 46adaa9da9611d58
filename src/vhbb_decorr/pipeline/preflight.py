"""Refusing a request that cannot work: before any file is read, or else from a few selected events."""

import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.config.analysis_config import Config, with_defaults, with_options
from vhbb_decorr.config.background_settings import SIMULATION, split_name
from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.config.fit_config import FitConfig, load_fit_config
from vhbb_decorr.config.fit_settings import BUILT_IN, INCLUSIVE
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.loose_plugins import parts_of, short_name
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.methods.protocol import Variable
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.ranges import check_ranges
from vhbb_decorr.pipeline import trained_models
from vhbb_decorr.pipeline.directory.rundir import check_name
from vhbb_decorr.pipeline.fitting import SMOOTH
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.templates.regions import category_config, classifier_regions, regions_of

_ENOUGH = 30  # events from which the place of their mass is known
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class RunRequest:
    config: Config
    name: str
    signal: str
    saved: Model | None
    unblind: bool
    trains: bool
    """Without a saved model or a simulated background, only a smooth spectrum can be fitted."""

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
        processes = {dataset.label for dataset in files.datasets}
        check_background(config, processes, signal, model is not None)
        trains = model is None and not (config.fit.background == SMOOTH and processes <= {signal, DATA})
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
        return cls(config, name, signal, saved, unblind, trains)

    def vet(self, resolved: Config, events: pd.DataFrame) -> None:
        """The remaining checks, given the processor's defaults and a few selected events."""
        whole = with_defaults(self.config, resolved.processor_defaults)
        check_columns(whole, events)
        if self.saved:
            check_model(self.saved, whole, events)
        elif self.trains:
            check_training(whole)
        check_fits(whole, events, self.signal, self.unblind, classifier=bool(self.saved or self.trains))


def method_name(settings: TrainingSettings) -> str:
    return "+".join(map(short_name, parts_of(settings.method)))


def model_name(config: Config, name: str) -> str:
    if name in config.fit.cuts or name.startswith(optimised_name()):
        raise ConfigError(f"'{name}' names a cut-based analysis. Give the model another --name.")
    if split_name(name)[0] != name:
        raise ConfigError(f"'{name}' would name a fit with its background from data. Give another --name.")
    return check_name(name)


def check_columns(config: Config, events: pd.DataFrame) -> None:
    """Every column that the config names exists."""
    training = config.training
    for key, names in {
        "training.inputs": training.inputs or (),
        "training.further_inputs": training.further_inputs,
        "training.protect": training.protect or (),
        "training.group": [training.group] if training.group else [],
        "training.nuisance": training.nuisance,
        "cut_search": config.cut_search,
    }.items():
        _require(key, names, events, numbers=key not in ("training.group", "training.nuisance"))
    config.grouping.split(events, len(events))


def check_training(config: Config) -> None:
    training = config.training
    if stray := [
        name for name in training.discrete if name not in (*(training.protect or ()), *training.nuisance)
    ]:
        raise ConfigError(f"training.discrete: '{stray[0]}' is not protected. Add it to training.protect.")
    recipe = resolve(training.method, training.options)
    if not training.protect and (recipe.penalty or recipe.giving("transform")):
        raise ConfigError(
            f"The method '{recipe.name}' needs a protected variable. Name the mass under training.protect."
        )
    recipe.require(
        [Variable(name, (0.0, 1.0) * (name in training.discrete)) for name in training.protect or ()]
    )


def check_model(model: Model, config: Config, events: pd.DataFrame) -> None:
    """A model from elsewhere can score these events."""
    _require("The saved model", model.columns, events, numbers=False)
    for doubt in check_ranges(model.ranges, events):
        warnings.warn(doubt, AnalysisWarning, stacklevel=2)
    if model.group != config.training.group:
        raise ConfigError(
            f"The saved model was trained with training.group: {model.group or 'null'}. Set that in the config."
        )


def check_background(config: Config, processes: Collection[str], signal: str, has_model: bool) -> None:
    """The fileset's processes allow the fit's background."""
    fit, backgrounds = config.fit, set(processes) - {signal, DATA}
    for name in set(fit.keep_templates) - backgrounds:
        raise ConfigError(f"fit.keep_templates: '{name}' is no background. {suggest(name, backgrounds)}")
    if fit.background != SIMULATION:
        backgrounds -= set(fit.keep_templates)
    is_enough = fit.background == SMOOTH or (fit.background == "data" and has_model)
    if not backgrounds and DATA in processes and not is_enough:
        raise ConfigError(
            "The fileset has no simulated background to train on or to fit. Add one, or take the background "
            "from the collision data: --background smooth, or with a saved model, --model PATH --background data."
        )


def check_fits(
    config: Config, events: pd.DataFrame, signal: str, unblind: bool, classifier: bool = True
) -> None:
    """The regions exist, read columns that exist, and are in the units of the events."""
    fit, groups = config.fit, list(config.grouping.split(events, len(events))) or [None]
    analyses = [regions_of(source, config, groups) for source in fit.cuts.values()]
    if fit.baseline and fit.baseline not in (*fit.cuts, *BUILT_IN):
        raise ConfigError(
            f"fit.baseline: '{fit.baseline}' is not in fit.cuts. {suggest(fit.baseline, fit.cuts)}"
        )
    if classifier:
        unset = Categories(dict.fromkeys(groups, ()), config.categories.count)
        analyses.append(category_config(unset, classifier_regions(config, groups)))
    for analysis in analyses:
        _require(analysis.source, sorted(analysis.columns), events, numbers=False)
    regions = {region.name: region for analysis in analyses for region in analysis.regions}
    for name in fit.control_regions:
        if name not in regions and not re.search(r"cat\d+$", name):
            message = f"fit.control_regions: no analysis has a region '{name}'. {suggest(name, regions)}"
            warnings.warn(message, AnalysisWarning, stacklevel=2)
    if fit.background != SIMULATION and fit.binning:
        fit.require_bins(len(fit.binning) - 1, "fit.binning")
    mass = (
        events.loc[events["process"] == signal, config.mass].dropna().to_numpy()
        if config.mass
        else np.empty(0)
    )
    if len(mass) >= _ENOUGH and (events["process"] != signal).any():
        blinding = fit.blind if not unblind and (events["process"] == DATA).any() else None
        for key, low, high in _ranges(analyses, blinding):
            if (share := ((mass >= low) & (mass <= high)).mean()) < _LEAST_SHARE:
                raise ConfigError(
                    f"{key} runs from {low:g} to {high:g} and holds {'almost ' * bool(share)}none of the signal, "
                    f"whose '{config.mass}' is about {np.median(mass):.4g}. Give it in the units of the files."
                )
    if (
        fit.binning
        and len(fit.binning) == 3
        and float(fit.binning[0]).is_integer()
        and 0 < fit.binning[0] <= 200
    ):
        warnings.warn(
            f"fit.binning is read as three edges, so as two bins. For {fit.binning[0]:g} equal bins, write "
            f"{{bins: {fit.binning[0]:g}, range: [{fit.binning[1]:g}, {fit.binning[2]:g}]}}.",
            AnalysisWarning,
            stacklevel=2,
        )


def _ranges(
    analyses: list[FitConfig], window: tuple[float, float] | None
) -> Iterator[tuple[str, float, float]]:
    for analysis in analyses:
        if edges := [edge for r in analysis.regions if r.variable == analysis.mass for edge in r.binning]:
            yield "The binning of the fit", min(edges), max(edges)
    if window:
        yield "The window fit.blind", *window


def _require(where: str, names: Iterable[str], events: pd.DataFrame, numbers: bool) -> None:
    for name in names:
        if name not in events:
            raise ConfigError(
                f"{where}: the events have no column '{name}'. {suggest(name, events.columns):.600}"
            )
        if numbers and not pd.api.types.is_numeric_dtype(events[name]):
            raise ConfigError(f"{where}: the column '{name}' holds text, where numbers are needed.")
