"""The files outside the directory that its results came from, and warnings of edits that a command does not use."""

import hashlib
import multiprocessing
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

from vhbb_decorr.config.analysis_config import Config, given
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.foundation.settings import paths_in
from vhbb_decorr.pipeline.directory.rundir import RunDirectory, read_record
from vhbb_decorr.selection.fileset.extensions import with_relatives
from vhbb_decorr.selection.fileset.files import is_remote, stamp
from vhbb_decorr.selection.fileset.loading import Fileset, load_fileset
from vhbb_decorr.selection.fingerprint import input_paths, source_files

Origin = dict[str, str] | None
"""The `path` of a config or fileset, and a digest of its `content` without comments or layout."""

_PATIENCE = 10.0
"""Seconds for asking servers. One that is slow or out of reach must not hold up a fit."""
_FROM_OPTIONS = {"chunksize", "max_files", "skip_bad_files"}


def origin_of(source: object) -> Origin:
    """None for all but a file that can be read again."""
    with suppress(VhbbError, OSError):
        if isinstance(source, Path | str) and Path(source).is_file():
            return {"path": str(Path(source).absolute()), "content": digest(repr(read_document(source)))}
    return None


def is_edited(origin: Origin) -> bool:
    return origin is not None and origin_of(origin["path"]) not in (None, origin)


def when_selecting(record: Mapping[str, Any], config: Config | None, origin: Origin) -> Iterator[str]:
    """For `select` and `run`, which replace the config in `record`, the directory's run.json."""
    stored = record.get("config", {})
    chosen = stored.keys() - {"format_version", "input"} or stored.get("input", {}).keys() - _FROM_OPTIONS
    if config is None and chosen:
        before = (record.get("origins", {}).get("config") or {}).get("path", "a config")
        yield (
            f"This directory was made with {before}, and this command has no --config, so all defaults hold "
            f"now, such as a luminosity of {Config().luminosity:g} fb⁻¹. Give the config again to keep it."
        )
    yield from _edited(origin, "it was read", "Make the Analysis anew to use it.")


def when_continuing(record: Mapping[str, Any], config: Config | None, origin: Origin) -> Iterator[str]:
    """For the other commands, which lay the sections of `config` over the stored ones."""
    origins, stored = record.get("origins", {}), record.get("config", {})
    if config is None:
        yield from _edited(
            origins.get("config"), "it was stored here", "To use it, give it as --config, or repeat 'run'."
        )
        return
    yield from _edited(origin, "it was read", "Make the Analysis anew to use it.")
    now = given(config)
    if origin and origin["path"] == (origins.get("config") or {}).get("path"):
        if gone := sorted(stored.keys() - now.keys() - {"format_version", "input"}):
            yield (
                f"{origin['path']} no longer has '{gone[0]}', but what is stored for that still holds. "
                "To drop it, repeat 'run'."
            )
    elif "fit" in now and (lost := sorted(stored.get("fit", {}).keys() - now["fit"].keys())):
        yield (
            f"The config's section 'fit' replaces the stored one as a whole, so the stored "
            f"{', '.join(f'fit.{key}' for key in lost)} no longer {'hold' if lost[1:] else 'holds'} in this command."
        )


def _edited(origin: Origin, since: str, cure: str) -> Iterator[str]:
    if origin and is_edited(origin):
        yield f"{origin['path']} has changed since {since}, and this command does not use the change. {cure}"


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


def since_selection(directory: RunDirectory, record: Mapping[str, Any], config: Config) -> Iterator[str]:
    """A warning for each way in which selecting again would give other events."""
    cure = "The results are those of the events as they were selected. Repeat 'run' to bring them up to date."
    known = read_record(directory.inputs)
    if known.get("key") == record["key"]:
        before = known["stamps"] | known["friends"]
        now = stamps([path for path in before if before[path]])
        changed = [path for path in now if now[path] not in (None, before[path])] + edited(known["contents"])
        if changed:
            yield f"{listing(changed)} {'have' if changed[1:] else 'has'} changed since the selection. {cure}"
    if not (origin := record.get("origins", {}).get("fileset")):
        return
    if is_edited(origin):
        yield f"{origin['path']} has changed since the selection. {cure}"
    elif known.get("key") == record["key"] and (
        others := _other_matches(config, origin["path"], known["stamps"])
    ):
        yield f"{origin['path']} now stands for other files, with or without {listing(others)}. {cure}"


def listing(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _other_matches(config: Config, source: str, before: Mapping[str, object]) -> list[str]:
    """The local files that a pattern has gained or lost."""
    if not any(map(is_remote, before)):
        with suppress(VhbbError, OSError), warnings.catch_warnings(action="ignore"):  # they were given then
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
