"""Warnings that a command runs with other settings than its user probably has in mind."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from vhbb_decorr.config.analysis_config import Config, given
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.errors import VhbbError

Origin = dict[str, str] | None
"""The `path` of a config or fileset, and a digest of its `content` without comments or layout."""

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
