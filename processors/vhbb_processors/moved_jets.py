"""The objects of a chunk after its jets have moved, and the branches that move with them."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vhbb_decorr import Branches, Tree
from vhbb_processors.layouts import Layout
from vhbb_processors.objects import Objects, read_met

_MOMENTA = ("pt", "mass", "px", "py", "pz", "energy")
_MOMENTUM_NAME = re.compile(r"(?i)(^|[_.:])(pt|mass|m|e|et|met|energy|m?p[xyz])($|_)|pt$")
# Other kinds of MET in NanoAOD that are corrected for the jets' energy scale.
_CORRECTED_MET = ("MET_", "PFMET_", "PuppiMET_", "MET_T1_")
_FROM_JETS = re.compile(r"MET|(?i:(^|[_.:])(met|m?ht)($|[_.:])|jets?[_.:]\w*(pt|mass)$)")
_UNMOVED = re.compile(r"(?i)gen|truth|^(HLT|L1|Flag|trig)|raw")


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
