"""The base of every selection on jets, leptons and missing momentum."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import uproot

from vhbb_decorr import (
    Branches,
    ConfigError,
    FileSummary,
    InputError,
    MethodError,
    Processor,
    SelectedChunk,
    open_tree,
)
from vhbb_processors.identity import event_numbers
from vhbb_processors.inspection import inspect_file
from vhbb_processors.layouts import Layout, recognise
from vhbb_processors.objects import Objects, non_finite, with_scaled_jets
from vhbb_processors.quality import LuminosityMask, quality_cuts
from vhbb_processors.tagging import B_JET, JetSettings, is_tagged, jet_kinds, tag_formula
from vhbb_processors.variations import Variations, on_jets, over_jets

_RESERVED = {"dataset", "process", "run", "luminosityBlock", "event", "weight", "score", "category", "fold"}
_LEFT_OUT = "had a non-finite value (NaN or infinity) and had to be left out"


class JetProcessor(Processor):
    """Reads any supported file, tags jets, weights events and applies the systematics.

    A subclass lists its `cuts`, extends `Settings` with their values, and writes `apply_cuts`.
    """

    Settings: ClassVar[type[JetSettings]] = JetSettings
    cuts: ClassVar[tuple[str, ...]]
    """The keys of the cutflow, in order."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        mask = self.config.input.lumi_mask
        self._mask = LuminosityMask(mask) if mask else None
        self._variations = Variations(self.config.systematics)

    @abstractmethod
    def apply_cuts(self, objects: Objects) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """For each event, how many of `cuts` it passes in a row; and columns for those that pass all.

        This runs again for each jet variation.
        """

    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        return inspect_file(path, tree, is_mc, self.config.input, self.settings)

    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        path = metadata["filename"]
        with open_tree(path, metadata["treename"], handle) as tree:
            # coffea's own name for a Parquet file is a hash of its path, which says nothing.
            named = isinstance(handle, uproot.ReadOnlyDirectory) or tree.is_ttree or "part" in metadata
            if not tree.entries or (named and metadata["fileuuid"].replace("-", "") != tree.uuid.hex()):
                raise InputError(
                    f"{path}: was replaced after its events were counted. Run again; in a Runner of your "
                    "own, with metadata_cache={}."
                )
            branches = Branches(tree, metadata["entrystart"], metadata["entrystop"])
            with np.errstate(invalid="ignore", over="ignore"):  # non-finite values are counted instead
                return _Chunk(self, branches, recognise(tree.names, self.config.input), metadata).select()


class _Chunk:
    """One chunk on its way through the nominal selection and each jet variation."""

    def __init__(
        self, owner: JetProcessor, branches: Branches, layout: Layout, metadata: Mapping[str, Any]
    ) -> None:
        self.owner, self.branches, self.layout = owner, branches, layout
        self.inputs = owner.config.input
        self.process = metadata["process"] if metadata["isMC"] else None
        self.scale = metadata["scale"]
        copy = metadata["copies"].get(metadata["filename"], 0)
        self.numbers = partial(event_numbers, branches, layout, renumber=metadata["renumber"], copy=copy)
        self.remarks: Counter[str] = Counter()
        self.objects = Objects(branches, layout)
        tags = self.objects.jets.evaluate(tag_formula(owner.settings, layout))
        self.tagged = is_tagged(tags, owner.settings)
        if tags.dtype.kind == "f":
            self._remark(
                "had a jet whose tag is NaN, which counts as untagged", np.flatnonzero(np.isnan(tags))
            )
        self.generated = None
        faulty = non_finite(self.objects)
        if self.process is not None and "weight" in layout.singles:
            self.generated = branches.per_event(layout.singles["weight"])
            faulty |= ~np.isfinite(self.generated)
        self.remarks[_LEFT_OUT] += int(np.count_nonzero(faulty))
        self.eligible = ~faulty

    def select(self) -> SelectedChunk:
        owner = self.owner
        cutflow = {"all": len(self.branches)}
        is_mc = self.process is not None
        for name, passes in quality_cuts(self.branches, self.layout, self.inputs, owner._mask, is_mc).items():
            self.eligible &= passes
            cutflow[name] = int(np.count_nonzero(self.eligible))
        passed, nominal, rows = self._table(self.objects, self.remarks)
        for index, name in enumerate(owner.cuts):
            cutflow[name] = int(np.count_nonzero(passed > index))
        cutflow[owner.cuts[-1]] = len(nominal["weight"])
        variations: dict[str, dict[str, np.ndarray]] = {}
        for item in owner._variations.of_jets if is_mc else ():
            if not item.acts_on(self.process):
                variations |= {f"{item.name}_{way}": nominal for way in item.directions}
                continue
            numbers = partial(self.numbers, np.arange(len(self.branches)))
            factors, unknown = owner._variations.jet_factors(
                item, self.objects.jets, numbers, self.layout.to_gev
            )
            self._remark(f"had a jet without a finite size for {item.name}, which was not moved", unknown)
            for way, factor in factors.items():
                varied = with_scaled_jets(self.objects, factor)
                variations[f"{item.name}_{way}"] = self._table(varied, Counter())[1]
        return SelectedChunk(cutflow, nominal, variations, self.remarks, self.branches.start + rows)

    def _remark(self, remark: str, jets: np.ndarray) -> None:
        self.remarks[remark] += len(np.unique(np.searchsorted(self.objects.jets.offsets, jets, side="right")))

    def _table(
        self, objects: Objects, remarks: Counter[str]
    ) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
        objects.jets.kind = jet_kinds(objects.jets, self.tagged, self.owner.settings)
        passed, own = self.owner.apply_cuts(objects)
        rows = np.flatnonzero(passed == len(self.owner.cuts))
        self._check(own, len(rows))
        columns = {
            name: np.asarray(values, np.int32 if name == "n_jets" else float) for name, values in own.items()
        }
        if not self.eligible.all():
            passed, keep = passed * self.eligible, self.eligible[rows]
            rows, columns = rows[keep], {name: values[keep] for name, values in columns.items()}
        for name, formula in self.inputs.columns.items():
            columns[name] = self.branches.per_event(formula, rows, columns).astype(float)
        base = self._base_weight(objects, rows, columns)
        weights = self.owner._variations.weights(
            base, self.process, self.branches, objects.jets, rows, columns, remarks
        )
        table = {**self.numbers(rows), "weight": weights.pop("weight"), **columns, **weights}
        finite = np.all([np.isfinite(table[name]) for name in ("weight", *columns)], axis=0)
        if not finite.all():
            remarks[_LEFT_OUT] += int(np.count_nonzero(~finite))
            table = {name: values[finite] for name, values in table.items()}
        return passed, table, rows[finite]

    def _base_weight(self, objects: Objects, rows: np.ndarray, columns: dict[str, np.ndarray]) -> np.ndarray:
        if self.process is None:
            return np.ones(len(rows))
        weight = np.full(len(rows), float(self.scale))
        if self.generated is not None:
            weight *= self.generated[rows]
        if self.owner.settings.tagging == "truth":
            efficiency = partial(on_jets, objects.jets, self.owner.settings.efficiency)
            weight *= over_jets(objects.jets, rows, B_JET, efficiency)
        for formula in self.inputs.weight_factors:
            weight *= self.branches.per_event(formula, rows, columns)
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
