"""Jets, leptons and missing momentum of a chunk, as flat arrays in GeV and radians."""

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from vhbb_decorr import Branches, InputError
from vhbb_processors.layouts import Layout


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
        self._branches, self._key, self._to_gev = branches, key, layout.to_gev
        self._formulas = layout.collections.get(key, {})
        self._kept: np.ndarray | None = None
        if not self._formulas:
            self._stored = self.offsets = np.zeros(len(branches) + 1, np.int64)
            return
        self._stored = self.offsets = branches.offsets(self._formulas.get("pt") or self._formulas["px"])
        if "require" in self._formulas:
            self._kept = np.flatnonzero(self.evaluate(self._formulas["require"]))
            self.offsets = np.searchsorted(self._kept, self._stored)

    def evaluate(
        self, formula: str, objects: np.ndarray | None = None, given: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """A branch or an expression of branches, for each object or for those with these indices."""
        if self._kept is not None:
            objects = self._kept if objects is None else self._kept[objects]
        return self._branches.per_object(formula, self._stored, objects, given)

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
    """What a selection sees: `jets`, `electrons` and `muons`, and for each event `met` and `met_phi`."""

    def __init__(self, branches: Branches, layout: Layout) -> None:
        self.jets = Particles(branches, "jets", layout)
        self.electrons = Particles(branches, "electrons", layout)
        self.muons = Particles(branches, "muons", layout)
        met = layout.collections["met"]
        if "px" in met:
            x, y = (branches.per_event(met[key]).astype(np.float64) * layout.to_gev for key in ("px", "py"))
            self.met, self.met_phi = np.hypot(x, y), np.arctan2(y, x)
        else:
            self.met = _floats(branches.per_event(met["pt"]), layout.to_gev)
            self.met_phi = _floats(branches.per_event(met["phi"]))

    def __len__(self) -> int:
        return len(self.met)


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


def with_scaled_jets(objects: Objects, factors: np.ndarray) -> Objects:
    """Each jet's four-momentum times its factor. What the jets gain, the MET loses."""
    varied, jets = copy.copy(objects), objects.jets
    varied.jets = copy.copy(jets)
    with np.errstate(all="ignore"):  # events with non-finite values are left out later
        varied.jets.pt, varied.jets.mass = jets.pt * factors, jets.mass * factors
        gain = varied.jets.pt - jets.pt
        events = np.repeat(np.arange(len(objects)), np.diff(jets.offsets))
        shift = [np.bincount(events, gain * f(jets.phi, dtype=float), len(objects)) for f in (np.cos, np.sin)]
        x = objects.met * np.cos(objects.met_phi, dtype=float) - shift[0]
        y = objects.met * np.sin(objects.met_phi, dtype=float) - shift[1]
    moved = (shift[0] != 0) | (shift[1] != 0)  # the rest must keep their exact values
    varied.met = np.where(moved, np.hypot(x, y), objects.met)
    varied.met_phi = np.where(moved, np.arctan2(y, x), objects.met_phi)
    return varied
