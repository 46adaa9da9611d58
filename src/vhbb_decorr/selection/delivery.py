"""How a chunk's parts reach the table's folder: written by its worker, or sent back if that cannot see it."""

import copy
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vhbb_decorr.foundation.atomic import atomic_file, writing
from vhbb_decorr.selection.processor import SelectingProcessor


@dataclass(frozen=True)
class Delivery:
    """`marker` is a file in the folder, so that a worker is not misled by a folder of that name of its own."""

    marker: Path

    @property
    def is_shared(self) -> bool:
        """Asked for each task, because the machines of one cluster differ."""
        return os.access(self.marker, os.W_OK)

    def call(self, processor: SelectingProcessor, method: str, chunk: Any) -> dict[str, Any]:
        """On a worker: the output of the processor's method, with the parts under `files` if need be."""
        if self.is_shared:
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
            with atomic_file(self.marker.parent / name) as scratch:
                scratch.write_bytes(files[name])


@contextmanager
def delivery_to(folder: Path) -> Iterator[Delivery]:
    marker = folder / f".shared-{uuid.uuid4().hex}"
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
    try:
        yield Delivery(marker)
    finally:
        marker.unlink(missing_ok=True)
