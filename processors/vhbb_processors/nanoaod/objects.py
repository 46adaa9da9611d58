"""Jets, leptons and missing momentum of a chunk, as flat arrays in GeV and radians; and which jets count."""

import copy
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Literal

import numba
import numpy as np
from pydantic import Field, model_validator

from vhbb_decorr import Branches, InputError, Settings
from vhbb_processors.nanoaod.kernels import mark_near, offsets_of_kept
from vhbb_processors.nanoaod.layouts import OVERLAP_LEPTON_PT, OVERLAP_RADIUS, Layout
from vhbb_processors.quality import holds

_KINEMATICS = {name: re.compile(rf"(?<![\w.:]){name}\b") for name in ("pt", "eta", "phi", "mass")}
JET, B_JET = 1, 2
_PHYSLITE_TAGGER = re.compile(r"(BTagging_\w+\.\w+)(?![\w\[])")
_PHYSLITE_LINK = "AnalysisJetsAuxDyn.btaggingLink.m_persIndex"


def _floats(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """float32 stays as it is, since widening a whole chunk costs as much as selecting it."""
    if values.dtype != np.float32 or factor != 1:
        return np.multiply(values, factor, dtype=np.float64)
    return np.require(values, requirements=["C", "W"])  # or numba compiles each kernel once more


class Particles:
    """One collection. The objects of event i are those from `offsets[i]` up to `offsets[i + 1]`.

    `pt`, `eta`, `phi`, `mass` and `charge` are read when first used. They are in the file's order.
    """

    kind: np.ndarray
    """For jets: 0 if it fails the jet definition, 1 for a jet, 2 for a b-jet."""

    def __init__(self, branches: Branches, key: str, layout: Layout) -> None:
        self.branches, self._key, self._to_gev = branches, key, layout.to_gev
        self._formulas = layout.collections.get(key, {})
        self._kept: np.ndarray | None = None
        if not self._formulas:
            self._stored = self.offsets = np.zeros(len(branches) + 1, np.int64)
            return
        self._stored = self.offsets = branches.offsets(self._formulas.get("pt") or self._formulas["px"])

    def evaluate(
        self, formula: str, objects: np.ndarray | None = None, given: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """A branch or an expression of branches, for each object or for those with these indices."""
        if self._kept is not None:
            objects = self._kept if objects is None else self._kept[objects]
        return self.branches.per_object(formula, self._stored, objects, given)

    def values(self, formula: str, objects: np.ndarray | None = None) -> np.ndarray:
        """As `evaluate`, where pt, eta, phi and mass are the object's, in GeV and after any variation."""
        fields = {name: getattr(self, name) for name, word in _KINEMATICS.items() if word.search(formula)}
        given = {name: values if objects is None else values[objects] for name, values in fields.items()}
        return self.evaluate(formula, objects, given).astype(np.float64)

    def required(self, allowed: np.ndarray | None = None) -> "Particles":
        """Of the stored objects, those that pass `require` and are allowed."""
        if "require" in self._formulas:
            passes = holds(self.values(self._formulas["require"]))
            allowed = passes if allowed is None else passes & allowed
        if allowed is None:
            return self
        chosen, kept = copy.copy(self), np.flatnonzero(allowed)
        chosen._kept, chosen.offsets = kept, offsets_of_kept(self._stored, allowed)
        vars(chosen).update({name: vars(self)[name][kept] for name in vars(self).keys() & _KINEMATICS.keys()})
        return chosen

    def scaled(self, factors: np.ndarray) -> "Particles":
        """Each four-momentum times its factor."""
        scaled = copy.copy(self)
        scaled.pt, scaled.eta, scaled.phi = self.pt * factors, self.eta, self.phi
        scaled.mass = self.mass * factors
        return scaled

    def reading(self, branches: Branches) -> "Particles":
        """The same objects, with formulas evaluated on other branches."""
        other = copy.copy(self)
        other.branches = branches
        return other

    def in_events(self, rows: np.ndarray, only_b: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the jets, or the b-jets, of the events `rows`; and for each its place in `rows`."""
        return jets_of(self.offsets, self.kind, rows, B_JET if only_b else JET)

    def is_b(self, objects: np.ndarray) -> np.ndarray:
        return self.kind[objects] == B_JET

    def true_flavour(self, objects: np.ndarray) -> np.ndarray | None:
        """5, 4 or 0 for each of these jets; None if the file does not say."""
        if self.branches.lacks(self._formulas["flavour"]):
            return None
        codes = np.abs(self.values(self._formulas["flavour"], objects))
        return np.where(np.isin(codes, (4, 5)), codes, 0)

    @cached_property
    def pt(self) -> np.ndarray:
        if "px" in self._formulas:
            return np.hypot(self._wide("px"), self._wide("py"))
        return self._field("pt", self._to_gev)

    @cached_property
    def eta(self) -> np.ndarray:
        if "px" in self._formulas:
            with np.errstate(all="ignore"):
                return np.where(self.pt == 0, 0.0, np.arcsinh(self._wide("pz") / self.pt))
        return self._field("eta")

    @cached_property
    def phi(self) -> np.ndarray:
        if "px" in self._formulas:
            return np.arctan2(self._wide("py"), self._wide("px"))
        return self._field("phi")

    @cached_property
    def mass(self) -> np.ndarray:
        if "mass" in self._formulas or "energy" not in self._formulas:
            return self._field("mass", self._to_gev)
        with np.errstate(all="ignore"):
            momentum = self.pt * np.cosh(self.eta, dtype=np.float64)
            # Rounding can leave the energy just under the momentum.
            return np.sqrt(np.maximum(self._wide("energy") ** 2 - momentum**2, 0))

    @cached_property
    def charge(self) -> np.ndarray:
        return self._field("charge")

    def _wide(self, field: str) -> np.ndarray:
        return self._field(field).astype(np.float64) * self._to_gev

    def _field(self, field: str, factor: float = 1.0) -> np.ndarray:
        if not self._formulas:
            return np.empty(0, np.float32)
        if field not in self._formulas:
            raise InputError(f"{self.branches.tree.path}: name a branch for input.{self._key}.{field}.")
        return _floats(self.evaluate(self._formulas[field]), factor)


class Objects:
    """What a selection sees: `jets`, `electrons` and `muons`, and for each event `met` and `met_phi`.

    `stored_jets` also has the jets that fail identification or overlap with a lepton.
    """

    def __init__(self, branches: Branches, layout: Layout) -> None:
        self.branches = branches
        self.electrons = Particles(branches, "electrons", layout).required()
        self.muons = Particles(branches, "muons", layout).required()
        self.stored_jets = Particles(branches, "jets", layout)
        near = [_near(self.stored_jets, getattr(self, key)) for key in layout.identification.cleaning]
        self._apart = ~np.any(near, axis=0) if near else None
        self.jets = self.stored_jets.required(self._apart)
        self.met, self.met_phi = read_met(branches, layout.collections["met"], layout.to_gev)

    def __len__(self) -> int:
        return len(self.met)

    def replaced(
        self, branches: Branches, stored_jets: Particles, met: np.ndarray, met_phi: np.ndarray
    ) -> "Objects":
        """With other jets and MET, which `branches` agree with."""
        other = copy.copy(self)
        other.branches, other.met, other.met_phi = branches, met, met_phi
        other.stored_jets = stored_jets.reading(branches)
        other.jets = other.stored_jets.required(self._apart)
        return other


def read_met(branches: Branches, formulas: Mapping[str, str], to_gev: float) -> tuple[np.ndarray, np.ndarray]:
    """Its size in GeV, and its azimuth."""
    if "px" in formulas:
        x, y = (branches.per_event(formulas[key]).astype(np.float64) * to_gev for key in ("px", "py"))
        return np.hypot(x, y), np.arctan2(y, x)
    return _floats(branches.per_event(formulas["pt"]), to_gev), _floats(branches.per_event(formulas["phi"]))


def _near(jets: Particles, leptons: Particles) -> np.ndarray:
    """Whether each jet overlaps with a lepton of its event."""
    near = np.zeros(jets.offsets[-1], bool)
    angles = (jets.offsets, jets.eta, jets.phi), (leptons.offsets, leptons.eta, leptons.phi)
    mark_near(*angles, leptons.pt > OVERLAP_LEPTON_PT, OVERLAP_RADIUS, near)
    return near


def non_finite(objects: Objects) -> np.ndarray:
    """Whether each event has a jet, a lepton pT or a MET that is NaN or infinite."""
    faulty = ~(np.isfinite(objects.met) & np.isfinite(objects.met_phi))
    jets = objects.jets
    lists = [(jets.offsets, values) for values in (jets.pt, jets.eta, jets.phi, jets.mass)]
    lists += [(leptons.offsets, leptons.pt) for leptons in (objects.electrons, objects.muons)]
    for offsets, values in lists:
        if not (finite := np.isfinite(values)).all():
            faulty[np.searchsorted(offsets, np.flatnonzero(~finite), side="right") - 1] = True
    return faulty


class JetSettings(Settings):
    """The jet and b-jet definitions, in GeV."""

    jet_pt: float = Field(20.0, ge=0, description="Least pT of a central jet.")
    jet_eta: float = Field(2.5, gt=0, description="Greatest |eta| of a central jet, and of a b-jet.")
    forward_jet_pt: float = Field(30.0, ge=0, description="Least pT of a forward jet.")
    forward_jet_eta: float = Field(4.5, gt=0, description="Greatest |eta| of a forward jet.")
    tagging: Literal["truth", "discriminant"] = Field(
        "truth",
        description="truth: flavour 5, weighted by an efficiency. discriminant: above a working point.",
    )
    discriminant: str | None = Field(None, description="The tagger's branch, such as Jet_btagDeepFlavB.")
    working_point: float | None = Field(None, description="A jet is tagged above this value.")
    efficiency: str = Field(
        "0.80 * tanh(0.003 * pt) * 30 / (1 + 0.086 * pt)",
        coerce_numbers_to_str=True,
        description="Efficiency of truth tagging, as an expression of a b-jet's pt and eta.",
    )

    @model_validator(mode="after")
    def _complete(self) -> "JetSettings":
        given = [self.discriminant is not None, self.working_point is not None]
        if self.tagging == "discriminant" and not all(given):
            raise ValueError("tagging by discriminant needs both discriminant and working_point")
        if self.tagging == "truth" and any(given):
            raise ValueError("discriminant and working_point need 'tagging: discriminant'")
        return self


def tag_formula(settings: JetSettings, layout: Layout) -> str:
    """The formula that tagging reads for each jet."""
    if settings.discriminant is None:
        return layout.collections["jets"]["flavour"]
    if layout.name == "PHYSLITE":  # its taggers are a collection of their own, which each jet points into
        return _PHYSLITE_TAGGER.sub(rf"\1[{_PHYSLITE_LINK}]", settings.discriminant)
    return settings.discriminant


def is_tagged(values: np.ndarray, settings: JetSettings) -> np.ndarray:
    """Whether each jet is tagged, given the values of `tag_formula`."""
    if settings.working_point is None:
        return (np.abs(values) if values.dtype.kind != "u" else values) == 5
    return values > settings.working_point


def jet_kinds(jets: Particles, tagged: np.ndarray, settings: JetSettings) -> np.ndarray:
    limits = (settings.jet_pt, settings.jet_eta, settings.forward_jet_pt, settings.forward_jet_eta)
    return _kinds(jets.pt, jets.eta, tagged, *limits)


@numba.njit(cache=True, nogil=True)
def _kinds(
    pt: np.ndarray,
    eta: np.ndarray,
    tagged: np.ndarray,
    central_pt: float,
    central_eta: float,
    forward_pt: float,
    forward_eta: float,
) -> np.ndarray:
    kinds = np.empty(len(pt), np.uint8)
    for j in range(len(pt)):  # without branches, so that it vectorises
        central = abs(eta[j]) < central_eta
        jet = (central & (pt[j] > central_pt)) | ((abs(eta[j]) < forward_eta) & (pt[j] > forward_pt))
        kinds[j] = np.uint8(jet) + np.uint8(jet & central & tagged[j])
    return kinds


@numba.njit(cache=True, nogil=True)
def jets_of(
    offsets: np.ndarray, kinds: np.ndarray, rows: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the jets of at least this kind in `rows`, and for each its place in `rows`."""
    room = 0
    for row in rows:
        room += offsets[row + 1] - offsets[row]
    jets, owners, found = np.empty(room, np.int64), np.empty(room, np.int64), 0
    for place, row in enumerate(rows):
        for j in range(offsets[row], offsets[row + 1]):
            jets[found], owners[found] = j, place
            found += kinds[j] >= least
    return jets[:found], owners[:found]
