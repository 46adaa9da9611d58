"""The files outside the directory that its results came from, and which of them have changed since."""

import hashlib
import multiprocessing
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.foundation.settings import paths_in
from vhbb_decorr.pipeline.directory.changed_settings import is_edited
from vhbb_decorr.pipeline.directory.rundir import read_record
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.selection.fileset.extensions import with_relatives
from vhbb_decorr.selection.fileset.files import is_remote, stamp
from vhbb_decorr.selection.fileset.loading import Fileset, load_fileset
from vhbb_decorr.selection.fingerprint import input_paths, source_files

_PATIENCE = 10.0
"""Seconds for asking servers. One that is slow or out of reach must not hold up a fit."""


def contents(paths: Iterable[Path]) -> dict[str, str]:
    """A digest of each small file that its user may edit, which those of installed packages are not."""
    found = {}
    for path in paths:
        with suppress(OSError):
            if {"site-packages", "dist-packages"}.isdisjoint(path.parts):
                found[str(path.absolute())] = hashlib.sha256(path.read_bytes()).hexdigest()
    return found


def edited(known: Mapping[str, str]) -> list[str]:
    """Of these `contents`, the files that have others now. One that is gone says nothing against a result."""
    return [
        path for path, content in contents(map(Path, known)).items() if content != known.get(path, content)
    ]


def survey(fileset: Fileset, config: Config) -> dict[str, Any]:
    """The state of what a selection is about to read, for inputs.json."""
    named = paths_in(config.model_dump(include={"input", "selection", "systematics"}))
    read = {"stamps": stamps(input_paths(fileset, config))}
    return read | {"contents": contents([*named, *source_files(config.processor)])}


def changes(run: Run) -> Iterator[str]:
    """A warning for each way in which selecting again would give other events."""
    cure = "The results are those of the events as they were selected. Repeat 'run' to bring them up to date."
    known = read_record(run.directory.inputs)
    if known.get("key") == run.selection_key:
        before = known["stamps"] | known["friends"]
        now = stamps([path for path in before if before[path]])
        changed = [path for path in now if now[path] not in (None, before[path])] + edited(known["contents"])
        if changed:
            yield f"{listing(changed)} {'have' if changed[1:] else 'has'} changed since the selection. {cure}"
    if not (origin := run.record.get("origins", {}).get("fileset")):
        return
    if is_edited(origin):
        yield f"{origin['path']} has changed since the selection. {cure}"
    elif known.get("key") == run.selection_key and (
        others := _other_matches(run, origin["path"], known["stamps"])
    ):
        yield f"{origin['path']} now stands for other files, with or without {listing(others)}. {cure}"


def listing(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _other_matches(run: Run, source: str, before: Mapping[str, object]) -> list[str]:
    """The local files that a pattern has gained or lost."""
    if not any(map(is_remote, before)):
        with suppress(VhbbError, OSError), warnings.catch_warnings(action="ignore"):  # they were given then
            config = run.command.stored
            fileset = with_relatives(load_fileset(source).with_metadata(config.input.datasets))
            return sorted(before.keys() ^ set(input_paths(fileset, config)))
    return []


def stamps(paths: Iterable[str]) -> dict[str, str | None]:
    """None for a file that cannot be read, or whose server has not answered in time."""
    found: dict[str, str | None] = dict.fromkeys(paths)
    local, remote = ([path for path in found if is_remote(path) == kind] for kind in (False, True))
    # This pool's threads do not keep the process from ending.
    with ThreadPool(16) as pool, suppress(multiprocessing.TimeoutError):
        found |= zip(local, pool.map(stamp, local), strict=True)
        answers, deadline = pool.imap(stamp, remote), time.monotonic() + _PATIENCE
        for path in remote:
            found[path] = answers.next(max(deadline - time.monotonic(), 0))
    return found
