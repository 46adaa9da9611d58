"""A run directory's events, read in memory that does not grow with them."""

import math
import shutil
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.foundation.markers import Marker, marked
from vhbb_decorr.foundation.progress import announce, progress
from vhbb_decorr.selection.store.bounded_sample import Census
from vhbb_decorr.selection.store.event_store import Parts, joined
from vhbb_decorr.templates.event_stream import Events, Reader

if TYPE_CHECKING:
    from distributed import Client

SIMULATED, COLLISIONS = 150_000, 100_000
"""The events that the command holds, at most. If there are more, it holds a sample and workers read all."""
PIECE = 100_000
"""Parts of one dataset are read together until they have so many rows."""
WINDOW = 50_000
_OUTLINE = 200


class StoredEvents:
    """With `cluster`, that is started or joined once there is work for it, and held until `close`."""

    def __init__(self, root: Path, cluster: ClusterSettings | None = None) -> None:
        self._root, self._cluster = root.absolute(), cluster
        self._held = ExitStack()
        self._census: dict[str | None, Census] = {}
        self._samples: dict[tuple[str, str | None], tuple[pd.DataFrame, bool]] = {}
        self._scratch = self._root / f".unfinished-{uuid.uuid4().hex}"
        self._told = False

    def close(self) -> None:
        self._held.close()
        vars(self).pop("_workers", None)

    @cached_property
    def parts(self) -> Parts:
        return Parts.of(self._root)

    def census(self, grouping: Grouping) -> Census:
        if grouping.column not in self._census:
            self._census[grouping.column] = Census.of(self.parts, grouping)
        return self._census[grouping.column]

    def simulation(
        self, signal: str, grouping: Grouping, most: int | None, columns: Collection[str]
    ) -> pd.DataFrame:
        """These columns of about `most` simulated events, or of all."""
        census = self.census(grouping)
        return census.draw(self.parts, census.of_simulation(signal, most or math.inf), columns)

    def events(self, signal: str, grouping: Grouping, columns: Collection[str] | None = None) -> Events:
        """Nominal rows have the columns PART and ENTRY too. Those of variations may have only `columns`."""
        census, parts = self.census(grouping), self.parts
        if (key := (signal, grouping.column)) not in self._samples:
            shares = {**census.of_simulation(signal, SIMULATED), **census.of_data(COLLISIONS)}
            self._samples[key] = census.draw(parts, shares), all(share == 1 for share in shares.values())
        sample, is_whole = self._samples[key]
        if is_whole:
            return Events(lambda table: parts.read(table) if table else sample, parts.variations)
        needed = columns and {*columns, "dataset", "process", "weight", *IDENTITY, grouping.column or ""}
        spread = partial(self._spread, _pieces(parts, census), sample[:0].copy(), needed)
        return Events(
            lambda table: parts.first(table, _OUTLINE) if table else sample,
            parts.variations,
            spread,
            scratch=self._scratch,
        )

    @cached_property
    def _workers(self) -> tuple["Client", Marker]:
        from vhbb_decorr.cluster.session import connect

        assert self._cluster is not None
        # Registered first, so that it runs after the workers have stopped.
        self._held.callback(shutil.rmtree, self._scratch, ignore_errors=True)
        marker = self._held.enter_context(marked(self._scratch))
        return self._held.enter_context(connect(self._cluster)), marker

    def _spread(
        self,
        pieces: list[list[str]],
        empty: pd.DataFrame,
        columns: Collection[str] | None,
        function: Callable[[Reader], Any],
    ) -> Iterator[Any]:
        work = partial(_of_parts, function, empty, columns)
        with progress("Reading events", len(pieces)) as advance:
            for results in self._results(work, [self.parts.only(names) for names in pieces]):
                advance(1)
                yield from results

    def _results(self, work: Callable[[Parts], list[Any]], pieces: list[Parts]) -> Iterator[list[Any]]:
        if self._cluster is None:
            yield from map(work, pieces)
            return
        from vhbb_decorr.cluster.tasks import run_tasks

        client, marker = self._workers
        for piece, results in run_tasks(client, partial(_if_seen, marker, work), pieces, _describe):
            if not results and not self._told:
                self._told = True
                announce(f"Some workers do not see {self._root}, so this command reads their share itself.")
            yield results or work(piece)


def _pieces(parts: Parts, census: Census) -> list[list[str]]:
    pieces: list[list[str]] = []
    last, size = None, 0
    for name, (dataset, rows) in sorted(census.parts.items(), key=lambda item: item[1][0]):
        if dataset != last or size + rows > PIECE:
            pieces.append([])
            last, size = dataset, 0
        pieces[-1].append(name)
        size += rows
    # Those of a dataset that is a variation have no nominal part.
    others = {name for table in parts.variations for name in parts.names(table) if name not in census.parts}
    return pieces + [[name] for name in sorted(others)]


def _of_parts(
    function: Callable[[Reader], Any], empty: pd.DataFrame, columns: Collection[str] | None, parts: Parts
) -> list[Any]:
    """The function's results for one window of rows after another, since a single part may be large."""
    tables: dict[str | None, pa.Table] = {}

    def read(start: int, table: str | None) -> pd.DataFrame:
        if not parts.names(table):
            return empty
        if table not in tables:
            tables[table] = joined(parts.each(table, columns) if table else parts.each(located=True))
        return tables[table][start : start + WINDOW].to_pandas(use_threads=False)

    results = [function(partial(read, 0))]
    longest = max(map(len, tables.values()), default=0)
    results += [function(partial(read, start)) for start in range(WINDOW, longest, WINDOW)]
    tables.clear()
    pa.default_memory_pool().release_unused()
    return results


def _if_seen(marker: Marker, work: Callable[[Parts], list[Any]], parts: Parts) -> list[Any]:
    return work(parts) if marker.is_seen else []


def _describe(parts: Parts) -> str:
    return f"the part {min(name for table in parts.tables for name in parts.names(table))} of the event table"
