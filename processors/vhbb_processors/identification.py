"""NanoAOD's usual identification of leptons and jets. The branches that a file has tell its version."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

OVERLAP_RADIUS = 0.4
OVERLAP_LEPTON_PT = 7.0
_PREFIXES = {"electrons": "Electron_", "muons": "Muon_", "jets": "Jet_"}
_BRANCH = re.compile(r"\b(?:Electron|Muon|Jet)_\w+")
# A `require` that names such a branch is the user's own identification.
_OWN = {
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


def identify(names: Collection[str], collections: dict[str, dict[str, str]]) -> Identification:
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
        own = collections[key].get("require", "")
        if key == "muons" and _OWN[key].search(own) and "Iso" not in own:
            rules = usual[key][1:]
        else:
            rules = [] if _OWN[key].search(own) else usual[key]
        if (chosen := [rule for rule in rules if rule]) or _OWN[key].search(own):
            chosen += [own] if own else []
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
