"""Samples that are added up although their names or cross sections say that they hold the same physics."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import combinations

from vhbb_decorr.selection.fileset.dataset import Dataset
from vhbb_decorr.selection.fileset.extensions import is_extension, stem

_CAMPAIGN = re.compile(r"(ul)?20[0-3]\d[a-z]*|ul1\d[a-z]*|mc\d\d[a-z]?|(pre|post)(vfp|ee|bpix)|apv")
_SLICE = re.compile(r"(lhe)?(ht|pt[a-z]?|vpt|m|mll|mtt)?\d+to(\d+|inf)|ht\d*|\dj(ets?)?")
_INCLUSIVE = ("inclusive", "incl", "inc")
# Mirror images have equal cross sections, and are different events.
_MIRRORS = re.compile(r"anti|bar|plus|minus|tau|mu|el?|[pm+-]")
_SHIFT = re.compile(r"\w*(up|down)|dn|var|erdon|mtop\w+")
_NO_SHIFT = ("pileup", "setup", "backup", "group")
_MASS_POINT = re.compile(r"m[a-z]{0,3}\d+(p\d+)?")


def lookalikes(found: Sequence[Sequence[Dataset]]) -> Iterator[str]:
    """A note for each set of them. `found` holds the samples, each with its extensions."""
    nominal = [(group[0], stem(group[0])) for group in found if not group[0].variation]
    doubts: dict[tuple[str, str], list[str]] = {}
    told: set[tuple[str, str]] = set()
    for (one, own), (other, theirs) in combinations(nominal, 2):
        doubt = _doubt(one, other, own, theirs)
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
