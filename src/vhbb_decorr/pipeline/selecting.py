"""The selection, on a run directory."""

from collections.abc import Callable

from vhbb_decorr.cluster.settings import ClusterSettings
from vhbb_decorr.config import Config, given
from vhbb_decorr.documents import plain, write_json
from vhbb_decorr.errors import StorageError
from vhbb_decorr.pipeline.rundir import FORMAT_VERSION, RunDirectory, read_record, write_record
from vhbb_decorr.progress import announce
from vhbb_decorr.selection.fileset import Fileset
from vhbb_decorr.selection.fingerprint import fingerprint


def select(
    directory: RunDirectory,
    fileset: Fileset,
    config: Config,
    cluster: ClusterSettings,
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """Bring the event table up to date. `meanwhile` is called once the workers have been started."""
    key = fingerprint(fileset, config)
    datasets = [
        {name: getattr(dataset, name) for name in ("name", "process", "xsec", "is_mc", "signal")}
        for dataset in fileset.datasets
    ]
    inputs = plain({"key": key, "fileset": fileset.source, "datasets": datasets, "config": given(config)})
    record = read_record(directory.record)
    if record.get("key") == key and _is_whole(directory):
        announce("Selection: up to date")
        if record | inputs != record:
            write_json(directory.record, record | inputs)
        return

    from vhbb_decorr.cluster.session import connect
    from vhbb_decorr.selection.stage import select_events

    with directory.new_selection(key) as staging:
        with connect(cluster, directory.root) as client:
            meanwhile()
            found = select_events(fileset, config, staging.root, client)
        counts = {"cutflow": found.cutflow, "yields": found.yields, "format_version": FORMAT_VERSION}
        write_json(staging.cutflow, counts)
        remarks = {key: getattr(found, key) for key in ("notes", "skipped_files", "collision_datasets")}
        write_record(staging.record, **inputs, **remarks)


def _is_whole(directory: RunDirectory) -> bool:
    from vhbb_decorr.selection.table import check_events

    try:
        check_events(directory.root)
    except StorageError:
        return False
    return directory.cutflow.exists()
