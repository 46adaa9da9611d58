"""What a report was made from, so that one which is up to date costs nothing."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain, read_document
from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.pipeline.directory.rundir import RunDirectory, write_record
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.report.figures.figure_files import HEADLINE, drawn_files, files

_STAMP = ".report.json"
_SOURCES = ("cutflow.json", "scan.parquet", "models/*/*.json", "fits/*/stage.json", "fits/*/templates.json")


def sources_key(run: Run, results: dict[str, Any]) -> str:
    root = run.directory.root
    paths = [path for pattern in (*_SOURCES, "fits/*/figures/*.png") for path in root.glob(pattern)]
    record = [run.record[key] for key in ("key", "fileset", "datasets", "collision_datasets")]
    settings = run.config.model_dump(mode="json", exclude={"cluster"})
    return digest(__version__, root.resolve().name, plain(results), settings, record, _contents(root, paths))


def is_current(directory: RunDirectory, key: str) -> bool:
    with suppress(VhbbError):  # a report whose stamp is damaged or was written by a release is made again
        return is_up_to_date(directory.figures / _STAMP, key=key, files=_written(directory))
    return False


def write_stamp(directory: RunDirectory, key: str | None, subject: str | None, caption: str | None) -> None:
    """`subject` and `caption` are those of the first picture. Without a `key`, the report is never up to date."""
    write_record(
        directory.figures / _STAMP, key=key, subject=subject, caption=caption, files=_written(directory)
    )


def stored_picture(directory: RunDirectory, subject: str) -> tuple[bytes, str] | None:
    """The report's first picture with its caption, if that is of this analysis."""
    stamp, png = _read(directory), files(directory.figures, HEADLINE)[0]
    if stamp.get("subject") != subject or not directory.report.exists():
        return None
    is_intact = png.exists() and _contents(directory.root, [png]).items() <= stamp["files"].items()
    return (png.read_bytes(), stamp["caption"]) if is_intact else None


def _read(directory: RunDirectory) -> dict[str, Any]:
    with suppress(VhbbError):
        if isinstance(stamp := read_document(directory.figures / _STAMP), dict):
            return stamp
    return {}


def _written(directory: RunDirectory) -> dict[str, str]:
    return _contents(directory.root, [directory.report, *drawn_files(directory.figures)])


def _contents(root: Path, paths: list[Path]) -> dict[str, str]:
    return {
        path.relative_to(root).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()[:32]
        for path in paths
        if path.is_file()
    }
