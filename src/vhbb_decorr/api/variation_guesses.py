"""From the names of trees, weights and branches, such as JES__1up, to the systematics that a config declares."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vhbb_decorr.api.dataset_guesses import NOMINAL, Sample, direction
from vhbb_decorr.readers.branches import Branches
from vhbb_decorr.readers.opening import open_tree

Systematic = dict[str, Any]
_ROWS = 2000
_FAR = np.log(3)  # no variation changes most weights by more


class _Offer(NamedTuple):
    """A systematic that one sample could have, and the trees or branches that it would use."""

    sample: Sample
    settings: Systematic
    uses: Collection[str]


def varied_trees(samples: Sequence[Sample], needed: Collection[str]) -> list[Systematic]:
    """Those of the trees that have the `needed` branches."""
    offers = []
    for sample in samples:
        usable = [name for name, names in sample.other_trees.items() if names.issuperset(needed)]
        for pair in _paired(usable):
            settings = {"name": _label(pair, sample.tree), "type": "tree"} | _relative(sample.tree, pair)
            offers.append(_Offer(sample, settings, pair.values()))
    return _declared(samples, offers)


def varied_branches(samples: Sequence[Sample], read: Collection[str]) -> list[Systematic]:
    """Those of the branches that are named like one in `read`, with a direction."""
    offers = []
    for sample in samples:
        nominals = _nominals(sample.branches)
        for pair in _paired(sample.branches.difference(read)):
            if (nominal := _counterpart(pair, nominals)) in read:
                settings = {"name": _label(pair, nominal), "type": "branches"} | _relative(nominal, pair)
                # The same suffix acts on every branch, and so on the weights too.
                patterns = [settings[way] for way in pair]
                uses = [
                    pattern.replace("{}", stem)
                    for pattern in patterns
                    for stem, name in nominals.items()
                    if name.endswith(settings.get("nominal", ""))
                ]
                offers.append(_Offer(sample, settings, uses))
    return _declared(samples, offers)


def varied_weights(samples: Sequence[Sample], weight: str) -> list[Systematic]:
    """Those of the weights with a direction that are not yet used."""
    heads: dict[str, pd.DataFrame] = {}
    factors: set[str] = set()
    for sample in samples:
        with open_tree(sample.example.path, sample.example.tree) as tree:
            rows = Branches(tree, 0, min(tree.entries, _ROWS))
            if not rows.lacks(weight):
                factors.update(rows.needs(weight))
                names = {weight, *sample.weights & sample.numbers}
                heads[sample.name] = pd.DataFrame(
                    {name: rows.per_event(name).astype(float) for name in names}
                )
    values = pd.concat(heads.values()) if heads else pd.DataFrame()
    nominals, offers = _nominals(list(values)), []
    for pair in _paired(set(values).difference([weight], *(sample.used for sample in samples))):
        nominal = _counterpart(pair, nominals)
        if settings := _weight_settings(values, weight, pair, nominal, nominal in factors):
            settings = {"name": _label(pair, nominal if nominal == weight else "")} | settings
            having = [s for s in samples if {*pair.values(), nominal or weight} <= set(heads.get(s.name, ()))]
            offers += [_Offer(sample, settings, pair.values()) for sample in having]
    return _declared(samples, offers)


def named_apart(systematics: Sequence[Systematic]) -> list[Systematic]:
    """Each with a name of its own."""
    named: dict[str, Systematic] = {}
    for item in systematics:
        name = item["name"]
        while name in named:
            name += "_"
        named[name] = item | {"name": name}
    return list(named.values())


def _weight_settings(
    values: pd.DataFrame, weight: str, pair: dict[str, str], nominal: str, is_factor: bool
) -> Systematic | None:
    """A varied weight replaces a factor, replaces the whole, or is a factor itself. Its values tell which."""
    varied = values[pair["up"]]
    if nominal and nominal != weight and _distance(varied / values[nominal])[1] < _FAR:
        if is_factor:
            return {"type": "replacement_weight", "replaces": nominal} | pair
        return {"type": "weight"} | {way: f"{name} / {nominal}" for way, name in pair.items()}
    whole, factor = _distance(varied / values[weight]), _distance(varied)
    if whole == factor:  # every weight is 1
        return {"type": "weight"} | pair if factor[1] < _FAR else None
    for one, other in zip(whole, factor, strict=True):
        if max(one, other) > 2 * min(one, other) + 1e-6:
            kind, (_, distance) = ("replacement_weight", whole) if one < other else ("weight", factor)
            return {"type": kind} | pair if distance < _FAR else None
    return None


def _distance(ratios: pd.Series) -> tuple[float, float]:
    """How much their logarithms scatter, and how far they are from 0."""
    logs = np.log(ratios[np.isfinite(ratios) & (ratios > 0)].to_numpy())
    return (logs.std(), np.abs(logs).mean()) if len(logs) else (np.inf, np.inf)


def _paired(names: Iterable[str]) -> list[dict[str, str]]:
    """Names that differ only in their direction. A lone one is called up, as the fit mirrors it."""
    pairs: dict[tuple[str, str], dict[str, str]] = {}
    for name in sorted(names):
        if found := direction(name):
            pairs.setdefault((found["stem"], found["rest"]), {})[
                "up" if found["way"].lower() == "up" else "down"
            ] = name
    return [
        {"up": p["up"], "down": p["down"]} if len(p) == 2 else {"up": min(p.values())} for p in pairs.values()
    ]


def _split(nominal: str) -> tuple[str, str]:
    """A name without its suffix such as _NOSYS, and that suffix."""
    mark = NOMINAL.search(nominal)
    return (
        (nominal[: mark.start()], mark[0])
        if mark and mark.start() and mark.end() == len(nominal)
        else (nominal, "")
    )


def _nominals(names: Collection[str]) -> dict[str, str]:
    return {_split(name)[0]: name for name in sorted(names) if not direction(name)}


def _counterpart(pair: Mapping[str, str], stems: Mapping[str, str]) -> str:
    """The nominal name with which the varied one begins: the longest that ends where a word ends."""
    varied = pair["up"]
    ends = [
        match.start() for match in re.finditer(r"[_.]|(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=Up|Down)", varied)
    ]
    return next((stems[varied[:end]] for end in reversed(ends) if varied[:end] in stems), "")


def _relative(nominal: str, pair: Mapping[str, str]) -> Systematic:
    """Varied names as patterns of the nominal one where they hold it, so that all samples share them."""
    stem, suffix = _split(nominal)
    if not all(stem in name for name in pair.values()):
        return dict(pair)
    patterns = {way: name.replace(stem, "{}", 1) for way, name in pair.items()}
    return ({"nominal": suffix} if suffix else {}) | patterns


def _label(pair: Mapping[str, str], nominal: str) -> str:
    found = direction(pair["up"])
    assert found is not None
    words = re.sub(r"(?i)^weight_", "", found["stem"].replace(_split(nominal)[0], "", 1) or found["stem"])
    label = re.sub(r"[^A-Za-z0-9]+", "_", words).strip("_")[:80]
    return label if label[:1].isalpha() else f"variation_{label}".rstrip("_")


def _declared(samples: Sequence[Sample], offers: Sequence[_Offer]) -> list[Systematic]:
    """What all datasets of a process offer alike. They note what is thereby used."""
    groups: dict[tuple[Any, ...], dict[str, _Offer]] = {}
    for offer in offers:
        groups.setdefault(tuple(offer.settings.items()), {})[offer.sample.name] = offer
    declared = []
    for settings, group in groups.items():
        lacking = {sample.process for sample in samples if sample.name not in group}
        taken = [offer for offer in group.values() if offer.sample.process not in lacking]
        for offer in taken:
            offer.sample.used.update(offer.uses)
        processes = sorted({offer.sample.process for offer in taken})
        declared += [dict(settings) | ({"processes": processes} if lacking else {})] * bool(taken)
    return declared
