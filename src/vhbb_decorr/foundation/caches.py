"""Somewhere for libraries to keep their caches when the home folder is read-only, as on many batch nodes."""

import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def redirect_unwritable_caches() -> None:
    """Point numba and matplotlib at a private temporary folder if they cannot write to their usual ones.

    numba raises when it meets `cache=True` with nowhere to write. The environment carries the choice to
    every plugin's kernels, and to workers that this process starts.
    """
    caches, settings = (
        Path(os.environ.get(f"XDG_{kind.upper()}_HOME") or os.path.expanduser(f"~/.{kind}"))  # noqa: PTH111
        for kind in ("cache", "config")
    )
    usual = {
        "NUMBA_CACHE_DIR": [caches / "numba"],
        "MPLCONFIGDIR": [caches / "matplotlib", settings / "matplotlib"],
    }
    for variable, folders in usual.items():
        chosen = os.environ.get(variable)
        if all(map(_writable, [Path(chosen)] if chosen else folders)):
            continue
        with suppress(OSError):  # with no temporary folder either, the library's own error says so
            os.environ[variable] = str(_private_folder() / folders[0].name)
            if variable == "NUMBA_CACHE_DIR" and (numba := sys.modules.get("numba.core.config")):
                numba.reload_config()


def _writable(folder: Path) -> bool:
    """By trial, since permission bits know nothing of read-only mounts or expired tokens."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return not str(folder).startswith("~")  # a user without a home


@cache
def _private_folder() -> Path:
    """The same for all of a user's processes. numba's cache holds code, so nobody else may write there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"vhbb-decorr-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
                return folder
    return Path(tempfile.mkdtemp(prefix="vhbb-decorr-"))
