"""A look at every file before the selection: is it sound, how long is it, what do its weights sum to."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import ClusterError, InputError
from vhbb_decorr.selection.coffea.retries import patiently
from vhbb_decorr.selection.fileset.declarations import declarations
from vhbb_decorr.selection.fileset.file_summary import FileSummary, SurveyedFile
from vhbb_decorr.selection.fileset.files import File, is_remote, stamp
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.selection.fileset.plan import Survey


class Inspector(Protocol):
    """What the survey needs of a processor."""

    config: Config

    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary: ...


Mapper = Callable[[Callable[[Any], Any], Sequence[Any], str], Iterable[tuple[Any, Any]]]
"""Applies a function to items under a label, and yields (item, result) in any order."""


def in_this_process(function: Callable[[Any], Any], items: Sequence[Any], label: str) -> Iterator[Any]:
    return ((item, function(item)) for item in items)


def survey(fileset: Fileset, processor: Inspector, mapper: Mapper) -> Survey:
    """Look at the files. One that is unreadable stops the run, unless the settings say to skip it."""
    config = processor.config
    declared = declarations(fileset, config, getattr(processor, "weights_are_yields", False))
    fileset = declared.fileset
    limit = config.input.max_files
    found: dict[str, dict[File, SurveyedFile]] = {dataset.name: {} for dataset in fileset.datasets}
    while True:  # more than one round only if skipped files leave a dataset short of max_files
        wanted = []
        for dataset in fileset.datasets:
            seen = found[dataset.name]
            # A sumw in the metadata or in the events is that of all files, so a trial needs to know its share.
            stated = dataset.sumw is not None or any(item.summary.sumw_in_events for item in seen.values())
            everything = (
                limit is None or stated or (declared.as_yields and dataset.is_mc and not dataset.xsec)
            )
            short = None if everything else (limit or 0) - sum(not item.fault for item in seen.values())
            files = [file for file in dataset.files if file not in seen][:short]
            is_mc = None if dataset.is_bare else dataset.is_mc is not False
            wanted += [(dataset.name, file, is_mc) for file in files]
        if not wanted:
            break
        for (name, file, _), item in mapper(partial(_look, processor), wanted, "Checking files"):
            if item.fault:
                require_visible(file.path, item.fault)
            if item.fault and not config.input.skip_bad_files:
                raise bad_file(file.path, item.fault)
            found[name][file] = item
    ordered = {
        d.name: tuple(found[d.name][f] for f in d.files if f in found[d.name]) for d in fileset.datasets
    }
    return Survey(declared, ordered)


def bad_file(path: str, fault: str) -> InputError:
    return InputError(f"{path}: {fault}. Restore the file, or leave it out with --skip-bad-files.")


def require_visible(path: str, fault: str) -> None:
    """A file that only the worker cannot find is sound, and must not be skipped."""
    if os.strerror(errno.ENOENT) in fault and not is_remote(path) and Path(path).is_file():
        raise ClusterError(
            f"{path}: is here, but a worker does not find it. Put the files on a file system that the workers "
            "share, or give their URLs."
        )


def _look(processor: Inspector, task: tuple[str, File, bool | None]) -> SurveyedFile:
    _, file, is_mc = task
    try:
        summary = patiently(is_remote(file.path), partial(processor.inspect, file.path, file.tree, is_mc))
        return SurveyedFile(file, summary, stamp(file.path))
    except OSError as error:
        return SurveyedFile(file, FileSummary("", 0, b""), fault=str(error))
