"""Datasets with a `variation`, paired into systematics and matched to the nominal ones that they replace."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from vhbb_decorr.config.dataset_systematics import DatasetSystematic
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.extensions import samples, stem
from vhbb_decorr.selection.fileset.loading import Fileset

# scaleup, JES_Down, hdampUP, and ATLAS's JET_JER__1down.
_DIRECTED = re.compile(r"(.*?)(__1|[-_. ]*)(up|down|dn)", re.IGNORECASE)

Replacements = dict[str, tuple[str, ...]]
"""For each variation dataset, the nominal ones that it stands in for."""


@dataclass(frozen=True)
class VariedDatasets:
    """The systematics of a fileset, and what differs in each of their tables, such as `scale_up`."""

    systematics: tuple[DatasetSystematic, ...]
    tables: dict[str, Replacements]
    notes: tuple[str, ...]


def varied_datasets(fileset: Fileset, taken: Collection[str]) -> VariedDatasets:
    """`taken` are the names of the config's own systematics."""
    found = samples(fileset)
    nominal = [group for group in found if not group[0].variation]
    process = {dataset.name: dataset.label for dataset in fileset.datasets}
    by_word: dict[str, list[list[Dataset]]] = {}
    for group in found:
        if group[0].variation:
            by_word.setdefault(group[0].variation, []).append(group)
    replacing = {word: _replacements(groups, nominal, fileset) for word, groups in by_word.items()}
    systematics, notes = [], []
    tables: dict[str, Replacements] = {}
    for name, words in sorted(_paired(replacing, fileset.source).items()):
        if name in taken:
            raise ConfigError(
                f"{fileset.source}: the variation '{words[0]}' and a systematic of the config are both named "
                f"'{name}', so it would count twice. Remove or rename one of the two."
            )
        processes = tuple(sorted({process[dataset] for dataset in replacing[words[0]]}))
        systematic = DatasetSystematic(name=name, processes=processes, two_sided=len(words) > 1)
        systematics.append(systematic)
        tables |= {f"{name}_{way}": replacing[w] for way, w in zip(systematic.directions, words, strict=True)}
        kept = [g[0].name for g in nominal if g[0].label in processes]
        if kept := [dataset for dataset in kept if dataset not in _replaced(replacing[words[0]])]:
            notes.append(
                f"The systematic '{name}' has no dataset for {', '.join(kept)}, which it leaves as is."
            )
    return VariedDatasets(tuple(systematics), tables, tuple(notes))


def _replaced(replacements: Replacements) -> set[str]:
    return set().union(*replacements.values())


def _paired(replacing: dict[str, Replacements], source: str) -> dict[str, list[str]]:
    """Each systematic's name, with its word for up and, if there is one, for down."""
    sides: dict[str, list[tuple[bool, str]]] = {}
    for word in sorted(replacing):
        match = _DIRECTED.fullmatch(word)
        key, down = (match[1].lower(), match[3].lower() != "up") if match else (f"({word.lower()})", False)
        sides.setdefault(key, []).append((down, word))
    paired: dict[str, list[str]] = {}
    for found in sides.values():
        downs, words = zip(*sorted(found), strict=True)
        if len(set(downs)) < len(downs):
            raise ConfigError(f"{source}: the variations {', '.join(words)} look alike. Spell each one way.")
        if odd := _replaced(replacing[words[0]]) ^ _replaced(replacing[words[-1]]):
            raise ConfigError(
                f"{source}: '{min(odd)}' is varied by only one of '{words[0]}' and '{words[1]}'. Add the other "
                "dataset, or give the lone one a variation name of its own, which the fit then mirrors."
            )
        match = _DIRECTED.fullmatch(words[0])
        # Alone, 'pileup' is no upward 'pile', and a downward shift keeps its word so that its sign shows.
        directed = match and (len(words) > 1 or (not downs[0] and (match[2] or match[3] != "up")))
        name = re.sub(r"[^A-Za-z0-9_]+", "_", match[1] if match and directed else words[0]).strip("_")[:90]
        name = name if name[:1].isalpha() else f"variation_{name}".rstrip("_")
        if paired.setdefault(name, list(words)) != list(words):
            raise ConfigError(
                f"{source}: the variations '{paired[name][0]}' and '{words[0]}' would both be the systematic "
                f"'{name}'. Rename one."
            )
    return paired


def _replacements(
    varied: Sequence[Sequence[Dataset]], nominal: Sequence[Sequence[Dataset]], fileset: Fileset
) -> Replacements:
    replacements: Replacements = {}
    for group in varied:
        dataset = group[0]
        kin = [g for g in nominal if g[0].label == dataset.label and dataset.years in ((), g[0].years)]
        peers = [g[0] for g in varied if (g[0].label, g[0].years) == (dataset.label, dataset.years)]
        targets = _targets(dataset, kin, peers)
        if not targets or not set(dataset.varies) <= {d.name for g in targets for d in g}:
            known = ", ".join(g[0].name for g in kin) or "none"
            raise ConfigError(
                f"{fileset.where(dataset)}: it is not clear what its variation '{dataset.variation}' replaces. "
                f"Name nominal datasets of the same process and year under 'varies' (there are: {known})."
            )
        if any(bool(g[0].xsec) != bool(dataset.xsec) for g in targets):
            raise ConfigError(
                f"{fileset.where(dataset)}: of it and the dataset that it varies, only one has an xsec. Give both."
            )
        replacements |= {member.name: tuple(d.name for g in targets for d in g) for member in group}
    _check_totals([g[0] for g in varied], [g[0] for g in nominal], replacements, fileset)
    return replacements


def _targets(
    dataset: Dataset, kin: Sequence[Sequence[Dataset]], peers: Sequence[Dataset]
) -> Sequence[Sequence[Dataset]]:
    """As stated; else by name or part; else the whole process, or the one sample with its cross section."""
    if dataset.varies:
        return [group for group in kin if {member.name for member in group} & set(dataset.varies)]
    for matches in (
        [group for group in kin if stem(group[0]) == stem(dataset)],
        [group for group in kin if dataset.part and group[0].part == dataset.part],
        kin,
    ):
        if len(matches) == 1:
            return matches
    if dataset.xsec and math.isclose(_xsec(peers), _xsec([group[0] for group in kin]), rel_tol=0.01):
        return kin
    equal = [group for group in kin if dataset.xsec and group[0].xsec == dataset.xsec]
    return equal if len(equal) == 1 else []


def _xsec(datasets: Sequence[Dataset]) -> float:
    return math.fsum(dataset.xsec or 0 for dataset in datasets)


def _check_totals(
    varied: Sequence[Dataset], nominal: Sequence[Dataset], replacements: Replacements, fileset: Fileset
) -> None:
    """Two samples that each stand for the whole of what they replace would double it."""
    for targets in dict.fromkeys(replacements.values()):
        standing = [dataset for dataset in varied if replacements[dataset.name] == targets]
        ratio = _xsec(standing) / (_xsec([d for d in nominal if d.name in targets]) or math.nan)
        if len(standing) > 1 and ratio > 1.5:
            raise ConfigError(
                f"{fileset.source}: {', '.join(d.name for d in standing)} all replace '{targets[0]}' in the "
                f"variation '{standing[0].variation}', with {ratio:.3g} times its cross section. Give each its "
                "own variation, or mark an extension with 'extends'."
            )
