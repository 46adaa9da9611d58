"""How a chunk's parts reach the table's folder: written by its worker, or sent back if that cannot see it."""

import copy
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.markers import Marker, marked
from vhbb_decorr.selection.coffea.processor import SelectingProcessor


@dataclass(frozen=True)
class Delivery:
    """`marker` is in the folder."""

    marker: Marker

    def call(self, processor: SelectingProcessor, method: str, chunk: Any) -> dict[str, Any]:
        """On a worker: the output of the processor's method, with the parts under `files` if need be."""
        if self.marker.is_writable:
            return getattr(processor, method)(chunk)
        with tempfile.TemporaryDirectory() as scratch:
            processor = copy.copy(processor)
            processor._folder = folder = Path(scratch)
            output = getattr(processor, method)(chunk)
            files = {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*.parquet")}
        return output | {"files": files}

    def receive(self, files: Mapping[str, bytes]) -> None:
        # The nominal part last, since it marks its chunk as finished.
        for name in sorted(files, key=lambda name: name.startswith("events")):
            with atomic_file(self.marker.path.parent / name) as scratch:
                scratch.write_bytes(files[name])


@contextmanager
def delivery_to(folder: Path) -> Iterator[Delivery]:
    with marked(folder) as marker:
        yield Delivery(marker)
