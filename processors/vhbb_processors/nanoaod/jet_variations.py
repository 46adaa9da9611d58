"""The jet scale and the jet resolution: how far each jet moves, and what moves with it."""

import functools
import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vhbb_decorr import Branches, ConfigError, InputError, Tree
from vhbb_processors.corrections import Correction, constant, quantity
from vhbb_processors.nanoaod.layouts import Layout
from vhbb_processors.nanoaod.objects import Objects, Particles, read_met
from vhbb_processors.quality import holds

_NOMINAL_WORDS = ("nom", "nominal", "central")
_SIGNS = {"up": 1, "down": -1}
_TRUE_PT = re.compile(r"(?i)([\w.]*)pt\b(\s*\[[^\]]*\]|)")
_MATCH_WIDTHS = 3  # CMS takes a true jet that is further away than this for a wrong match
_MOMENTA = ("pt", "mass", "px", "py", "pz", "energy")
_MOMENTUM_NAME = re.compile(r"(?i)(^|[_.:])(pt|mass|m|e|et|met|energy|m?p[xyz])($|_)|pt$")
# Other kinds of MET in NanoAOD that are corrected for the jets' energy scale.
_CORRECTED_MET = ("MET_", "PFMET_", "PuppiMET_", "MET_T1_")
_FROM_JETS = re.compile(r"MET|(?i:(^|[_.:])(met|m?ht)($|[_.:])|jets?[_.:]\w*(pt|mass)$)")
_UNMOVED = re.compile(r"(?i)gen|truth|^(HLT|L1|Flag|trig)|raw")


class JetVariation:
    """One systematic of the type `jet_scale` or `jet_resolution`."""

    def __init__(self, item: Any) -> None:
        self.item, self._who = item, f"Systematic '{item.name}'"
        self._lookup = Correction(item.lookup, item.name, varied=None) if item.lookup else None
        self._truth = getattr(item, "truth_pt", None)
        self.smears_nominal = getattr(item, "smear_nominal", False)
        source = getattr(item, "resolution", None)
        self._resolution = None if source is None else quantity(source, item.name)
        self._nominal = None
        if self._lookup and self._lookup.varied:
            words = self._lookup.words() or ()
            self._nominal = item.lookup.nominal or next((w for w in _NOMINAL_WORDS if w in words), "nominal")
            if item.type == "jet_resolution" and not (self._truth or self._resolution):
                raise ConfigError(
                    f"{self._who}: the lookup is a factor on the resolution, so it needs something to "
                    "multiply. Add truth_pt: 'GenJet_pt[Jet_genJetIdx]', or the simulation's 'resolution'."
                )
        elif self.smears_nominal:
            raise ConfigError(
                f"{self._who}: smear_nominal needs the lookup of a scale factor, with the input that chooses "
                "the variation left out."
            )
        # A size multiplies a jet's whole pT, or only its mismeasurement.
        self._of_mismeasurement = bool(self._truth or self._resolution)
        self._check(np.array([constant(item.size)]), ConfigError)

    def factors(
        self, jets: Particles, numbers: Callable[[], dict[str, np.ndarray]], to_gev: float
    ) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """A factor on each jet for `nominal` and each direction, the jets it acts on, and those without a size."""
        item = self.item
        at = np.flatnonzero(holds(jets.values(item.where))) if item.where else np.arange(len(jets.pt))

        def evaluate(formula: str) -> np.ndarray:
            return jets.values(formula, at)

        def normals() -> np.ndarray:
            # Two systematics that vary one smearing must draw the same numbers.
            name = item.lookup.correction if self._nominal else item.name
            return jet_normals(numbers(), jets.offsets, name)[at]

        with np.errstate(all="ignore"):
            changes = self._sizes(evaluate, len(at))
            unknown = at[~np.isfinite(changes["up"])]
            if self._of_mismeasurement:
                error = 1 - evaluate(self._truth or "0") * to_gev / jets.pt[at]  # NaN without a match
                matched, noise = (error < 1) & bool(self._truth), 0.0
                if angles := _true_angles(jets.branches, item):
                    eta, phi = map(evaluate, angles)
                    turn = (phi - jets.phi[at] + np.pi) % (2 * np.pi) - np.pi
                    matched &= np.hypot(eta - jets.eta[at], turn) < item.match_radius
                if self._resolution:
                    width = self._resolution(evaluate, len(at))
                    matched, noise = matched & (np.abs(error) < _MATCH_WIDTHS * width), width * normals()
                changes = {
                    way: np.where(matched, size * error, noise * np.sqrt(np.maximum((1 + size) ** 2 - 1, 0)))
                    for way, size in changes.items()
                }
            elif item.type == "jet_resolution":
                changes = {"up": changes["up"] * normals()}
        factors = {way: np.ones(len(jets.pt)) for way in ("nominal", *item.directions)}
        for way in changes.keys() & factors.keys():
            factors[way][at] = np.maximum(1 + np.where(np.isfinite(changes[way]), changes[way], 0.0), 0)
        return factors, at, unknown

    def _sizes(self, evaluate: Callable[[str], np.ndarray], count: int) -> dict[str, np.ndarray]:
        """The signed, relative change in each direction."""
        if self._lookup and self._nominal:
            nominal = self._lookup(evaluate, count, self._nominal)
            varied = {way: self._lookup(evaluate, count, getattr(self.item.lookup, way)) for way in _SIGNS}
            self._check(varied["up"] / nominal - 1, InputError)
            if self.smears_nominal:
                return {way: values - 1 for way, values in (varied | {"nominal": nominal}).items()}
            return {way: values / nominal - 1 for way, values in varied.items()}
        size = self._lookup(evaluate, count) if self._lookup else evaluate(self.item.size)
        self._check(size, InputError)
        return {way: sign * size for way, sign in _SIGNS.items()}

    def _check(self, sizes: np.ndarray, error: type[Exception]) -> None:
        sizes = np.abs(sizes[np.isfinite(sizes) & (sizes != 0)])
        typical = float(np.median(sizes)) if len(sizes) else 0.0
        # Doubling and removing the mismeasurement is a choice that one can make, but no lookup's result.
        if typical <= (0.5 if not self._of_mismeasurement else 0.8 if self._lookup else 1.0):
            return
        cure = "The size is a relative change: write 0.02 for 2%, not 1.02 or 2"
        if self._lookup:
            cure = (
                "This lookup seems to be a scale factor. Leave the input that chooses its variation out of "
                "'inputs', and the size is taken from up over nominal; or look up the uncertainty instead"
            )
        raise error(f"{self._who}: a size of {typical:.3g} is a variation of {typical:.0%}. {cure}.")


