"""A digest of everything that can change what the selection gives."""

import hashlib
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from vhbb_decorr.config.analysis_config import Config, given
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import AnalysisWarning
from vhbb_decorr.foundation.loose_plugins import (
    edited_since_import,
    loose_class,
    loose_sources,
    package_sources,
    revision,
)
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.foundation.settings import paths_in
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.files import attempts, is_remote, stamp
from vhbb_decorr.selection.fileset.loading import Fileset


def fingerprint(fileset: Fileset, config: Config) -> str:
    """Changes with the files' content, the metadata and the settings, but not with the chunk size."""
    datasets = fileset.with_metadata(config.input.datasets).datasets
    return digest(settings_digest(config), datasets, _stamps(input_paths(fileset, config)))


def input_paths(fileset: Fileset, config: Config) -> list[str]:
    """The fileset's files that have a say in the result, with the friends that it names."""
    datasets = fileset.with_metadata(config.input.datasets).datasets
    files = [file for dataset in datasets for file in dataset.files[: _reach(dataset, config)]]
    return list(dict.fromkeys(path for file in files for path in (file.path, *(f[0] for f in file.friends))))


def source_files(processor: str) -> list[Path]:
    """The processor's source and that of the packages which it imports, found without running any."""
    if (loose := loose_sources(processor)) is not None:
        return loose
    points = entry_points(group=PROCESSORS.group, name=processor)
    return package_sources(point.module.partition(".")[0] for point in points)


def settings_digest(config: Config) -> str:
    """The part of the fingerprint that the fileset has no share in."""
    settings = [
        config.input.model_dump(exclude={"chunksize"}),
        config.selection,
        # The yields are counted by group.
        given(config).get("training", {}).get("group", "the processor's"),
        [(name, column.value_name) for name, column in config.columns.items() if column.value_name],
        [item.model_dump() for item in config.systematics if item.effect != "normalisation"],
    ]
    contents = [_content(path) for path in paths_in(settings)]
    return digest(
        __version__, config.luminosity, config.processor, _code(config.processor), settings, contents
    )


def _reach(dataset: Dataset, config: Config) -> int | None:
    """How many files of a dataset have a say in the result; None for all."""
    shared_out = dataset.is_mc is not False and (dataset.sumw or config.input.sumw or not dataset.xsec)
    return None if shared_out or config.input.skip_bad_files else config.input.max_files


def _stamps(paths: list[str]) -> list[str | None]:
    found: dict[str, str | None] = {}
    wanted = paths
    with ThreadPoolExecutor(16) as pool:
        for _ in attempts(remote=True):
            found |= zip(wanted, pool.map(stamp, wanted), strict=True)
            if not (wanted := [path for path in wanted if found[path] is None and is_remote(path)]):
                break
    # Workers may reach a server that we cannot, so its files never count as unchanged.
    found |= dict.fromkeys(wanted, uuid.uuid4().hex)
    return [found[path] for path in paths]


def _content(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return None


def _code(processor: str) -> list[Any]:
    """Authors edit theirs between runs, and within one session."""
    loose = loose_class(processor)
    contents = {path: _content(path) for path in source_files(processor)}
    if edited := edited_since_import(contents):
        warnings.warn(
            f"{edited[0]} was edited after Python had imported it, so its old code may select the events. Start "
            "Python again.",
            AnalysisWarning,
            stacklevel=2,
        )
    return [loose and revision(loose), *contents.values(), bool(edited)]
