"""Whether another process sees this very folder, and not merely one of the same name."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from vhbb_decorr.foundation.atomic import writing


@dataclass(frozen=True)
class Marker:
    """A file in the folder. Ask in each task, because the machines of one cluster differ."""

    path: Path

    @property
    def is_seen(self) -> bool:
        return os.access(self.path, os.R_OK)

    @property
    def is_writable(self) -> bool:
        return os.access(self.path, os.W_OK)


@contextmanager
def marked(folder: Path) -> Iterator[Marker]:
    path = folder / f".unfinished-{uuid.uuid4().hex}"
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        path.touch()
    try:
        yield Marker(path)
    finally:
        path.unlink(missing_ok=True)