def jet_normals(numbers: dict[str, np.ndarray], offsets: np.ndarray, name: str) -> np.ndarray:
    """A standard normal for each jet that depends only on `name`, its event's numbers and its place there."""
    state = np.full(len(offsets) - 1, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]), np.uint64)
    for values in numbers.values():
        state = _mix(state ^ values.astype(np.uint64))
    counts = np.diff(offsets)
    place = np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts)
    first = _mix(np.repeat(state, counts) ^ place.astype(np.uint64))
    radius, angle = (((bits >> np.uint64(12)) + 0.5) / 2.0**52 for bits in (first, _mix(first)))
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)  # Box and Muller


def _mix(bits: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _true_angles(branches: Branches, item: Any) -> tuple[str, str] | None:
    """The formulas of η and φ of each jet's true jet, if the match is to be tested and can be."""
    if not (getattr(item, "truth_pt", None) and getattr(item, "match_radius", None)):
        return None

    def formula(angle: str) -> str | None:
        if given := getattr(item, f"truth_{angle}"):
            return given
        # Only the branch and its index: a factor for the unit does not apply to an angle.
        found = _TRUE_PT.search(item.truth_pt)
        guesses = [found[1] + spelt + found[2] for spelt in (angle, angle.title())] if found else []
        return next((guess for guess in guesses if not branches.lacks(guess)), None)

    eta, phi = formula("eta"), formula("phi")
    return (eta, phi) if eta and phi else None


def unmatched_note(head: Branches, item: Any) -> str | None:
    if not (getattr(item, "truth_pt", None) and item.match_radius) or _true_angles(head, item):
        return None
    return (
        f"the systematic '{item.name}' finds no angles of the true jets, so matches are NOT limited to "
        f"ΔR < {item.match_radius:g}. Give truth_eta and truth_phi, or set match_radius to null"
    )


class ChangedTree(Tree):
    """A tree in which some branches are changed as they are read. Each is read from `source` only once."""

    def __init__(
        self, source: Tree, changes: Mapping[str, Callable[[Any], np.ndarray]] | None = None
    ) -> None:
        super().__init__(source.path, source.name, source.entries, source.uuid, source.names)
        self._source, self._changes = source, changes or {}
        self._read, self.faults = functools.cache(source.read), source.faults

    def read(self, name: str, start: int, stop: int) -> Any:
        column = self._read(name, start, stop)
        change = self._changes.get(_one_spelling(name))
        return column._replace(values=change(column)) if change else column

    def kind(self, name: str) -> Any:
        return self._source.kind(name)

    def text(self, name: str, start: int, stop: int) -> np.ndarray:
        return self._source.text(name, start, stop)

    def title(self, name: str) -> str:
        return self._source.title(name)

    def file_entries(self, entries: np.ndarray) -> np.ndarray:
        return self._source.file_entries(entries)


def with_scaled_jets(objects: Objects, factors: np.ndarray, layout: Layout) -> Objects:
    """Each stored jet's four-momentum times its factor. What the jets gain, the MET loses."""
    branches, jets = objects.branches, objects.stored_jets
    gain = jets.pt * factors - jets.pt
    if share := layout.identification.met_share:
        gain *= jets.values(share)
    events = np.repeat(np.arange(len(objects)), np.diff(jets.offsets))
    pushes = (gain * f(jets.phi, dtype=float) for f in (np.cos, np.sin))
    shift = [np.bincount(events, np.where(np.isfinite(push), push, 0), len(objects)) for push in pushes]

    def shifted(pt: np.ndarray, phi: np.ndarray) -> dict[str, np.ndarray]:
        x, y = pt * np.cos(phi, dtype=float) - shift[0], pt * np.sin(phi, dtype=float) - shift[1]
        moved = (shift[0] != 0) | (shift[1] != 0)  # the rest must keep their exact values
        pt, phi = np.where(moved, np.hypot(x, y), pt), np.where(moved, np.arctan2(y, x), phi)
        return {"pt": pt, "phi": phi, "px": x, "py": y}

    def of_jets(column: Any) -> np.ndarray:
        same = column.offsets is not None and np.array_equal(column.offsets, jets.offsets)
        return column.values * factors if same else column.values

    def of_met(formulas: Mapping[str, str], field: str, name: str, column: Any) -> np.ndarray:
        new = shifted(*read_met(branches, formulas, layout.to_gev))[field]
        new = new if field == "phi" else new / layout.to_gev
        if formulas[field] == name:
            return new
        old = branches.per_event(formulas[field])  # the formula has its own unit, or picks an item
        ratio = np.divide(new, old, out=np.ones(len(old)), where=old != 0)
        return column.values * (
            ratio if column.offsets is None else np.repeat(ratio, np.diff(column.offsets))
        )

    changes: dict[str, Callable[[Any], np.ndarray]] = {
        _one_spelling(name): of_jets for name in _jet_branches(branches, layout)
    }
    for name, (formulas, field) in _met_branches(branches, layout).items():
        changes[_one_spelling(name)] = functools.partial(of_met, formulas, field, name)
    moved = Branches(ChangedTree(branches.tree, changes), branches.start, branches.stop)
    met = shifted(objects.met, objects.met_phi)
    return objects.replaced(moved, jets.scaled(factors), met["pt"], met["phi"])


def left_behind(branches: Branches, layout: Layout, formulas: list[str]) -> list[str]:
    """The branches in these formulas that look made from jets or MET, and yet cannot move with them."""
    moving = {_one_spelling(n) for n in (*_jet_branches(branches, layout), *_met_branches(branches, layout))}
    names = {name for formula in formulas for name in branches.needs(formula) if name in branches.tree.names}
    momenta = [layout.collections[key].get(field) for key in ("jets", "met") for field in _MOMENTA]
    unclear = {
        name for text in momenta if text and not _carriers(branches, text) for name in branches.needs(text)
    }
    suspects = {name for name in names if _FROM_JETS.search(name) and not _UNMOVED.search(name)}
    return sorted(name for name in suspects | (names & unclear) if _one_spelling(name) not in moving)


def _one_spelling(name: str) -> str:
    return name.replace(":", ".")


def _carriers(branches: Branches, formula: str) -> list[str]:
    """The branches that give a momentum its size: Jet_pt in Jet_pt * Jet_bRegCorr."""
    names = [name for name in branches.needs(formula) if name in branches.tree.names]
    return names if len(names) == 1 else [name for name in names if _MOMENTUM_NAME.search(name)]


def _jet_branches(branches: Branches, layout: Layout) -> set[str]:
    formulas = layout.collections["jets"]
    names = {name for field in _MOMENTA if field in formulas for name in _carriers(branches, formulas[field])}
    return names | ({"Jet_pt", "Jet_mass"} if any(name.startswith("Jet_") for name in names) else set())


def _met_branches(branches: Branches, layout: Layout) -> dict[str, tuple[Mapping[str, str], str]]:
    """For each branch, the formulas of the MET that it belongs to, and which of them it is in."""
    kinds = [{field: prefix + field for field in ("pt", "phi")} for prefix in _CORRECTED_MET]
    kinds = [kind for kind in kinds if set(kind.values()) <= branches.tree.names]
    return {
        name: (formulas, field)
        for formulas in (*kinds, layout.collections["met"])
        for field, formula in formulas.items()
        for name in _carriers(branches, formula)
    }
