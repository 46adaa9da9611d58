"""From a user's files to datasets: which belong together, and which are signal or collision data."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.opening import list_trees, open_tree
from vhbb_decorr.selection.files import File, is_remote, list_files

_SUFFIXES = {".root", ".parquet", ".parq", ".pq", ".csv", ".h5", ".hdf5"}
_PART = re.compile(r"(.+?)[-_.](?:part|chunk|file|job)?[-_]?(\d+)")
_MIXED_FOLDER = re.compile(r"mc|sim(ulation)?|bkgs?|backgrounds?|samples|ntuples", re.IGNORECASE)
_NOMINAL_TREES = ("nominal", "nosys", "nom", "reco", "analysis")
_DATA = re.compile(
    r"(?i)data(?!set|.?driven)([^a-z]|$)|(^|[^a-z])(observed|collisions?)([^a-z]|$)|run20\d\d[a-z]"
    r"|^(jetht|egamma|muoneg|(single|double)(mu|muon|eg|electron))([^a-z]|$)"
)
_BACKGROUND = re.compile(r"(?i)bkg|background|qcd|ttbar|(^|[^a-z])(mc|sim|bg|treeb)([^a-z]|$)")
_SIGNALS = (
    re.compile(r"(?i)signal|sig([^a-z]|$)|^trees$"),
    re.compile(r"(?i)higgs|gluglu_?h|(^|[^a-z])(ggh|vbfh?|[vzw]h|tth|hh|h)([^a-z]|to|$)"),
)


@dataclass
class Sample:
    """A dataset to be. `branches` are those of its first file that has events."""

    name: str
    files: list[File]
    branches: frozenset[str] = frozenset()
    is_data: bool = False
    is_signal: bool = False

    @property
    def may_be_data(self) -> bool:
        """Whether nothing but its content can tell."""
        return not (self.is_data or self.is_signal or _BACKGROUND.search(self.name))


def find_samples(given: Sequence[str], tree: str | None) -> list[Sample]:
    """A file is a dataset, and so is a folder. Files that are numbered 1, 2, ... after one name are one."""
    folders, loose = [], []
    for name in _opened_up(given):
        if Path(name).is_dir():
            folders.append(Sample(Path(name).resolve().name, _listed(_inside(Path(name)), tree)))
        else:
            loose += _listed([name], tree)
    samples = folders + _grouped(list(dict.fromkeys(loose)))
    for index, sample in enumerate(samples):
        while sample.name in (other.name for other in samples[:index]):
            sample.name += "_"
        _look_inside(sample)
    return samples


def mark(samples: Sequence[Sample], signal: Sequence[str], data: Sequence[str]) -> list[str]:
    """Mark signal and collision data, as named or else by their names. Returns what was guessed."""
    guesses = []
    signals, collisions = _named(samples, signal, "--signal"), _named(samples, data, "--data")
    if both := [sample.name for sample in signals if sample in collisions]:
        raise ConfigError(f"--signal and --data both name '{both[0]}'. Correct one of them.")
    # Data that passed for a background would be shown, so their names count beside --data.
    if more := [s for s in samples if s not in signals + collisions and _DATA.search(s.name)]:
        guesses.append(f"Collision data, going by the name: {_names(more)}.")
    simulated = [sample for sample in samples if sample not in collisions + more]
    if not signals:
        signals = next(filter(None, ([s for s in simulated if p.search(s.name)] for p in _SIGNALS)), [])
        guesses.append(f"The signal, going by the name: {_names(signals)}. --signal names another.")
    if not signals:
        raise ConfigError(f"No file is named like a signal. Give --signal one of: {_names(simulated)}.")
    if len(signals) == len(simulated):
        raise ConfigError(
            f"There is no simulated background beside {_names(signals)}. Add its files, or correct --signal. "
            "For one table with a label column, use 'vhbb-decorr decorrelate'."
        )
    for sample in samples:
        sample.is_signal, sample.is_data = sample in signals, sample not in simulated
    return guesses


def _names(samples: Sequence[Sample]) -> str:
    return ", ".join(sample.name for sample in samples)


def _named(samples: Sequence[Sample], words: Sequence[str], option: str) -> list[Sample]:
    def matches(sample: Sample, word: str) -> bool:
        whole = os.path.abspath(word)  # noqa: PTH100 (it also removes '..')
        paths = [(os.path.normpath(file.path), file) for file in sample.files]
        return word == sample.name or any(
            whole in (path, f"{path}:{file.tree}")
            or word in (file.path, PurePath(path).name)
            or PurePath(path).is_relative_to(whole)
            or any(
                fnmatchcase(*pair)
                for pair in ((path, whole), (sample.name, word), (PurePath(path).name, word))
            )
            for path, file in paths
        )

    for word in words:
        if not any(matches(sample, word) for sample in samples):
            raise ConfigError(f"{option}: '{word}' is no file, and none of the datasets {_names(samples)}.")
    return [sample for sample in samples if any(matches(sample, word) for word in words)]


def _opened_up(given: Sequence[str]) -> Iterator[str]:
    """A folder of several datasets is replaced by what is in it."""
    for name in given:
        folder = Path(name).expanduser() if name.startswith("~/") else Path(name)
        if not folder.is_dir():
            yield name
            continue
        inner = [str(path) for path in sorted(folder.iterdir()) if _inside(path)]
        if not inner:
            raise ConfigError(f"{name}: holds no ROOT or Parquet file. Name the files.")
        kinds = {tuple(bool(p.search(PurePath(i).stem)) for p in (_DATA, *_SIGNALS)) for i in inner}
        is_mixed = len(given) == 1 or len(kinds) > 1 or _MIXED_FOLDER.fullmatch(folder.name)
        yield from _opened_up(inner) if is_mixed else [str(folder)]


def _inside(path: Path) -> list[str]:
    found = sorted(path.rglob("*")) if path.is_dir() else [path]
    usable = (own for own in found if own.suffix.lower() in _SUFFIXES and not own.name.startswith("."))
    return [] if path.name.startswith(".") else [str(own) for own in usable if own.is_file()]


def _listed(names: Sequence[str], tree: str | None) -> list[File]:
    files = list_files(list(names), tree, Path(), "init")
    return [File(f.path if is_remote(f.path) else os.path.normpath(f.path), f.tree) for f in files]


def _grouped(files: Sequence[File]) -> list[Sample]:
    paths = [PurePath(file.path) for file in files]
    series: dict[tuple[PurePath, str], set[int]] = {}
    for path in paths:
        if part := _PART.fullmatch(path.stem):
            series.setdefault((path.parent, part[1]), set()).add(int(part[2]))
    groups: dict[tuple[PurePath, str], list[File]] = {}
    for file, path in zip(files, paths, strict=True):
        name = path.stem
        if paths.count(path) > 1:
            name = file.tree or name
        elif part := _PART.fullmatch(name):
            numbers = series[path.parent, part[1]]
            # sig_125 and sig_130 are other samples, not other parts.
            name = part[1] if min(numbers) <= 1 and max(numbers) - min(numbers) < len(numbers) else name
        groups.setdefault((path.parent, name), []).append(file)
    names = [name for _, name in groups]
    return [
        Sample(name if names.count(name) == 1 else f"{folder.name}_{name}", own)
        for (folder, name), own in groups.items()
    ]


def _look_inside(sample: Sample) -> None:
    for index, file in enumerate(sample.files):
        try:
            trees = [] if file.tree else list_trees(file.path)
            usual = [name for word in _NOMINAL_TREES for name in trees if name.lower() == word]
            if len(trees) > 1 and usual and "Events" not in trees:
                sample.files[index:] = [File(own.path, own.tree or usual[0]) for own in sample.files[index:]]
            with open_tree(file.path, sample.files[index].tree) as tree:
                sample.branches = tree.names
                if tree.entries:
                    return
        except InputError as error:
            raise InputError(f"{error} For init, use --tree NAME or FILE.root:TREE.") from None
        except OSError as error:
            raise InputError(f"{file.path}: {error}. Restore the file, or leave it out.") from None
