"""What a finished `run` followed from, so that the same command again needs none of the stages' libraries.

A receipt is stricter than the stages' own keys: any change to the arguments, an input, the code or the run
directory voids it. Then the stages decide what is up to date, as they do where there is no receipt.
"""

import hashlib
import os
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import entry_points
from itertools import islice
from pathlib import Path
from typing import Any

from vhbb_decorr.config.analysis_config import Config, given, load_config, with_options
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain, read_document, write_json
from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.foundation.settings import paths_in
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.selection.fileset.extensions import with_relatives
from vhbb_decorr.selection.fileset.files import is_remote
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.fingerprint import fingerprint

_NAME = ".receipt.json"
_PLUGIN_GROUPS = ("vhbb_decorr.processors", "vhbb_decorr.methods")
_MOST_FILES = 50_000
_CLOCK_STEP = 2 * 10**9  # nanoseconds, on the coarsest file systems


@dataclass(frozen=True)
class Receipt:
    """Of one command. `request` stands for its arguments and inputs as they were at the time `begun`."""

    directory: RunDirectory
    request: str
    begun: int
    named: frozenset[str]
    """The files that the config names, whose content is part of the request."""

    def redeem(self) -> list[Any] | None:
        """What the command printed before, if nothing has changed since."""
        path = self.directory.root / _NAME
        with suppress(VhbbError, OSError, LookupError, TypeError):
            stored = read_document(path)
            if stored["request"] == self.request:
                with self.directory.exclusive():
                    if stored["state"] == self._state(_stamps(stored["watched"]), stored["output"]):
                        return stored["output"]
        return None

    def issue(self, results: Mapping[str, Any], output: list[Any]) -> None:
        """After the command has given these `results`. Without a receipt the next one is only slower."""
        from vhbb_decorr.pipeline.run import stage_config

        with suppress(VhbbError, OSError), self.directory.exclusive():
            config = stage_config(self.directory, None)  # with what the processor's defaults name
            watched = sorted({*_code_folders(), *map(str, paths_in(config.model_dump()))} - self.named)
            stamps, output = _stamps(watched), plain(output)
            if (
                _is_decidable(config)
                # What changed during the command may have been read before that.
                and all(stamp[-1] < self.begun - _CLOCK_STEP for stamp in stamps)
                and read_document(self.directory.results) == plain(dict(results))
            ):
                state = self._state(stamps, output)
                content = {"request": self.request, "watched": watched, "state": state, "output": output}
                write_json(self.directory.root / _NAME, content)

    def _state(self, stamps: list[tuple[Any, ...]], output: list[Any]) -> str:
        return digest(stamps, _tree(self.directory.root), output)


def receipt_for(out: Path, fileset: Path, options: Mapping[str, Any]) -> Receipt | None:
    """For `run` with these options. None where only the stages can tell, and for faults, which they report."""
    begun, source = time.time_ns(), options["config"]
    with suppress(VhbbError, OSError):
        if not all(path.is_file() for path in (fileset, source) if path):  # a pipe can be read only once
            return None
        config = load_config(source)
        config = with_options(
            config, "input", **{key: options[key] for key in ("max_files", "skip_bad_files")}
        )
        files = with_relatives(load_fileset(fileset).with_metadata(config.input.datasets))
        named = frozenset(map(str, paths_in(config.model_dump())))
        if (
            not _is_decidable(config)
            or not _is_decidable(
                with_options(config, "training", method=options["method"], device=options["device"])
            )
            or not all(Path(path).is_file() for path in named)
            # Asking a server twice would slow every other run.
            or any(is_remote(file.path) for dataset in files.datasets for file in dataset.files)
        ):
            return None
        request = digest(
            [Path.cwd(), out, fileset, dict(options), given(config), fingerprint(files, config)],
            {path: hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in named},
            _tree(options["model"]) if options["model"] else None,
            [sys.executable, sys.path, [_plugins(group) for group in _PLUGIN_GROUPS]],
        )
        return Receipt(RunDirectory(out), request, begun, named)
    return None


def _is_decidable(config: Config) -> bool:
    """A GPU has to be looked for, and a class from a file may take its values from anywhere."""
    training = config.training
    return training.device != "gpu" and ".py:" not in f"{config.processor} {training.method}"


def _plugins(group: str) -> list[tuple[str, str]]:
    return [(point.name, point.value) for point in entry_points(group=group)]


def _code_folders() -> set[str]:
    """Those of all loaded modules, and so also of the data that lie beside them."""
    folders: set[str] = set()
    skipped = {*sys.stdlib_module_names, "__main__", "__mp_main__"}
    for name, module in list(sys.modules.items()):
        own = getattr(module, "__dict__", {})  # some modules import on any other access
        if name.partition(".")[0] not in skipped:
            file = own.get("__file__")
            folders.update([os.path.dirname(file)] if isinstance(file, str) else own.get("__path__") or ())  # noqa: PTH120
    return {folder for folder in folders if Path(folder).is_dir()}


def _stamps(places: Iterable[str]) -> list[tuple[Any, ...]]:
    """Of these files, and of the files that lie directly in these folders."""
    stamps = []
    for place in places:
        if Path(place).is_dir():
            with os.scandir(place) as entries:
                stamps += sorted(_stamp(entry.path) for entry in entries if entry.is_file())
        else:
            stamps.append(_stamp(place))
    return stamps


def _tree(root: Path) -> list[tuple[Any, ...]]:
    """The stamps of all files below `root`, and the names of its folders."""
    walk = (
        _stamp(f"{folder}/{name}") if name else (folder,)
        for folder, _, names in os.walk(root, followlinks=True)
        for name in ("", *names)
        if name not in (_NAME, ".lock")
    )
    if len(found := sorted(islice(walk, _MOST_FILES))) == _MOST_FILES:
        raise OSError(f"{root} holds too many files to watch")
    return found


def _stamp(path: str) -> tuple[Any, ...]:
    """It ends in the time of the last change, which no program can set back."""
    status = os.stat(path)  # noqa: PTH116 (a Path for each of thousands of files would take as long again)
    return path, status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
