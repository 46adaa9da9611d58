"""The layout of a run directory, and the rules for changing it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from vhbb_decorr.foundation.atomic import recover, replace_directory, writing
from vhbb_decorr.foundation.documents import read_document, read_stored, write_json
from vhbb_decorr.foundation.errors import ConfigError, StorageError

FORMAT_VERSION = 1
STAMP = "stage.json"
"""In a stage's folder: what the folder was made from. It appears together with the folder."""

TABLE = "table"
"""The `kind` in run.json and results.json of a directory that `decorrelate` made."""

_COLLECTIONS = ("models", "scores", "fits", "cuts", "scan", "figures")
_OURS = (*_COLLECTIONS, "events", "variations", "outdated", "scan.parquet", "report.html")
_OURS_TOO = ("cutflow.json", "selection.json", "results.json", "inputs.json")


def read_record(path: Path) -> dict[str, Any]:
    """One of our JSON records; empty if it does not exist yet."""
    return read_stored(path, FORMAT_VERSION) if path.exists() else {}


def write_record(path: Path, **content: Any) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **content})


def check_name(name: str) -> str:
    """`name`, if it can name a folder on any system."""
    if (
        not name.strip()
        or name.startswith(".")
        or len(name.encode()) > 120
        or re.search(r"[/\\\0-\x1f]", name)
    ):
        raise ConfigError(
            f"{name!r} cannot name an analysis. Use at most 120 characters, without a slash or a leading dot."
        )
    return name


@dataclass(frozen=True)
class RunDirectory:
    """Where everything is."""

    root: Path

    @property
    def record(self) -> Path:
        """The config and the selection that the event table came from."""
        return self.root / "run.json"

    @property
    def inputs(self) -> Path:
        """The state of the files that the selection read."""
        return self.root / "inputs.json"

    @property
    def results(self) -> Path:
        return self.root / "results.json"

    @property
    def scan_table(self) -> Path:
        return self.root / "scan.parquet"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    @property
    def figures(self) -> Path:
        return self.root / "figures"

    @property
    def cutflow(self) -> Path:
        return self.root / "cutflow.json"

    def model(self, name: str) -> Path:
        return self.root / "models" / check_name(name)

    def scores(self, name: str) -> Path:
        return self.root / "scores" / f"{check_name(name)}.parquet"

    def fit(self, name: str) -> Path:
        return self.root / "fits" / check_name(name)

    def cuts(self, name: str) -> Path:
        return self.root / "cuts" / check_name(name)

    def point(self, name: str) -> Path:
        return self.root / "scan" / name

    def names(self, collection: str) -> list[str]:
        """What `models`, `scores`, `fits`, `cuts` or `scan` holds."""
        paths = [path for path in (self.root / collection).glob("*") if not path.name.startswith(".")]
        if collection == "scores":
            return sorted(path.stem for path in paths if path.suffix == ".parquet")
        return sorted(path.name for path in paths if path.is_dir())

    @property
    def holds_analysis(self) -> bool:
        return self.record.exists() or self._ready.exists()

    @property
    def holds_tables(self) -> bool:
        """Whether `decorrelate` made it. Without labels it stores no events, and so no run.json."""
        with suppress(ConfigError):
            document = read_document(self.record if self.record.exists() else self.results)
            return isinstance(document, dict) and document.get("kind") == TABLE
        return False

    def require_for_tables(self) -> None:
        """Raise unless `decorrelate` made the folder, or has nothing to overwrite in it."""
        if self.holds_tables:
            read_record(self.results)  # a later release may have written it
        elif self.holds_analysis:
            raise StorageError(f"{self.root}: is the run directory of an analysis. Choose another folder.")
        else:
            self.require_vacant()

    def require_vacant(self) -> None:
        """Raise if the folder has anything that a first command would overwrite."""
        if taken := [name for name in (*_OURS, *_OURS_TOO) if (self.root / name).exists()]:
            raise StorageError(
                f"{self.root}: is no run directory, and its '{taken[0]}' would be overwritten. "
                "Choose another folder."
            )

    @contextmanager
    def locked(self, create: bool = False, events: bool = True) -> Iterator[None]:
        """Hold the folder for an analysis, which it must have unless one is to be created.

        Without `events`, the results of `decorrelate` are enough.
        """
        if self.holds_tables:
            if create:
                raise StorageError(
                    f"{self.root}: holds the results of decorrelate, which would be overwritten. Choose another folder."
                )
            if events and not self.holds_analysis:
                raise StorageError(
                    f"{self.root}: holds scores, but not their table's rows. Run decorrelate on the labelled table "
                    "with this --out; to train nothing anew, give it --model DIR/models/NAME and another --name."
                )
        elif not self.holds_analysis:
            if not create:
                raise StorageError(
                    f"{self.root}: holds no selected events. Run 'vhbb-decorr select FILESET --out DIR' first."
                )
            self.require_vacant()
        with self.exclusive():
            yield

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep other commands out, and finish or undo what a killed one left."""
        lock = FileLock(self.root / ".lock")
        with writing(self.root):
            self.root.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                raise StorageError(
                    f"{self.root}: another command is working here. Wait until it ends, or use another folder."
                ) from None
        try:
            with writing(self.root):
                for folder in (self.root, *(self.root / name for name in _COLLECTIONS)):
                    recover(folder)
                self._adopt_selection()
            yield
        finally:
            lock.release()

    @contextmanager
    def new_selection(self, key: str) -> Iterator["RunDirectory"]:
        """Yield a place for a selection, which then replaces ours as a whole. It outlives a kill."""
        staging = self.root / f".selecting-{key}"
        with writing(self.root):
            for abandoned in set(self.root.glob(".selecting-*")) - {staging}:
                shutil.rmtree(abandoned, ignore_errors=True)
            staging.mkdir(exist_ok=True)
        yield RunDirectory(staging)
        with writing(self.root):
            if (self.root / "variations").exists():
                (staging / "variations").mkdir(exist_ok=True)
            staging.rename(self._ready)
            self._adopt_selection()

    @property
    def _ready(self) -> Path:
        return self.root / ".selected"

    def _adopt_selection(self) -> None:
        """Only renames, so this can be repeated after a kill and cannot run out of space."""
        for name in (
            "events",
            "variations",
            "selection.json",
            "inputs.json",
            self.cutflow.name,
            self.record.name,
        ):
            if (new := self._ready / name).is_dir():
                replace_directory(new, self.root / name)
            elif new.exists():
                new.replace(self.root / name)
        shutil.rmtree(self._ready, ignore_errors=True)

    def retire(self, path: Path) -> None:
        """Move a result that no longer follows from its inputs to `outdated/`."""
        if not path.exists():
            return
        target = self.root / "outdated" / path.relative_to(self.root)
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                replace_directory(path, target)
            else:
                path.replace(target)
