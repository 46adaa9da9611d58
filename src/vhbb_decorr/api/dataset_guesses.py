"""From a user's files to datasets: which belong together, and which are signal or collision data."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.opening import list_trees, open_tree
from vhbb_decorr.selection.fileset.declarations import STREAM
from vhbb_decorr.selection.fileset.files import File, is_remote, list_files

_SUFFIX = re.compile(r"(?i)\.(root(\.\d+)?|parquet|parq|pq|h5|hdf5|npz|feather|csv(\.(gz|bz2|xz|zst))?)$")
_LEFT_OVER = "failed"  # where CRAB keeps the output of jobs that it ran again
_PART = re.compile(r"(.+?)[-_.](?:part|chunk|file|job)?[-_]?(\d+)")
_MIXED_FOLDER = re.compile(r"mc|sim(ulation)?|bkgs?|backgrounds?|samples|ntuples", re.IGNORECASE)
_NOMINAL_TREES = ("nominal", "nosys", "nom", "reco", "analysis")
_NOMINAL = re.compile(r"(?i)(^|[-_.])(nominal|nosys|nom)(?=$|[-_.])")
_DIRECTED = re.compile(r"(?i).*(?<!pile)(up|down|dn)")
_DATA = re.compile(
    rf"(?i)data(?!set|.?driven)([^a-z]|$)|(?-i:Data[A-L])([^a-z]|$)|(^|[^a-z])(observed|collisions?)([^a-z]|$)|{STREAM}"
)
_BACKGROUND = re.compile(r"(?i)bkg|background|qcd|ttbar|(^|[^a-z])(mc|sim|bg|treeb)([^a-z]|$)")
_SIGNALS = (
    re.compile(r"(?i)signal|sig([^a-z]|$)|^trees$"),
    re.compile(r"(?i)higgs|gluglu_?h|(^|[^a-z])(ggh|vbfh?|[vzw]h|tth|hh|h)([^a-z]|to|$)"),
)

Groups = dict[tuple[PurePath, str], list[File]]
"""Files, by the folder and the name of their dataset."""


@dataclass
class Sample:
    """A dataset to be. `branches` are those of its first file that has events."""

    name: str
    files: list[File]
    branches: frozenset[str] = frozenset()
    is_data: bool = False
    is_signal: bool = False
    variations: dict[str, list[File]] = field(default_factory=dict)

    @property
    def all_files(self) -> list[File]:
        return [*self.files, *(file for files in self.variations.values() for file in files)]

    @property
    def may_be_data(self) -> bool:
        """Whether nothing but its content can tell."""
        return not (self.is_data or self.is_signal or _BACKGROUND.search(self.name))


def find_samples(given: Sequence[str], tree: str | None) -> list[Sample]:
    """A file is a dataset, and so is a folder. Files that are numbered 1, 2, ... after one name are one."""
    groups: Groups = {}
    loose = []
    for name in _opened_up(given):
        if Path(name).is_dir():
            real = Path(name).resolve()
            groups[real.parent, real.name] = _listed(_inside(Path(name)), tree)
        else:
            loose += _listed([name], tree)
    if len(loose) == 1 and not groups and not loose[0].tree:  # one file can hold all samples, as trees
        with suppress(OSError):
            loose = _event_trees(loose[0].path)
    found = [*groups.items(), *_grouped(list(dict.fromkeys(loose))).items()]
    counts = Counter(name for (_, name), _ in found)
    varied = {folder for (folder, name), _ in found if _NOMINAL.fullmatch(name)}
    samples: list[Sample] = []
    for (folder, name), files in found:
        name = f"{folder.name}_{name}" if counts[name] > 1 or folder in varied else name
        while name in (other.name for other in samples):
            name += "_"
        samples.append(Sample(name, files))
        _look_inside(samples[-1])
    return _with_variations(samples)


def _event_trees(path: str) -> list[File]:
    """Those that are like the widest, and so no bookkeeping."""
    names = {}
    for name in list_trees(path):
        with open_tree(path, name) as tree:
            names[name] = tree.names
    widest = max(names.values(), key=len, default=frozenset())
    return [File(path, name) for name, own in names.items() if len(own & widest) > len(own) / 2] or [
        File(path)
    ]


def _with_variations(samples: Sequence[Sample]) -> list[Sample]:
    """tt_JESUp is a variation of tt. Beside tt_nominal, so is tt_ with any other word."""
    stems = {sample.name: _NOMINAL.sub("", sample.name).strip("-_.") or sample.name for sample in samples}
    nominal = []
    for sample in samples:
        bases = [
            (len(stems[base.name]), base, word)
            for base in samples
            if stems[sample.name] == sample.name and (word := _beside(sample.name, stems[base.name]))
            if (_DIRECTED.fullmatch(word) or stems[base.name] != base.name) and not word.startswith("ext")
        ]
        if bases:
            _, base, word = max(bases, key=lambda found: found[0])
            base.variations[word] = sample.files
        else:
            nominal.append(sample)
    for sample in nominal:
        if list(stems.values()).count(stems[sample.name]) == 1:
            sample.name = stems[sample.name]
    return nominal


def _beside(name: str, stem: str) -> str | None:
    match = re.fullmatch(rf"{re.escape(stem)}[-_.]+(.+)|(.+?)[-_.]+{re.escape(stem)}", name)
    return match and (match[1] or match[2])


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
        paths = [(os.path.normpath(file.path), file) for file in sample.all_files]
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
        if not (inner := _children(folder)):
            raise ConfigError(f"{name}: holds no ROOT or Parquet file. Name the files.")
        # A variation's folder may lack the signal, and is laid out like the nominal one all the same.
        like = next(
            (Path(own) for own in given if _NOMINAL.fullmatch(Path(own).name) and Path(own).is_dir()), folder
        )
        yield from _opened_up(inner) if len(given) == 1 or _is_mixed(like) else [str(folder)]


def _children(folder: Path) -> list[str]:
    return [str(path) for path in sorted(folder.iterdir()) if _inside(path)]


def _is_mixed(folder: Path) -> bool:
    kinds = {
        tuple(bool(p.search(_stem(own))) for p in (_DATA, _NOMINAL, *_SIGNALS)) for own in _children(folder)
    }
    return len(kinds) > 1 or bool(_MIXED_FOLDER.fullmatch(folder.name))


def _stem(path: str) -> str:
    name = PurePath(path).name
    return _SUFFIX.sub("", name) if _SUFFIX.search(name) or Path(path).is_dir() else PurePath(path).stem


def _inside(path: Path) -> list[str]:
    found = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [
        str(own)
        for own in found
        if _SUFFIX.search(own.name) and own.is_file()
        if not any(part.startswith(".") or part == _LEFT_OVER for part in own.relative_to(path.parent).parts)
    ]


def _listed(names: Sequence[str], tree: str | None) -> list[File]:
    files = list_files(list(names), tree, Path(), "init")
    return [File(f.path if is_remote(f.path) else os.path.normpath(f.path), f.tree) for f in files]


def _grouped(files: Sequence[File]) -> Groups:
    places = [(PurePath(file.path).parent, _stem(file.path)) for file in files]
    uses = Counter(file.path for file in files)
    series: dict[tuple[PurePath, str], set[int]] = {}
    for folder, stem in places:
        if part := _PART.fullmatch(stem):
            series.setdefault((folder, part[1]), set()).add(int(part[2]))
    groups: Groups = {}
    for file, (folder, name) in zip(files, places, strict=True):
        if uses[file.path] > 1:
            name = file.tree or name
        elif part := _PART.fullmatch(name):
            numbers = series[folder, part[1]]
            # sig_125 and sig_130 are other samples, not other parts. A failed job leaves a gap.
            name = part[1] if max(numbers) < 2 * len(numbers) else name
        groups.setdefault((folder, name), []).append(file)
    return groups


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
