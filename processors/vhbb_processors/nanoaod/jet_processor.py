"""The base of every selection on jets, leptons and missing momentum."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np

from vhbb_decorr import Branches, ConfigError, FileSummary, MethodError, Processor, SelectedChunk, open_tree
from vhbb_processors.nanoaod.inspection import inspect_file
from vhbb_processors.nanoaod.jet_variations import ChangedTree, JetVariation, with_scaled_jets
from vhbb_processors.nanoaod.layouts import Layout, event_numbers, recognise
from vhbb_processors.nanoaod.objects import (
    JetSettings,
    Objects,
    Particles,
    is_tagged,
    jet_kinds,
    non_finite,
    tag_formula,
)
from vhbb_processors.quality import LuminosityMask, dataset_formula, holds, quality_cuts
from vhbb_processors.refusals import check_unchanged, refuse_table_settings
from vhbb_processors.variations import Variations

_RESERVED = {"dataset", "process", "run", "luminosityBlock", "event", "weight", "score", "category", "fold"}
_LEFT_OUT = "had a non-finite value (NaN or infinity) and had to be left out"
Table = dict[str, np.ndarray]


class JetProcessor(Processor):
    """Reads any supported file, tags jets, weights events and applies the systematics.

    A subclass lists its `cuts`, extends `Settings` with their values, and writes `apply_cuts`.
    The arguments are those of `vhbb_decorr.Processor`.
    """

    Settings: ClassVar[type[JetSettings]] = JetSettings
    applies_dataset_formulas = True
    cuts: ClassVar[tuple[str, ...]]
    """The keys of the cutflow, in order."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        refuse_table_settings(self.config)
        mask = self.config.input.lumi_mask
        self._mask = LuminosityMask(mask) if mask else None
        self._variations = Variations(self.config.systematics, self.settings)
        self._jet_variations = [JetVariation(s) for s in self.config.systematics if s.effect == "jets"]

    @abstractmethod
    def apply_cuts(self, objects: Objects) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Select the events of a chunk. This runs again for each jet variation.

        Args:
            objects: Its `jets`, `electrons`, `muons`, `met` and `met_phi`.

        Returns:
            For each event, how many of `cuts` it passes in a row; and columns for those that pass all.
        """

    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        summary = inspect_file(path, tree, is_mc, self.config, self.settings)
        return replace(summary, notes=[*summary.notes, *self._variations.notes]) if summary.is_mc else summary

    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        with open_tree(metadata["filename"], metadata["treename"], handle) as tree:
            check_unchanged(tree, metadata, handle)
            shared = ChangedTree(tree) if self._jet_variations else tree
            branches = Branches(shared, metadata["entrystart"], metadata["entrystop"])
            with np.errstate(invalid="ignore", over="ignore"):  # non-finite values are counted instead
                return _JetChunk(self, branches, recognise(tree.names, self.config.input), metadata).select()


class _JetChunk:
    """One chunk on its way through the nominal selection and each jet variation."""

    def __init__(
        self, processor: JetProcessor, branches: Branches, layout: Layout, metadata: Mapping[str, Any]
    ) -> None:
        self.processor, self.branches, self.layout = processor, branches, layout
        self.inputs, self.metadata = processor.config.input, metadata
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
        moves = self.processor._jet_variations if self.process is not None else []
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
        processor, branches, jets = self.processor, objects.branches, objects.jets
        cutflow, eligible = {"all": len(branches)}, self.sound
        is_mc = self.process is not None
        for name, passes in quality_cuts(
            branches, self.layout.singles, self.inputs, processor._mask, is_mc
        ).items():
            eligible = eligible & passes
            cutflow[name] = int(np.count_nonzero(eligible))
        tags = jets.evaluate(tag_formula(processor.settings, self.layout))
        if tags.dtype.kind == "f":
            remark = "had a jet whose tag is NaN, which counts as untagged"
            remarks[remark] += _events_with(jets, np.flatnonzero(np.isnan(tags)))
        jets.kind = jet_kinds(jets, is_tagged(tags, processor.settings), processor.settings)
        passed, selected = processor.apply_cuts(objects)
        rows = np.flatnonzero(passed == len(processor.cuts))
        self._check(selected, len(rows))
        columns = {
            name: np.asarray(values, np.int32 if name == "n_jets" else float)
            for name, values in selected.items()
        }
        if not eligible.all():
            passed = passed * eligible
            rows, columns = _where(eligible[rows], rows, columns)
        cutflow |= {name: int(np.count_nonzero(passed > index)) for index, name in enumerate(processor.cuts)}
        for name, formula in self.inputs.columns.items():
            values = branches.per_event(formula, rows, columns)
            columns[name] = (
                values if values.dtype == bool else values.astype(float)
            )  # & and ~ need truth values
        if self.inputs.filter:
            rows, columns = _where(
                holds(branches.per_event(self.inputs.filter, rows, columns)), rows, columns
            )
        last = "filter" if self.inputs.filter else processor.cuts[-1]
        if "dataset_filter" in self.metadata:
            cutflow[last], last = len(rows), "dataset_filter"
            passes = dataset_formula(
                partial(branches.per_event, rows=rows, given=columns), self.metadata, "filter"
            )
            rows, columns = _where(holds(passes), rows, columns)
        base = self._base_weight(objects, rows, columns)
        if "dataset_weight" in self.metadata:
            base *= dataset_formula(
                partial(branches.per_event, rows=rows, given=columns), self.metadata, "weight"
            )
        weights = processor._variations.weights(base, self.process, branches, jets, rows, columns, remarks)
        columns |= {name: columns[name].astype(float, copy=False) for name in self.inputs.columns}
        table = {**self.numbers(rows), "weight": weights.pop("weight"), **columns, **weights}
        finite = np.all([np.isfinite(table[name]) for name in ("weight", *columns)], axis=0)
        if not finite.all():
            remarks[_LEFT_OUT] += int(np.count_nonzero(~finite))
            rows, table = _where(finite, rows, table)
        cutflow[last] = len(rows)
        return cutflow, table, rows

    def _base_weight(self, objects: Objects, rows: np.ndarray, columns: Table) -> np.ndarray:
        if self.process is None:
            return np.ones(len(rows))
        weight = np.full(len(rows), float(self.scale))
        if self.generated is not None:
            weight *= self.generated[rows]
        if self.processor.settings.tagging == "truth":
            jets, efficiency = objects.jets, np.ones(len(rows))
            indices, events = jets.in_events(rows, only_b=True)
            np.multiply.at(efficiency, events, jets.values(self.processor.settings.efficiency, indices))
            weight *= efficiency
        for formula in self.inputs.weight_factors:
            weight *= objects.branches.per_event(formula, rows, columns)
        return weight

    def _check(self, columns: Mapping[str, np.ndarray], rows: int) -> None:
        if _RESERVED & columns.keys() or {len(v) for v in columns.values()} != {rows}:
            raise MethodError(
                f"{type(self.processor).__name__}.apply_cuts must give its columns for just the "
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
