"""What the stages of one command share: the folder, the config and the selected events."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from vhbb_decorr.config.analysis_config import Config, given, with_options, with_training
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.dataset_systematics import DatasetSystematic
from vhbb_decorr.config.defaults import shipped_defaults
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import BUILT_IN, FitConfigSource
from vhbb_decorr.config.resolution import resolve_config
from vhbb_decorr.config.systematics import Systematic
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import ConfigError, StorageError
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.directory.changes import Origin
from vhbb_decorr.pipeline.directory.rundir import TABLE, RunDirectory, read_record
from vhbb_decorr.pipeline.stored_events import StoredEvents
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.selection.store.event_store import ENTRY, PART, first_events
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.regions import classifier_regions, regions_of

FLAG = "flag"


@dataclass(frozen=True)
class Command:
    """Where a command's config comes from. Its flags are in neither of these."""

    stored: Config
    written: Config
    """`stored`, with the sections of the config that the command was given."""
    sections: Collection[str] = ()
    origin: Origin = None
    """The file of that config."""
    is_whole: bool = False
    """Whether it is `select` or `run`, which replace the stored config."""

    def sets(self, section: str) -> bool:
        return self.is_whole or section in self.sections


@dataclass(frozen=True, eq=False)
class Run:
    """A run directory that holds a finished selection."""

    directory: RunDirectory
    config: Config
    store: StoredEvents
    command: Command
    options: Mapping[str, Any] = field(default_factory=dict)
    """The settings in `config` that options gave, such as `fit.closure`: each with FLAG, or its config's origin."""

    @classmethod
    def of(
        cls,
        directory: RunDirectory,
        config: Config,
        cluster: ClusterSettings | None = None,
        command: Command | None = None,
    ) -> "Run":
        """Without `cluster`, this process reads all events itself. With one, close the `store` at the end."""
        return cls(
            directory, config, StoredEvents(directory.root, cluster), command or Command(config, config)
        )

    def configured(self, config: Config) -> "Run":
        return replace(self, config=config)

    def with_flags(self, section: str, **flags: Any) -> "Run":
        """With these keys of one section of the config. A flag that is None was not given."""
        if section == "training":
            config = with_training(self.config, **flags)
        else:
            config = with_options(self.config, section, **flags)
        named = {f"{section}.{key}": FLAG for key, value in flags.items() if value is not None}
        return replace(self, config=config, options={**self.options, **named})

    @cached_property
    def as_written(self) -> "Run":
        """Without the command's flags."""
        return replace(self, config=self.command.written, options={})

    @cached_property
    def as_stored(self) -> "Run":
        """Without its flags and its own config."""
        return replace(self, config=self.command.stored, options={})

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The config as plain data, less what only the selection and the cluster read."""
        return self.config.model_dump(mode="json", exclude={"input", "selection", "cluster", "simulation"})

    @cached_property
    def record(self) -> dict[str, Any]:
        return read_run(self.directory)

    @property
    def events(self) -> Events:
        return self.store.events(self.signal, self.config.grouping)

    @property
    def sample(self) -> pd.DataFrame:
        """A bounded number of nominal events, whose weights stand for all."""
        return self.events.sample.drop(columns=[PART, ENTRY])

    @cached_property
    def signal(self) -> str:
        datasets = tuple(Dataset(files=(), **described) for described in self.record["datasets"])
        return Fileset(datasets, self.record["fileset"]).signal(self.config.signal)

    def for_model(self, model: Model) -> "Run":
        """The same run, with events grouped as this model groups them."""
        if model.group == self.config.training.group:
            return self
        return self.configured(with_options(self.config, "training", group=model.group or "none"))

    @property
    def systematics(self) -> tuple[Systematic, ...]:
        """Those of the config, and those that the fileset's variation datasets make."""
        source = f"{self.directory.record} (dataset_systematics)"
        stored = self.record.get("dataset_systematics", ())
        varied: list[Any] = [validate(DatasetSystematic, item, source) for item in stored]
        if clash := {item.name for item in varied} & {item.name for item in self.config.systematics}:
            raise ConfigError(f"systematics: '{min(clash)}' names a variation of the fileset too. Rename it.")
        return (*self.config.systematics, *varied)

    @property
    def luminosity(self) -> float | None:
        """In fb⁻¹, over all years. None where the weights are yields and nobody said for how much data."""
        stated = self.config.luminosity
        if applied := self.record.get("luminosity", stated):
            return applied
        if "luminosity" not in self.config.model_fields_set:
            return None
        return sum(stated.values()) if isinstance(stated, dict) else stated

    def regions(self, source: FitConfigSource) -> FitConfig:
        return regions_of(source, self.config, self._groups_on_demand())

    def classifier_regions(self) -> FitConfig:
        return classifier_regions(self.config, self._groups_on_demand())

    def baseline_regions(self) -> FitConfig | None:
        """Those of `fit.baseline`, also if it is a built-in one that is not to be fitted."""
        name, cuts = self.config.fit.baseline, self.config.fit.cuts
        return self.regions(cuts.get(name, name)) if name and (name in cuts or name in BUILT_IN) else None

    def _groups_on_demand(self) -> Iterator[Any]:
        # A fit config of the user's needs no events to be read.
        yield from self.store.census(self.config.grouping).groups

    @property
    def selection_key(self) -> str:
        return self.record["key"]

    @property
    def basis(self) -> str:
        """What a result that needs no model follows from."""
        return digest(self.selection_key, self.signal)


def stage_config(directory: RunDirectory, override: Config | None) -> Config:
    """The config that the events were selected with, and over it the sections that `override` sets."""
    source = f"{directory.record} (the stored config)"
    stored = validate(Config, read_run(directory)["config"], source)
    if override is None:
        return completed(directory, stored)
    merged = stored.model_copy(update={key: getattr(override, key) for key in given(override)})
    before, after = _selecting(stored), _selecting(merged)
    if changed := [key for key in before if before[key] != after[key]]:
        raise ConfigError(
            f"The config changes '{changed[0]}', and the events in {directory.root} were selected without that "
            "change. Run 'select' or 'run' with this config first."
        )
    return completed(directory, merged)


def completed(directory: RunDirectory, config: Config) -> Config:
    """`config` over the defaults of the processor that selected the events, which need not be at hand."""
    record = read_run(directory)
    return resolve_config(config, record["defaults"], record["columns"])


def _selecting(config: Config) -> dict[str, Any]:
    """The settings that the event table depends on. How much of the fileset was read is not the config's."""
    return {
        "luminosity": config.luminosity,
        "processor": config.processor,
        "selection": config.selection,
        "input": config.input.model_dump(exclude={"chunksize", "max_files", "skip_bad_files"}),
        "systematics": [item for item in config.systematics if item.effect != "normalisation"],
    }


def read_run(directory: RunDirectory) -> dict[str, Any]:
    """The content of run.json, in today's form. What an earlier release stored stays as it is."""
    if not directory.record.exists() and directory.holds_tables:  # decorrelate once stored no events
        lists = ("datasets", "notes", "skipped_files", "collision_datasets", "columns")
        about = {"kind": TABLE, "key": "", "fileset": "", "config": {"processor": "table"}, "defaults": {}}
        return {**{key: [] for key in lists}, **about, "luminosity": None}
    record = read_record(directory.record)
    if "defaults" not in record:  # from when every processor had the 0-lepton ones
        record |= {"defaults": shipped_defaults(), "columns": None}
        with suppress(StorageError):  # a report needs no events
            record["columns"] = list(first_events(directory.root, 1))
    return record
