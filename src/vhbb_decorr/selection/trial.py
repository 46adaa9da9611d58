"""The first few events of each process, selected ahead of the rest, to try the config on."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import pandas as pd
import pyarrow as pa
from coffea.processor.executor import WorkItem
from distributed import Client

from vhbb_decorr.cluster.tasks import run_tasks
from vhbb_decorr.selection.coffea.chunks import metadata_of
from vhbb_decorr.selection.coffea.processor import SelectingProcessor
from vhbb_decorr.selection.store import parts

_ENTRIES = 2000


def trial_events(
    processor: SelectingProcessor, items: Sequence[WorkItem], client: Client
) -> pd.DataFrame | None:
    """None if no file delivers them: the selection itself then says why."""
    firsts = {item.usermeta["process"]: item for item in reversed(items)}
    tried = run_tasks(
        client, partial(_head, processor), list(firsts.values()), lambda item: item.filename, bundle=8
    )
    tables = [table.to_pandas() for _, table in tried if table is not None]
    return pd.concat(tables, ignore_index=True) if tables else None


def _head(processor: SelectingProcessor, item: WorkItem) -> pa.Table | None:
    metadata = metadata_of(item) | {"entrystop": min(item.entrystop, item.entrystart + _ENTRIES)}
    with suppress(OSError):
        chunk = processor.select(metadata)
        processor._analysis(chunk)
        return parts.as_table(
            {key: metadata[key] for key in ("dataset", "process")}, chunk.columns, compact=False
        )
    return None
