"""What the branches are called in NanoAOD, Delphes and PHYSLITE, and NanoAOD's usual identification."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vhbb_decorr import Branches, TableEvents

OVERLAP_RADIUS = 0.4
OVERLAP_LEPTON_PT = 7.0
_PREFIXES = {"electrons": "Electron_", "muons": "Muon_", "jets": "Jet_"}
_BRANCH = re.compile(r"\b(?:Electron|Muon|Jet)_\w+")
# A `require` that names such a branch is the user's own identification.
_USERS_OWN = {
    "electrons": re.compile(r"\bElectron_\w*(cutBased|mva|MVA|(?<!pdg)I[dD]\b)"),
    "muons": re.compile(r"\bMuon_\w*(mva|MVA|isPFcand|(?<!pdg)(?<!Iso)I[dD]\b)"),
    "jets": re.compile(r"\bJet_(jetId|passJetId)"),
}

_ELECTRON = (
    "Electron_cutBased >= 1",  # the veto working point, which includes isolation
    "Electron_mvaFall17V2Iso_WPL",
    "Electron_mvaIso_WP90",
)
MUON_FLAG, MUON_DEFINITION = "Muon_looseId", "Muon_isPFcand and (Muon_isGlobal or Muon_isTracker)"
_MUON = (MUON_FLAG, MUON_DEFINITION, "Muon_isPFcand")
_MUON_ISOLATION = ("Muon_pfRelIso04_all < 0.25", "Muon_pfIsoId >= 2")
# From v13 the stored flag is faulty or absent, and the tight criteria of Run 3 are applied instead.
_JET_FROM_FRACTIONS = (
    "where(abs(Jet_eta) <= 2.6, (Jet_neHEF < 0.99) & (Jet_neEmEF < 0.9) & (Jet_chHEF > 0.01)"
    " & (Jet_chMultiplicity > 0) & (Jet_chMultiplicity + Jet_neMultiplicity > 1),"
    " where(abs(Jet_eta) <= 2.7, (Jet_neHEF < 0.9) & (Jet_neEmEF < 0.99),"
    " where(abs(Jet_eta) <= 3, Jet_neHEF < 0.99, (Jet_neMultiplicity >= 2) & (Jet_neEmEF < 0.4))))"
)
# Earlier files of Run 3 lack the multiplicities, and their flag lacks two of the forward criteria.
_JET_MENDED = (
    "(Jet_jetId >= 2) & ((abs(Jet_eta) <= 2.7)"
    " | where(abs(Jet_eta) <= 3, Jet_neHEF < 0.99, Jet_neEmEF < 0.4))"
)
_JET = "Jet_jetId >= 2"
_SHORT = {
    _JET_FROM_FRACTIONS: "Run 3's tight criteria on energy fractions and multiplicities",
    _JET_MENDED: f"{_JET} with Run 3's mended forward criteria",
}
# Type-1 MET corrects for jets above 15 GeV, less their muons, unless they are mostly electromagnetic.
_TYPE_1 = (
    "(1 - Jet_muonSubtrFactor) * (pt * (1 - Jet_muonSubtrFactor) > 15) * (Jet_neEmEF + Jet_chEmEF < 0.9)",
    "(pt > 15) * (Jet_neEmEF + Jet_chEmEF < 0.9)",
)
_POLAR = ("pt", "eta", "phi")
_CARTESIAN = ("px", "py", "pz")
_AS_STORED = (
    "PHYSLITE's objects get no identification beyond input.electrons.require, input.muons.require and "
    "input.jets.require, and no overlap removal."
)
COLLECTIONS = ("jets", "met", "electrons", "muons")


@dataclass(frozen=True)
class Identification:
    """`require` has a formula for each identified collection, and jets near `cleaning` leptons are dropped.

    `met_share` is the part of a jet's change of momentum that the MET loses. `unidentified` are the leptons
    that lack an identification although other objects have one.
    """

    require: dict[str, str] = field(default_factory=dict)
    cleaning: tuple[str, ...] = ()
    met_share: str | None = None
    applied: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()


def _identify(names: Collection[str], collections: dict[str, dict[str, str]]) -> Identification:
    """The standard objects, as far as these branches allow, for collections that are NanoAOD's own."""

    def first(*formulas: str) -> str | None:
        return next((f for f in formulas if all(name in names for name in _BRANCH.findall(f))), None)

    present = [
        key
        for key, prefix in _PREFIXES.items()
        if re.search(rf"\b{prefix}", collections.get(key, {}).get("pt", ""))
    ]
    run_3 = "Jet_puId" not in names and any(
        n in names for n in ("Jet_btagPNetB", "Rho_fixedGridRhoFastjetAll")
    )
    usual = {
        "electrons": [first(*_ELECTRON)],
        "muons": [first(*_MUON), first(*_MUON_ISOLATION)],
        "jets": [first(_JET_FROM_FRACTIONS, *[_JET_MENDED] * run_3, _JET)],
    }
    require, told = {}, []
    for key in present:
        given_rule = collections[key].get("require", "")
        if key == "muons" and _USERS_OWN[key].search(given_rule) and "Iso" not in given_rule:
            rules = usual[key][1:]
        else:
            rules = [] if _USERS_OWN[key].search(given_rule) else usual[key]
        if (chosen := [rule for rule in rules if rule]) or _USERS_OWN[key].search(given_rule):
            chosen += [given_rule] if given_rule else []
            require[key] = " and ".join(f"({rule})" for rule in chosen)
            told.append(f"{key} pass {' and '.join(_SHORT.get(rule, rule) for rule in chosen)}")
    if not require:
        said = "Objects are used as stored: the files have none of NanoAOD's identification branches."
        return Identification(applied=(said,) if present else ())
    cleaning = tuple(
        key
        for key in ("electrons", "muons")
        if key in require and "jets" in collections and first(f"{_PREFIXES[key]}eta {_PREFIXES[key]}phi")
    )
    if cleaning:
        told.append(
            f"jets within ΔR < {OVERLAP_RADIUS} of such {' or '.join(cleaning)} above "
            f"{OVERLAP_LEPTON_PT:g} GeV are dropped"
        )
    applied = f"Standard objects: {'; '.join(told)}. 'input.objects: stored' turns this off."
    unidentified = tuple(
        key for key in present if key != "jets" and key not in require and "require" not in collections[key]
    )
    share = first(*_TYPE_1) if "jets" in present else None
    return Identification(require, cleaning, share, (applied,), unidentified)


