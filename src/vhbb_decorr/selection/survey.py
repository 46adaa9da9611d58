"""A look at every file before the selection: is it sound, how long is it, what do its weights sum to."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol
from unicodedata import normalize

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.file_summary import FileSummary, SurveyedFile
from vhbb_decorr.selection.files import File, stamp
from vhbb_decorr.selection.fileset import Fileset
from vhbb_decorr.selection.normalisation import check_metadata
from vhbb_decorr.selection.plan import Survey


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
    fileset = fileset.with_metadata(config.input.datasets)
    _check_declarations(fileset, config.systematics)
    limit = config.input.max_files
    found: dict[str, dict[File, SurveyedFile]] = {dataset.name: {} for dataset in fileset.datasets}
    while True:  # more than one round only if skipped files leave a dataset short of max_files
        wanted = []
        for dataset in fileset.datasets:
            seen = found[dataset.name]
            # A sumw in the metadata is that of all files, so a trial needs to know its share.
            everything = limit is None or dataset.sumw is not None
            short = None if everything else (limit or 0) - sum(not item.fault for item in seen.values())
            files = [file for file in dataset.files if file not in seen][:short]
            is_mc = None if dataset.is_bare else dataset.is_mc is not False
            wanted += [(dataset.name, file, is_mc) for file in files]
        if not wanted:
            break
        for (name, file, _), item in mapper(partial(_look, processor), wanted, "Checking files"):
            if item.fault and not config.input.skip_bad_files:
                raise bad_file(file.path, item.fault)
            found[name][file] = item
    ordered = {
        d.name: tuple(found[d.name][f] for f in d.files if f in found[d.name]) for d in fileset.datasets
    }
    return Survey(fileset, ordered, config.luminosity, limit)


def bad_file(path: str, fault: str) -> InputError:
    return InputError(f"{path}: {fault}. Restore the file, or leave it out with --skip-bad-files.")


def _look(processor: Inspector, task: tuple[str, File, bool | None]) -> SurveyedFile:
    _, file, is_mc = task
    try:
        return SurveyedFile(file, processor.inspect(file.path, file.tree, is_mc), stamp(file.path))
    except OSError as error:
        return SurveyedFile(file, FileSummary("", 0, b""), fault=str(error))


def _check_declarations(fileset: Fileset, systematics: Sequence[Any]) -> None:
    for dataset in fileset.datasets:
        check_metadata(dataset, f"{fileset.source}, dataset '{dataset.name}'")
    processes = {dataset.label for dataset in fileset.datasets} - {DATA}
    spellings: dict[str, str] = {}
    for name in sorted(processes):  # or part of the signal would be fitted as a background
        if (other := spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            raise ConfigError(
                f"{fileset.source}: the processes '{other}' and '{name}' look alike. Spell them one way."
            )
    for systematic in systematics:
        for name in systematic.processes or ():
            if name not in processes:
                raise ConfigError(
                    f"Systematic '{systematic.name}': {fileset.source} has no simulated process '{name}'. "
                    f"{suggest(name, processes)}"
                )
