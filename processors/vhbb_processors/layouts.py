"""What the branches are called in NanoAOD, Delphes and PHYSLITE, and in the user's own map."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from vhbb_processors.identification import Identification, identify

_POLAR = ("pt", "eta", "phi")
_CARTESIAN = ("px", "py", "pz")
_AS_STORED = (
    "PHYSLITE's objects get no identification beyond input.electrons.require, input.muons.require and "
    "input.jets.require, and no overlap removal."
)
COLLECTIONS = ("jets", "met", "electrons", "muons")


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
    own_tree = usual.name == "NanoAOD" and "Jet_pt" not in names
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
    found = identify(names, collections) if standard else Identification()
    if usual.name == "PHYSLITE" and settings.objects == "standard":
        found = Identification(applied=(_AS_STORED,))
    for key, formula in found.require.items():
        collections[key]["require"] = formula
    return Layout("flat" if own_tree else usual.name, collections, singles, to_gev, found)


def _overlay(usual: dict[str, str], given: dict[str, str]) -> dict[str, str]:
    replaced = [*_POLAR] if given.keys() & _CARTESIAN else []
    if "energy" in given and "mass" not in given:
        replaced.append("mass")
    return {key: text for key, text in usual.items() if key not in replaced} | given
