"""From a user's files to datasets: which belong together, and which are signal or collision data."""

import os
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.friends import as_patterns, matching
from vhbb_decorr.readers.opening import USUAL_TREES, list_trees, open_tree
from vhbb_decorr.readers.trees import Tree
from vhbb_decorr.selection.fileset.dataset import STREAM
from vhbb_decorr.selection.fileset.extensions import without_extension
from vhbb_decorr.selection.fileset.files import File, is_remote, list_files

_SUFFIX = re.compile(r"(?i)\.(root(\.\d+)?|parquet|parq|pq|h5|hdf5|npz|feather|csv(\.(gz|bz2|xz|zst))?)$")
_LEFT_OVER = "failed"  # where CRAB keeps the output of jobs that it ran again
_PART = re.compile(r"(.+?)[-_.](?:part|chunk|file|job)?[-_]?(\d+)")
_MIXED_FOLDER = re.compile(r"mc|sim(ulation)?|bkgs?|backgrounds?|samples|ntuples", re.IGNORECASE)
_NOMINAL_TREES = ("nominal", "nosys", "nom", "reco", "analysis")
NOMINAL = re.compile(r"(?i)(^|[-_.])(nominal|nosys|nom)(?=$|[-_.])")
_DIRECTED = re.compile(r"(?i).*(?<!pile)(up|down|dn)")
_DIRECTION = re.compile(
    r"(?P<stem>.+?)(?:[-_.]+1?|(?<=[A-Za-z0-9])(?=Up|D[on])|(?<=[a-z0-9])(?=UP|D[ON])|(?<=[A-Z]{2})(?=up|d[on]))"
    r"(?<!(?i:pile))(?<!(?i:pile)_)(?P<way>(?i:up|down|dn))(?P<rest>(\d*(?i:sigma))?(/.*)?)"
)
_BESIDE_EVENTS = re.compile(
    r"(?i)(.*/)?(runs|lumi.*|meta.*|parametersets|.*sum_?(of_?)?w.*|.*weights?|.*cutflow.*|truth|particlelevel|mcdecaytree)"
)
_WEIGHT = re.compile(
    r"(?i)(?!.*sum|(?-i:n[A-Z])|.*(_size|\.fbits|\.funiqueid)$)"
    r"(.*(weight|wgt|scale_?factor).*|w|wt|w_.*|(event|evt|ev)[_ ]?w|(.*_)?sf(_.*)?|.*(?-i:SF).*|.*_sw)"
)
_ONE_IN_DELPHES = ("Event.Weight", "Event.Number")  # lists of one item
_DATA = re.compile(
    rf"(?i)data(?!set|.?driven)([^a-z]|$)|(?-i:Data[A-L])([^a-z]|$)|(^|[^a-z])(observed|collisions?)([^a-z]|$)|{STREAM}"
)
_BACKGROUND = re.compile(r"(?i)bkg|background|qcd|ttbar|(^|[^a-z])(mc|sim|bg|treeb)([^a-z]|$)")
_SIGNALS = (
    re.compile(r"(?i)signal|sig([^a-z]|$)|^trees$"),
    re.compile(
        r"(?i:higgs|gluglu_?h|(^|[^a-z])(gg|qq|vbf_?|[vzw]|ggz|tt|h)?h([^a-z]|to|bb|gg|zz|ww|tautau|mumu|$))"
        r"|H(?=[^A-Za-z]|$|To|Jet|bb|tt|gg|ZZ|WW)"
    ),
)
_PERHAPS_SIGNAL = re.compile(r"(?i)vbf|ggf|gluglu|[zw]prime|radion|graviton|susy|bsm|^th[qw]")
_DECAY = re.compile(r"(?i)h(?:iggs|\d*)_?(?:to|2)?_?(bb|cc|tautau|mumu|ww|zz|gg|inv)")
_MASS_POINT = re.compile(r"(?<!\d)(?!20[0-3]\d(?!\d))\d{2,5}(?!\d|TeV)")  # and no year

Groups = dict[tuple[PurePath, str], list[File]]
"""Files, by the folder and the name of their dataset."""


def direction(name: str) -> re.Match[str] | None:
    """For a name such as JES__1up, its `stem`, its `way` and the `rest` after that."""
    return _DIRECTION.fullmatch(name)