@dataclass(frozen=True)
class Layout:
    """A formula for each quantity: `collections["jets"]["pt"]`, or `singles["weight"]` if there is one."""

    name: str
    collections: dict[str, dict[str, str]]
    singles: dict[str, str]
    to_gev: float
    identification: Identification = field(default_factory=Identification)


def _named(prefix: str, **fields: str) -> dict[str, str]:
    return {key: prefix + suffix for key, suffix in fields.items()}


def _nanoaod(names: Collection[str]) -> Layout:
    momenta = {"pt": "pt", "eta": "eta", "phi": "phi", "mass": "mass"}
    met = "PFMET_" if "PFMET_pt" in names and "MET_pt" not in names else "MET_"  # renamed in v15
    return Layout(
        "NanoAOD",
        {
            "jets": _named("Jet_", **momenta, flavour="hadronFlavour"),
            "met": _named(met, pt="pt", phi="phi"),
            "electrons": _named("Electron_", **momenta, charge="charge"),
            "muons": _named("Muon_", **momenta, charge="charge"),
        },
        {"run": "run", "luminosity_block": "luminosityBlock", "event": "event", "weight": "genWeight"},
        1.0,
    )


def _delphes() -> Layout:
    momenta = {"pt": "PT", "eta": "Eta", "phi": "Phi"}
    return Layout(
        "Delphes",
        {
            "jets": _named("Jet.", **momenta, mass="Mass", flavour="Flavor"),
            "met": _named("MissingET.", pt="MET", phi="Phi"),
            "electrons": _named("Electron.", **momenta, charge="Charge") | {"mass": "0"},
            "muons": _named("Muon.", **momenta, charge="Charge") | {"mass": "0"},
        },
        {"event": "Event.Number", "weight": "Event.Weight"},
        1.0,
    )


