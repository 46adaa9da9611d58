"""The hard processes, and which of their events are worth a shower.

A filter returns the chance to keep a hard event, and a kept event weighs the inverse of that chance.
So only a chance of zero cuts anything away; the rest moves computing time to where the selection is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

NEUTRINOS = (12, 14, 16)

_TO_NEUTRINOS = ("23:onMode = off", "23:onIfAny = 12 14 16")
_TO_LEPTONS = ("24:onMode = off", "24:onIfAny = 11 13 15")
_HIGGS_TO_B = ("25:onMode = off", "25:onIfMatch = 5 -5")
_PURE_Z = "WeakZ0:gmZmode = 2"
# Weighted, and unbiased: about three times the resolved g -> bb pairs for the same time.
_MORE_B_QUARKS = (
    "Enhancements:doEnhance = on",
    "Enhancements:overSampleFSR = 1.5",
    "EnhancedSplittings:List = {fsr:G2BB=5}",
)

FORCED_DECAYS = {23: _TO_NEUTRINOS, 24: _TO_LEPTONS}
"""How a Les Houches file's undecayed boson is made to decay."""

Filter = Callable[[Sequence[Any], float], float]
"""(final particles of the hard event, generator cut in GeV) -> the chance to keep it."""


@dataclass(frozen=True)
class Process:
    """One dataset that `simulate` can make."""

    code: int  # part of every event number and seed: never change one
    label: str  # the fileset's `process`
    commands: tuple[str, ...]
    chance: Filter | None = None
    cuts_pt_hat: bool = True
    b_from_shower: bool = False
    run: int = 1  # the events' run number


def _pt(particles: Sequence[Any]) -> float:
    return math.hypot(sum(p.px() for p in particles), sum(p.py() for p in particles))


def _invisible_pt(final: Sequence[Any]) -> float:
    """The most that neutrinos can carry, if tau leptons give them all or nothing."""
    neutrinos = [p for p in final if p.idAbs() in NEUTRINOS]
    return max(_pt(neutrinos), _pt(neutrinos + [p for p in final if p.idAbs() == 15]))


def _one_z_to_each(final: Sequence[Any], cut: float) -> float:
    return float(sum(p.idAbs() == 5 for p in final) == 2)


def _likely_selected(final: Sequence[Any], cut: float) -> float:
    chance = min(1.0, max((_invisible_pt(final) / (1.5 * cut)) ** 4, 0.05))
    if any(p.idAbs() in (11, 13) and p.pT() > 10 and abs(p.eta()) < 2.4 for p in final):
        chance /= 4  # most of these meet the lepton veto
    if sum(p.idAbs() <= 5 and p.pT() > 35 for p in final) >= 4:
        chance /= 3  # and most of these have too many jets
    return chance


def _invisible_top_pair(final: Sequence[Any], cut: float) -> float:
    return _likely_selected(final, cut) if _invisible_pt(final) > cut else 0.0


PROCESSES = {
    "ZH": Process(1, "VH", ("HiggsSM:ffbar2HZ = on", *_HIGGS_TO_B, *_TO_NEUTRINOS)),
    "WH": Process(2, "VH", ("HiggsSM:ffbar2HW = on", *_HIGGS_TO_B, *_TO_LEPTONS)),
    "ZZ": Process(
        3,
        "diboson",
        ("WeakDoubleBoson:ffbar2gmZgmZ = on", _PURE_Z, "23:onMode = off", "23:onIfAny = 5 12 14 16"),
        _one_z_to_each,
    ),
    "WZ": Process(
        4, "diboson", ("WeakDoubleBoson:ffbar2ZW = on", "23:onMode = off", "23:onIfAny = 5", *_TO_LEPTONS)
    ),
    "ttbar": Process(
        5, "ttbar", ("Top:gg2ttbar = on", "Top:qqbar2ttbar = on"), _invisible_top_pair, cuts_pt_hat=False
    ),
    "Zbb": Process(
        6,
        "Zjets",
        (
            "WeakBosonAndParton:qqbar2gmZg = on",
            "WeakBosonAndParton:qg2gmZq = on",
            _PURE_Z,
            *_TO_NEUTRINOS,
            *_MORE_B_QUARKS,
        ),
        _likely_selected,
        b_from_shower=True,
    ),
    "Wbb": Process(
        7,
        "Wjets",
        ("WeakBosonAndParton:qqbar2Wg = on", "WeakBosonAndParton:qg2Wq = on", *_TO_LEPTONS, *_MORE_B_QUARKS),
        _likely_selected,
        b_from_shower=True,
    ),
}

FROM_LES_HOUCHES = {
    23: ("Zbb", Process(8, "Zjets", (), cuts_pt_hat=False)),
    24: ("Wbb", Process(9, "Wjets", (), cuts_pt_hat=False)),
}
"""The dataset that a Les Houches file supplies, by its boson."""


def has_two_b_quarks(partons: Sequence[Any]) -> bool:
    """Whether a showered event could give two b-jets. The limits lie well outside those on b-jets."""
    return sum(p.idAbs() == 5 and p.isFinal() and p.pT() > 5 and abs(p.eta()) < 3.2 for p in partons) >= 2