def listed(names: Iterable[str]) -> str:
    """For a message, in which a long list ends after a whole name."""
    return textwrap.shorten(", ".join(names), 600, placeholder=" …", break_on_hyphens=False)


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Say which file it is that cannot be read."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{file.path}: {error}. Restore the file, or leave it out.") from None


@dataclass
class Sample:
    """A dataset to be. What is said of its content is that of `example`, its first file that has events."""

    name: str
    files: list[File]
    is_data: bool = False
    is_signal: bool = False
    process: str = ""
    variations: dict[str, list[File]] = field(default_factory=dict)
    example: File = field(init=False)
    tree: str = ""
    branches: frozenset[str] = frozenset()
    numbers: frozenset[str] = frozenset()
    """The branches with one number for each event."""
    other_trees: dict[str, frozenset[str]] = field(default_factory=dict)
    """The branches of each tree that is in no dataset. They are known only for those with a direction."""
    stored_sums: list[str] = field(default_factory=list)
    notes: Sequence[str] = ()
    used: set[str] = field(default_factory=set)
    """The weights and the other trees that the config uses."""

    @property
    def weights(self) -> frozenset[str]:
        """The branches that are named like a weight or a scale factor."""
        return frozenset(filter(_WEIGHT.fullmatch, self.branches))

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
    varied = {folder for (folder, name), _ in found if NOMINAL.fullmatch(name)}
    samples: list[Sample] = []
    for (folder, name), files in found:
        name = f"{folder.name}_{name}" if counts[name] > 1 or folder in varied else name
        while name in (other.name for other in samples):
            name += "_"
        samples.append(Sample(name, files))
        _look_inside(samples[-1])
    read = {(file.path, file.tree) for sample in samples for file in sample.files}
    for sample in samples:
        path = sample.example.path
        sample.other_trees = {
            name: names for name, names in sample.other_trees.items() if (path, name) not in read
        }
    return _with_variations(samples)


def _trees(path: str) -> list[str]:
    """ALICE cuts each table into folders, which are read together."""
    names = list_trees(path)
    return [name for name in names if not name.startswith("DF_")] + as_patterns(matching("DF_*/*", names))


def _event_trees(path: str) -> list[File]:
    """Those that are like the widest, and so no bookkeeping."""
    names = {}
    for name in _trees(path):
        with open_tree(path, name) as tree:
            names[name] = tree.names
    widest = max(names.values(), key=len, default=frozenset())
    return [File(path, name) for name, held in names.items() if len(held & widest) > len(held) / 2] or [
        File(path)
    ]


def _with_variations(samples: Sequence[Sample]) -> list[Sample]:
    """tt_JESUp is a variation of tt. Beside tt_nominal, so is tt_ with any other word."""
    stems = {sample.name: NOMINAL.sub("", sample.name).strip("-_.") or sample.name for sample in samples}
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
    if not simulated:
        raise ConfigError(
            f"All files are collision data: {_names(samples)}. A classifier is trained on simulation, so add the files "
            "of a signal and of a background. If one of these is a simulated signal, name it with --signal."
        )
    if not signals:
        signals = _signals(simulated)
        guesses.append(f"The signal, going by the name: {_names(signals)}. --signal names another.")
    if len(signals) == len(samples):
        raise ConfigError(
            f"There is no simulated background beside {_names(signals)}. Add its files or collision data, or "
            "correct --signal. For one table with a label column, use 'vhbb-decorr decorrelate'."
        )
    if len(signals) > 1:
        guesses.append(f"These are added up to one signal: {_names(signals)}.")
    names = {sample.name for sample in samples}
    for sample in samples:
        sample.is_signal, sample.is_data = sample in signals, sample not in simulated
        name = base if (base := without_extension(sample.name)) in names else sample.name
        sample.process = (
            "signal" if sample.is_signal else f"other_{name}" if name.lower() == "signal" else name
        )
    return guesses


