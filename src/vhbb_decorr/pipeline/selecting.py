"""The selection, on a run directory."""

from collections.abc import Callable

import pandas as pd

from vhbb_decorr.config.analysis_config import Config, given, with_defaults
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.resolution import resolve_config
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain, write_json
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.pipeline.directory import changes
from vhbb_decorr.pipeline.directory.rundir import FORMAT_VERSION, RunDirectory, read_record, write_record
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date
from vhbb_decorr.pipeline.run import completed
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.selection.fingerprint import fingerprint
from vhbb_decorr.selection.store.event_store import first_events, is_whole


def select(
    directory: RunDirectory,
    fileset: Fileset,
    config: Config,
    origins: dict[str, changes.Origin],
    cluster: ClusterSettings,
    vet: Callable[[Config, pd.DataFrame], object],
) -> None:
    """Bring the event table up to date.

    Before anything changes, `vet` gets the config with the processor's defaults, and a few selected events.
    """
    asked, record = fingerprint(fileset, config), read_record(directory.record)
    friends = changes.stamps(record.get("friend_files", ()))
    key = _with_friends(asked, friends)
    datasets = [
        {name: getattr(dataset, name) for name in ("name", "process", "xsec", "is_mc", "signal")}
        for dataset in fileset.datasets
    ]
    inputs = plain({"fileset": fileset.source, "datasets": datasets, "config": given(config)})
    inputs["origins"] = origins
    if is_up_to_date(
        directory.record, lambda: directory.cutflow.exists() and is_whole(directory.root), key=key
    ):
        vet(completed(directory, config), first_events(directory.root))
        announce("Selection: up to date")
        if record | inputs != record:
            write_json(directory.record, record | inputs)
        if not is_up_to_date(directory.inputs, key=key):
            write_record(directory.inputs, key=key, friends=friends, **changes.survey(fileset, config))
        return

    from vhbb_decorr.cluster.session import connect
    from vhbb_decorr.selection.selector import processor_class, select_events

    defaults = with_defaults(config, processor_class(config).defaults).processor_defaults

    def try_config(events: pd.DataFrame) -> None:
        vet(resolve_config(config, defaults, events.columns), events)

    read = changes.survey(fileset, config)
    with directory.new_selection(key) as staging:
        with connect(
            cluster, files=(file.path for dataset in fileset.datasets for file in dataset.files)
        ) as client:
            found = select_events(fileset, config, staging.root, client, try_config)
        friends = changes.stamps(found.friend_files)
        key = _with_friends(asked, friends)
        write_record(staging.inputs, key=key, friends=friends, **read)
        for sentence in found.applied:
            announce(sentence)
        counts = {"cutflow": found.cutflow, "yields": found.yields, "format_version": FORMAT_VERSION}
        write_json(staging.cutflow, counts)
        remarks = {
            key: getattr(found, key) for key in ("notes", "skipped_files", "collision_datasets", "applied")
        }
        write_record(
            staging.record,
            key=key,
            friend_files=list(friends),
            **inputs,
            **remarks,
            luminosity=found.luminosity,
            dataset_systematics=[systematic.model_dump() for systematic in found.systematics],
            defaults=defaults,
            columns=list(first_events(staging.root, 1)),
        )


def _with_friends(key: str, friends: dict[str, str | None]) -> str:
    """The files that trees name as their friends are known only once the trees have been opened."""
    return digest(key, friends) if friends else key
