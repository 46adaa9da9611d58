"""One chunk on its way through the nominal selection and each jet variation."""

from collections import Counter
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from vhbb_decorr import Branches, ConfigError, MethodError, SelectedChunk
from vhbb_processors.identity import event_numbers
from vhbb_processors.layouts import Layout
from vhbb_processors.moved_jets import with_scaled_jets
from vhbb_processors.objects import Objects, Particles, holds, non_finite
from vhbb_processors.quality import quality_cuts
from vhbb_processors.tagging import B_JET, is_tagged, jet_kinds, jets_of, tag_formula

_RESERVED = {"dataset", "process", "run", "luminosityBlock", "event", "weight", "score", "category", "fold"}
_LEFT_OUT = "had a non-finite value (NaN or infinity) and had to be left out"
Table = dict[str, np.ndarray]


class JetChunk:
    """`owner` is the JetProcessor."""

    def __init__(self, owner: Any, branches: Branches, layout: Layout, metadata: Mapping[str, Any]) -> None:
        self.owner, self.branches, self.layout = owner, branches, layout
        self.inputs = owner.config.input
        self.process = metadata["process"] if metadata["isMC"] else None
        self.scale, self.is_nominal = metadata["scale"], "variation" not in metadata
        copy = metadata["copies"].get(metadata["filename"], 0)
        self.numbers = partial(event_numbers, branches, layout, renumber=metadata["renumber"], copy=copy)
        self.remarks: Counter[str] = Counter()
        self.stored = Objects(branches, layout)
        self.generated = None
        faulty = non_finite(self.stored)
        if self.process is not None and "weight" in layout.singles:
            self.generated = branches.per_event(layout.singles["weight"])
            faulty |= ~np.isfinite(self.generated)
        self.remarks[_LEFT_OUT] += int(np.count_nonzero(faulty))
        self.sound = ~faulty

    def select(self) -> SelectedChunk:
        moves = self.owner._jet_variations if self.process is not None else []
        acting = [move for move in moves if move.item.acts_on(self.process)]
        numbers = cache(lambda: self.numbers(np.arange(len(self.branches))))
        smearing = self._smearing([move for move in acting if move.smears_nominal], numbers)
        objects = self.stored if smearing is None else with_scaled_jets(self.stored, smearing, self.layout)
        cutflow, nominal, rows = self._table(objects, self.remarks)
        if not self.is_nominal:  # a dataset that is itself a variation is not varied further
            moves = acting = []
        variations = {f"{m.item.name}_{way}": nominal for m in moves for way in m.item.directions}
        for move in acting:
            factors, _, unknown = move.factors(self.stored.stored_jets, numbers, self.layout.to_gev)
            remark = f"had a jet without a finite size for {move.item.name}, which was not moved"
            self.remarks[remark] += _events_with(self.stored.stored_jets, unknown)
            for way in move.item.directions:
                factor = factors[way]
                if smearing is not None:  # a variation of the smearing takes its place
                    factor = factor * np.where(factors["nominal"] == 1, smearing, 1)
                varied = with_scaled_jets(self.stored, factor, self.layout)
                variations[f"{move.item.name}_{way}"] = self._table(varied, Counter())[1]
        return SelectedChunk(cutflow, nominal, variations, self.remarks, self.branches.start + rows)

    def _smearing(self, moves: list[Any], numbers: Any) -> np.ndarray | None:
        """The nominal factor on each stored jet, which is smeared once however many systematics vary that."""
        if not moves:
            return None
        jets = self.stored.stored_jets
        smearing = np.ones(len(jets.pt))
        for move in reversed(moves):
            factors, at, _ = move.factors(jets, numbers, self.layout.to_gev)
            smearing[at] = factors["nominal"][at]
        return smearing

    def _table(self, objects: Objects, remarks: Counter[str]) -> tuple[dict[str, int], Table, np.ndarray]:
        """The cutflow, the selected events' columns, and their places in the chunk."""
        owner, branches, jets = self.owner, objects.branches, objects.jets
        cutflow, eligible = {"all": len(branches)}, self.sound
        is_mc = self.process is not None
        for name, passes in quality_cuts(
            branches, self.layout.singles, self.inputs, owner._mask, is_mc
        ).items():
            eligible = eligible & passes
            cutflow[name] = int(np.count_nonzero(eligible))
        tags = jets.evaluate(tag_formula(owner.settings, self.layout))
        if tags.dtype.kind == "f":
            remark = "had a jet whose tag is NaN, which counts as untagged"
            remarks[remark] += _events_with(jets, np.flatnonzero(np.isnan(tags)))
        jets.kind = jet_kinds(jets, is_tagged(tags, owner.settings), owner.settings)
        passed, own = owner.apply_cuts(objects)
        rows = np.flatnonzero(passed == len(owner.cuts))
        self._check(own, len(rows))
        columns = {
            name: np.asarray(values, np.int32 if name == "n_jets" else float) for name, values in own.items()
        }
        if not eligible.all():
            passed = passed * eligible
            rows, columns = _where(eligible[rows], rows, columns)
        cutflow |= {name: int(np.count_nonzero(passed > index)) for index, name in enumerate(owner.cuts)}
        for name, formula in self.inputs.columns.items():
            values = branches.per_event(formula, rows, columns)
            columns[name] = (
                values if values.dtype == bool else values.astype(float)
            )  # & and ~ need truth values
        if self.inputs.filter:
            rows, columns = _where(
                holds(branches.per_event(self.inputs.filter, rows, columns)), rows, columns
            )
        base = self._base_weight(objects, rows, columns)
        weights = owner._variations.weights(base, self.process, branches, jets, rows, columns, remarks)
        columns |= {name: columns[name].astype(float, copy=False) for name in self.inputs.columns}
        table = {**self.numbers(rows), "weight": weights.pop("weight"), **columns, **weights}
        finite = np.all([np.isfinite(table[name]) for name in ("weight", *columns)], axis=0)
        if not finite.all():
            remarks[_LEFT_OUT] += int(np.count_nonzero(~finite))
            rows, table = _where(finite, rows, table)
        cutflow["filter" if self.inputs.filter else owner.cuts[-1]] = len(rows)
        return cutflow, table, rows

    def _base_weight(self, objects: Objects, rows: np.ndarray, columns: Table) -> np.ndarray:
        if self.process is None:
            return np.ones(len(rows))
        weight = np.full(len(rows), float(self.scale))
        if self.generated is not None:
            weight *= self.generated[rows]
        if self.owner.settings.tagging == "truth":
            jets, efficiency = objects.jets, np.ones(len(rows))
            indices, owners = jets_of(jets.offsets, jets.kind, rows, B_JET)
            np.multiply.at(efficiency, owners, jets.values(self.owner.settings.efficiency, indices))
            weight *= efficiency
        for formula in self.inputs.weight_factors:
            weight *= objects.branches.per_event(formula, rows, columns)
        return weight

    def _check(self, columns: Mapping[str, np.ndarray], rows: int) -> None:
        if _RESERVED & columns.keys() or {len(v) for v in columns.values()} != {rows}:
            raise MethodError(
                f"{type(self.owner).__name__}.apply_cuts must give its columns for just the "
                f"events that pass all cuts, and none named {', '.join(sorted(_RESERVED))}."
            )
        for name in self.inputs.columns:
            if name in columns or name in _RESERVED or name.startswith("weight_"):
                raise ConfigError(
                    f"input.columns: the event table has its own '{name}'. Choose another name."
                )


def _where(keep: np.ndarray, rows: np.ndarray, columns: Table) -> tuple[np.ndarray, Table]:
    return rows[keep], {name: values[keep] for name, values in columns.items()}


def _events_with(jets: Particles, indices: np.ndarray) -> int:
    return len(np.unique(np.searchsorted(jets.offsets, indices, side="right")))