def _physlite() -> Layout:
    momenta = {"pt": "pt", "eta": "eta", "phi": "phi"}
    return Layout(
        "PHYSLITE",
        {
            "jets": _named("AnalysisJetsAuxDyn.", **momenta, mass="m", flavour="HadronConeExclTruthLabelID"),
            "met": {},
            "electrons": _named("AnalysisElectronsAuxDyn.", **momenta, charge="charge") | {"mass": "0"},
            "muons": _named("AnalysisMuonsAuxDyn.", **momenta, charge="charge") | {"mass": "0"},
        },
        _named(
            "EventInfoAuxDyn.",
            run="runNumber",
            luminosity_block="lumiBlock",
            event="eventNumber",
            weight="mcEventWeights[0]",
        ),
        1e-3,
    )


def recognise(names: Collection[str], settings: Any) -> Layout:
    """The layout of a tree with these branches, under the config's `input` settings."""
    if "AnalysisJetsAuxDyn.pt" in names:
        usual = _physlite()
    elif "Jet.PT" in names or "MissingET.MET" in names:
        usual = _delphes()
    else:
        usual = _nanoaod(names)
    is_flat = usual.name == "NanoAOD" and "Jet_pt" not in names
    collections = {}
    for key in COLLECTIONS:
        given = getattr(settings, key).model_dump(exclude_none=True)
        if not given.pop("absent", False):
            collections[key] = _overlay(usual.collections[key], given)
    # A missing number can be made up, and a missing weight is judged later. What the user names must exist.
    singles = {key: text for key, text in usual.singles.items() if text.partition("[")[0] in names}
    for key in ("run", "luminosity_block", "event", "weight"):
        if getattr(settings, key) is not None:
            singles[key] = getattr(settings, key)
    to_gev = {None: usual.to_gev, "GeV": 1.0, "MeV": 1e-3}[settings.units]
    standard = settings.objects == "standard" and usual.name == "NanoAOD"
    found = _identify(names, collections) if standard else Identification()
    if usual.name == "PHYSLITE" and settings.objects == "standard":
        found = Identification(applied=(_AS_STORED,))
    for key, formula in found.require.items():
        collections[key]["require"] = formula
    return Layout("flat" if is_flat else usual.name, collections, singles, to_gev, found)


def _overlay(usual: dict[str, str], given: dict[str, str]) -> dict[str, str]:
    replaced = [*_POLAR] if given.keys() & _CARTESIAN else []
    if "energy" in given and "mass" not in given:
        replaced.append("mass")
    return {key: text for key, text in usual.items() if key not in replaced} | given


def event_numbers(
    branches: Branches, layout: Layout, rows: np.ndarray, renumber: bool = False, copy: int = 0
) -> dict[str, np.ndarray]:
    """The numbers of these rows. A made-up event number is a hash of the file's UUID plus the entry."""

    def read(key: str, dtype: type) -> np.ndarray:
        if key not in layout.singles or not len(rows):
            return np.zeros(len(rows), dtype)
        values = branches.per_event(layout.singles[key], rows)
        if values.dtype.kind == "f":
            values = np.clip(np.nan_to_num(values), -(2.0**62), 2.0**62).astype(np.int64)
        return values.astype(dtype)

    if renumber or "event" not in layout.singles:
        event = TableEvents.within_file(
            branches.tree, copy, branches.tree.file_entries(branches.start + rows)
        )
    else:
        event = read("event", np.uint64)
    return {
        "run": read("run", np.uint32),
        "luminosityBlock": read("luminosity_block", np.uint32),
        "event": event,
    }
