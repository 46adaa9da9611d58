"""Jets, leptons and missing momentum of a chunk, as flat arrays in GeV and radians."""

import copy
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from vhbb_decorr import Branches, InputError
from vhbb_processors.identification import OVERLAP_LEPTON_PT, OVERLAP_RADIUS
from vhbb_processors.layouts import Layout

_KINEMATICS = {name: re.compile(rf"(?<![\w.:]){name}\b") for name in ("pt", "eta", "phi", "mass")}


def _floats(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
    """float32 stays as it is, since widening a whole chunk costs as much as selecting it."""
    if values.dtype != np.float32 or factor != 1:
        return np.multiply(values, factor, dtype=np.float64)
    return np.require(values, requirements=["C", "W"])  # or numba compiles each kernel once more


def holds(values: np.ndarray) -> np.ndarray:
    """Where a formula is true. NaN is not."""
    return (values != 0) & (values == values)


class Particles:
    """One collection. The objects of event i are those from `offsets[i]` up to `offsets[i + 1]`.

    `pt`, `eta`, `phi`, `mass` and `charge` are read when first used. They are in the file's order.
    """

    kind: np.ndarray
    """For jets: 0 if it fails the jet definition, 1 for a jet, 2 for a b-jet."""

    def __init__(self, branches: Branches, key: str, layout: Layout) -> None:
        self._branches, self._key, self._to_gev = branches, key, layout.to_gev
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
        return self._branches.per_object(formula, self._stored, objects, given)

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
        chosen._kept, chosen.offsets = kept, np.searchsorted(kept, self._stored)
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
        other._branches = branches
        return other

    def true_flavour(self, objects: np.ndarray) -> np.ndarray | None:
        """5, 4 or 0 for each of these jets; None if the file does not say."""
        if self._branches.lacks(self._formulas["flavour"]):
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
            raise InputError(f"{self._branches.tree.path}: name a branch for input.{self._key}.{field}.")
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
    hard = np.flatnonzero(leptons.pt > OVERLAP_LEPTON_PT)
    events = np.searchsorted(leptons.offsets, hard, side="right") - 1
    counts = np.diff(jets.offsets)[events]
    lepton = np.repeat(hard, counts)
    jet = np.repeat(jets.offsets[events + 1] - np.cumsum(counts), counts) + np.arange(len(lepton))
    turn = np.subtract(jets.phi[jet], leptons.phi[lepton], dtype=np.float64)
    distance = np.hypot(jets.eta[jet] - leptons.eta[lepton], (turn + np.pi) % (2 * np.pi) - np.pi)
    near = np.zeros(jets.offsets[-1], bool)
    near[jet[distance < OVERLAP_RADIUS]] = True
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