def _signals(simulated: Sequence[Sample]) -> list[Sample]:
    """Those that are called signal, or else those of a Higgs boson, unless the names leave a doubt."""
    called, higgs = ([s for s in simulated if pattern.search(s.name)] for pattern in _SIGNALS)
    rivals = [] if called else [s for s in simulated if s not in higgs and _PERHAPS_SIGNAL.search(s.name)]
    if not (signals := called or higgs):
        raise ConfigError(f"No file is named like a signal. Give --signal one of: {_names(simulated)}.")
    names = [sample.name for sample in signals]
    decays = {match[1].lower() for name in names if (match := _DECAY.search(name))}
    points = {match[0] for name in names if (match := _MASS_POINT.search(name))}
    if (
        rivals
        or len(points) > 1
        or (not called and (len(decays) > 1 or len({"hh" in n.lower() for n in names}) > 1))
    ):
        raise ConfigError(
            f"The names do not tell which of these are the signal: {_names([*signals, *rivals])}. Give those that "
            "add up to it with --signal. The others become backgrounds, so leave out the files of other hypotheses."
        )
    return signals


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
            (Path(entry) for entry in given if NOMINAL.fullmatch(Path(entry).name) and Path(entry).is_dir()),
            folder,
        )
        yield from _opened_up(inner) if len(given) == 1 or _is_mixed(like) else [str(folder)]


def _children(folder: Path) -> list[str]:
    return [str(path) for path in sorted(folder.iterdir()) if _inside(path)]


def _is_mixed(folder: Path) -> bool:
    kinds = {
        tuple(bool(p.search(_stem(entry))) for p in (_DATA, NOMINAL, *_SIGNALS))
        for entry in _children(folder)
    }
    return len(kinds) > 1 or bool(_MIXED_FOLDER.fullmatch(folder.name))


def _stem(path: str) -> str:
    name = PurePath(path).name
    return _SUFFIX.sub("", name) if _SUFFIX.search(name) or Path(path).is_dir() else PurePath(path).stem


def _inside(path: Path) -> list[str]:
    found = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [
        str(entry)
        for entry in found
        if _SUFFIX.search(entry.name) and entry.is_file()
        if not any(
            part.startswith(".") or part == _LEFT_OVER for part in entry.relative_to(path.parent).parts
        )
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
        with naming(file):
            trees = _trees(file.path)
            if (name := _chosen_tree(file, trees)) != file.tree:
                sample.files[index:] = [
                    File(other.path, name) if other.tree == file.tree else other
                    for other in sample.files[index:]
                ]
            sample.example = sample.files[index]
            with open_tree(file.path, name) as tree:
                sample.tree, sample.branches = tree.name, tree.names
                sample.numbers = tree.names.intersection([*tree.flat_numbers, *_ONE_IN_DELPHES]).difference(
                    tree.faults
                )
                sample.notes, sample.stored_sums = tree.notes, _stored_sums(tree)
                friends = {friend.tree for friend in tree.friends if friend.path == file.path}
                sample.other_trees = {
                    other: found.names if direction(other) and (found := tree.sibling(other)) else frozenset()
                    for other in trees
                    if other not in (*matching(tree.name.partition(";")[0], trees), *friends)
                }
                if tree.entries:
                    return


def _chosen_tree(file: File, trees: Sequence[str]) -> str | None:
    """None if `open_tree` finds it. A tree that is asked for may lie in a folder."""
    if file.tree:
        inside = [name for name in trees if name.endswith(f"/{file.tree}")]
        return inside[0] if len(inside) == 1 and file.tree not in trees else file.tree
    if not trees or {*USUAL_TREES} & {*trees} or (len(trees) == 1 and "*" not in trees[0]):
        return None
    candidates = [name for name in trees if not (direction(name) or _BESIDE_EVENTS.fullmatch(name))]
    usual = [name for word in _NOMINAL_TREES for name in trees if name.lower() == word][:1]
    found = usual or [name for name in candidates if any(map(NOMINAL.search, name.split("/")))] or candidates
    if len(found) > 1:
        raise ConfigError(
            f"{file.path}: holds the trees {listed(found)}. Give one with --tree, or as FILE.root:TREE."
        )
    return found[0] if found else None


def _stored_sums(tree: Tree) -> list[str]:
    """The objects beside the trees that are named like a sum of weights."""
    classes = tree.directory.classnames(cycle=False) if tree.directory else {}
    counters = [name for name, kind in classes.items() if kind.startswith(("TH1", "TParameter", "TVector"))]
    return as_patterns(name for name in counters if re.search(r"(?i)sum|weight|cut_?flow|count|events", name))
