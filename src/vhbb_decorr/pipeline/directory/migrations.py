"""What an earlier release stored, in today's form. The files themselves stay as they are."""

from contextlib import suppress
from typing import Any

from vhbb_decorr.config.defaults import shipped_defaults
from vhbb_decorr.foundation.errors import StorageError
from vhbb_decorr.pipeline.directory.rundir import TABLE, RunDirectory, read_record
from vhbb_decorr.selection.store.event_store import first_events


def read_run(directory: RunDirectory) -> dict[str, Any]:
    """The content of run.json. Without `defaults`, it is from when every processor had the 0-lepton ones."""
    if not directory.record.exists() and directory.holds_tables:  # decorrelate once stored no events
        empty: dict[str, Any] = {
            "datasets": [],
            "notes": [],
            "skipped_files": [],
            "collision_datasets": [],
            "columns": [],
        }
        return empty | {
            "kind": TABLE,
            "key": "",
            "fileset": "",
            "config": {"processor": "table"},
            "defaults": {},
            "luminosity": None,
        }
    record = read_record(directory.record)
    if "defaults" not in record:
        record |= {"defaults": shipped_defaults(), "columns": None}
        with suppress(StorageError):  # a report needs no events
            record["columns"] = list(first_events(directory.root, 1))
    return record
