"""Which datasets hold the same physics: extensions, which share a sum of weights, and overlaps by mistake."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.selection.fileset.dataset import NOMINAL, Dataset
from vhbb_decorr.selection.fileset.loading import Fileset

# As in tt_ext1, and in CMS's catalogue, where the version may differ too: /TT/..._ext1-v2/NANOAODSIM.
_EXTENSION = re.compile(
    r"[-_. ]+ext(ension)?[-_]?\d*(?![a-z0-9])|(?<=[a-z])ext\d+$|-v\d+(?=/)", re.IGNORECASE
)
_CAMPAIGN = re.compile(r"(ul)?20[0-3]\d[a-z]*|ul1\d[a-z]*|mc\d\d[a-z]?|(pre|post)(vfp|ee|bpix)|apv")
_SLICE = re.compile(r"(lhe)?(ht|pt[a-z]?|vpt|m|mll|mtt)?\d+to(\d+|inf)|ht\d*|\dj(ets?)?")
_INCLUSIVE = ("inclusive", "incl", "inc")
# Mirror images have equal cross sections, and are different events.
_MIRRORS = re.compile(r"anti|bar|plus|minus|tau|mu|el?|[pm+-]")
_SHIFT = re.compile(r"\w*(up|down)|dn|var|erdon|mtop\w+")
_NO_SHIFT = ("pileup", "setup", "backup", "group")
_MASS_POINT = re.compile(r"m[a-z]{0,3}\d+(p\d+)?")


def without_extension(name: str) -> str:
    return _EXTENSION.sub("", name)


def stem(dataset: Dataset) -> str:
    """Its name without the marks of an extension, and without the word for its variation."""
    name = without_extension(dataset.name).lower()
    words = [re.escape(dataset.variation.lower())] if dataset.variation else []
    words += [rf"(?<![a-z]){word}(?![a-z])" for word in NOMINAL]
    return " ".join(re.findall(r"[^\W_]+[+-]?(?![^\W_])|[^\W_]+", re.sub("|".join(words), " ", name)))


def with_relatives(fileset: Fileset) -> Fileset:
    """An extension or a variation takes what its metadata leaves open from the dataset that it goes with."""
    datasets = {dataset.name: dataset for dataset in fileset.datasets}
    for dataset in sorted(fileset.datasets, key=is_extension):
        for key, name in [("extends", dataset.extends), *(("varies", name) for name in dataset.varies)]:
            others = [n for n, d in datasets.items() if n != dataset.name and d.is_mc is not False]
            if name is not None and name not in others:
                raise ConfigError(
                    f"{fileset.where(dataset)}: {key} names '{name}', which is no other simulated dataset. "
                    f"{suggest(name, others)}"
                )
        if dataset.varies and not dataset.variation:
            raise ConfigError(f"{fileset.where(dataset)}: has 'varies', so name its 'variation' too.")
        if (base := _base(dataset, datasets)) is not None:
            datasets[dataset.name] = replace(
                dataset,
                process=dataset.process or base.label,
                xsec=dataset.xsec or (base.xsec if len(dataset.varies) <= 1 else None),
                years=dataset.years or base.years,
                part=dataset.part or base.part,
                variation=dataset.variation or base.variation,
                filter=dataset.filter or base.filter,
                weight=dataset.weight or base.weight,
                from_data=dataset.from_data or (base.from_data and dataset.is_mc is None),
            )
    return replace(fileset, datasets=tuple(datasets.values()))


def is_extension(dataset: Dataset) -> bool:
    """By its metadata or its name."""
    marks = [match[0] for match in _EXTENSION.finditer(dataset.name)]
    return bool(dataset.extends) or any("ext" in mark.lower() for mark in marks)


def _base(dataset: Dataset, datasets: dict[str, Dataset]) -> Dataset | None:
    if named := dataset.extends or next(iter(dataset.varies), None):
        return datasets[named]
    if dataset.is_mc is False or not (dataset.variation or is_extension(dataset)):
        return None
    kin = [
        other
        for other in datasets.values()
        if other.is_mc is not False
        and not other.variation
        and (other.xsec or dataset.variation)
        and stem(other) == stem(dataset)
        and dataset.process in (None, other.label)
        and dataset.years in ((), other.years)
        and dataset.part in (None, other.part)
    ]
    bases = [other for other in kin if not is_extension(other)] or kin[:1]
    return bases[0] if len({(base.label, base.years, base.part) for base in bases}) == 1 else None


def samples(fileset: Fileset) -> list[list[Dataset]]:
    """The simulated datasets, each together with its extensions."""
    datasets = {dataset.name: dataset for dataset in fileset.datasets if dataset.is_mc is not False}
    namesakes: dict[object, list[Dataset]] = {}
    for dataset in datasets.values():
        root, visited = dataset, {dataset.name}
        while root.extends:
            if root.extends in visited:
                raise ConfigError(f"{fileset.where(dataset)}: extends itself through '{root.name}'.")
            visited.add(root.extends)
            root = datasets[root.extends]
        key = (stem(root), root.label, root.years, root.variation, root.part) if root.xsec else root.name
        namesakes.setdefault(key, []).append(dataset)
    found = []
    for group in namesakes.values():
        found += [group] if any(map(is_extension, group)) else [[dataset] for dataset in group]
    for first, *extensions in found:
        for other in extensions:
            _check_extension(first, other, fileset.where(other))
    return found


def _check_extension(first: Dataset, other: Dataset, where: str) -> None:
    if not first.xsec or not other.xsec:
        raise ConfigError(
            f"{where}: only datasets with an xsec can share a sum of weights. Give it to '{first.name}', or "
            "scale the weights of both in their files and remove 'extends'."
        )
    ours, theirs = ((d.label, d.years, d.variation) for d in (first, other))
    if ours != theirs or not math.isclose(first.xsec, other.xsec, rel_tol=1e-3):
        raise ConfigError(
            f"{where}: is one sample with '{first.name}', so it needs the same process, year, variation and "
            f"xsec ({first.xsec:g} pb, not {other.xsec:g}). If they hold different events, give each "
            "its own 'part' in the metadata."
        )


def overlap_notes(found: Sequence[Sequence[Dataset]]) -> Iterator[str]:
    """A note for each set of samples whose names or cross sections say that they overlap.

    `found` holds the samples, each with its extensions.
    """
    nominal = [(group[0], stem(group[0])) for group in found if not group[0].variation]
    doubts: dict[tuple[str, str], list[str]] = {}
    told: set[tuple[str, str]] = set()
    for (one, ours), (other, theirs) in combinations(nominal, 2):
        doubt = _doubt(one, other, ours, theirs)
        if doubt and (other.name, doubt) not in told:
            told.add((other.name, doubt))
            doubts.setdefault((one.name, doubt), []).append(other.name)
    for (name, doubt), others in doubts.items():
        listed = ", ".join(f"'{other}'" for other in others)
        yield (
            f"The datasets '{name}' and {listed} are added up, but {doubt}. If they hold different events, "
            "give each its own 'part' in the metadata."
        )


def _doubt(one: Dataset, other: Dataset, *stems: str) -> str | None:
    other_part = one.part and other.part and one.part != other.part
    # Stitched or split: whether these do share events shows in the selected ones.
    other_part = other_part or (one.filter, one.weight) != (other.filter, other.weight)
    if other_part or (one.years and other.years and not set(one.years) & set(other.years)):
        return None
    fewer, more = sorted(
        ({word for word in name.split() if word not in _INCLUSIVE} for name in stems), key=len
    )
    apart = fewer ^ more
    related = one.label == other.label or not (one.process or other.process)
    if fewer < more and any(_SHIFT.fullmatch(word) and word not in _NO_SHIFT for word in apart):
        return "they are named like a sample and its variations. Give those their 'variation' in the metadata"
    if related and any(map(_SLICE.fullmatch, apart)):
        overlap = "they are named like an inclusive sample and its slices, which overlap. Keep one kind"
        return overlap if fewer < more else None
    is_signal = one.signal or one.label.lower().startswith("sig")
    numbered = is_signal and all(word.isdecimal() and 10 < int(word) < 10_000 for word in apart)
    masses = numbered or all(map(_MASS_POINT.fullmatch, apart))
    if one.label == other.label and len(apart) == 2 and masses and not any(map(_CAMPAIGN.fullmatch, apart)):
        return "they are named like one process at several masses. Keep one, or make the others variations"
    if not (one.xsec and other.xsec):
        if not apart and (is_extension(one) or is_extension(other)):
            return (
                "they are named like a sample and its extension. Unless their weights were normalised "
                "together, that doubles the yield: give both their xsec"
            )
        return None
    renamed = all(map(_CAMPAIGN.fullmatch, apart))
    equal = math.isclose(one.xsec, other.xsec, rel_tol=1e-3)
    mirrored = len({_MIRRORS.sub("", name).replace(" ", "") for name in stems}) == 1
    alike = one.label == other.label or (related and bool(fewer & more))
    if (renamed and (related or equal)) or (equal and alike and not mirrored):
        return (
            "they look like the same sample, and each gets the whole luminosity. Say in the metadata how they "
            "belong together, with 'year', 'extends' or 'variation'"
        )
    return None
