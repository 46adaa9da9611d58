"""The folder that `decorrelate` writes: laid out like an analysis's, but never one of those."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd

from vhbb_decorr.foundation.atomic import atomic_directory, atomic_file, writing
from vhbb_decorr.foundation.documents import read_document, read_stored
from vhbb_decorr.foundation.errors import ConfigError, StorageError
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.rundir import FORMAT_VERSION, RunDirectory, read_record, write_record

_KIND = "table"


def require_ours(directory: RunDirectory) -> None:
    """Raise unless the folder is one that `decorrelate` wrote, or has nothing that it would overwrite."""
    if directory.holds_analysis:
        raise StorageError(f"{directory.root}: is the run directory of an analysis. Choose another folder.")
    kind = None
    with suppress(ConfigError):
        document = read_document(directory.results)
        kind = document.get("kind") if isinstance(document, dict) else None
    if kind == _KIND:
        read_stored(directory.results, FORMAT_VERSION)
    else:
        directory.require_vacant()


@contextmanager
def claimed(directory: RunDirectory) -> Iterator[None]:
    """Keep other commands out."""
    with directory.exclusive():
        require_ours(directory)
        yield


def store(
    directory: RunDirectory, name: str, entry: dict[str, Any], model: Model, scores: pd.DataFrame
) -> dict[str, Any]:
    """Add or replace one result, and return all that the folder holds."""
    analyses = read_record(directory.results).get("analyses", {})
    # From here on the folder is known as ours, even after a kill.
    write_record(directory.results, kind=_KIND, analyses=analyses)
    with atomic_directory(directory.model(name)) as folder, atomic_file(directory.scores(name)) as file:
        model.save(folder)
        scores.to_parquet(file, index=False)
        # The old figures go before the renames, so that they never stand beside the new scores.
        analyses.pop(name, None)
        write_record(directory.results, kind=_KIND, analyses=analyses)
        with writing(directory.report):
            directory.report.unlink(missing_ok=True)
    write_record(directory.results, kind=_KIND, analyses=analyses | {name: entry})
    return analyses | {name: entry}
