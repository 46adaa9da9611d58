"""What the stages of one command share: the folder, the config and the selected events."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from vhbb_decorr.config import Config, given
from vhbb_decorr.errors import ConfigError
from vhbb_decorr.events import EventTable
from vhbb_decorr.pipeline.rundir import RunDirectory, read_record
from vhbb_decorr.selection.fileset import Dataset, Fileset
from vhbb_decorr.settings import validate


@dataclass(frozen=True, eq=False)
class Run:
    """A run directory that holds a finished selection."""

    directory: RunDirectory
    config: Config

    @cached_property
    def record(self) -> dict[str, Any]:
        return read_record(self.directory.record)

    @cached_property
    def events(self) -> EventTable:
        from vhbb_decorr.selection.table import read_events

        return read_events(self.directory.root)

    @cached_property
    def signal(self) -> str:
        datasets = tuple(Dataset(files=(), **described) for described in self.record["datasets"])
        return Fileset(datasets, self.record["fileset"]).signal(self.config.signal)

    @property
    def selection_key(self) -> str:
        return self.record["key"]


def stage_config(directory: RunDirectory, override: Config | None) -> Config:
    """The config that the events were selected with, and over it the sections that `override` sets."""
    source = f"{directory.record} (the stored config)"
    stored = validate(Config, read_record(directory.record)["config"], source)
    if override is None:
        return stored
    merged = stored.model_copy(update={key: getattr(override, key) for key in given(override)})
    before, after = _selecting(stored), _selecting(merged)
    if changed := [key for key in before if before[key] != after[key]]:
        raise ConfigError(
            f"The config changes '{changed[0]}', and the events in {directory.root} were selected without that "
            "change. Run 'select' or 'run' with this config first."
        )
    return merged


def _selecting(config: Config) -> dict[str, Any]:
    """The settings that the event table depends on. How much of the fileset was read is not the config's."""
    return {
        "luminosity": config.luminosity,
        "processor": config.processor,
        "selection": config.selection,
        "input": config.input.model_dump(exclude={"chunksize", "max_files", "skip_bad_files"}),
        "systematics": [item for item in config.systematics if item.effect != "normalisation"],
    }
