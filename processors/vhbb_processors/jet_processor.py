"""The base of every selection on jets, leptons and missing momentum."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from vhbb_decorr import Branches, FileSummary, Processor, SelectedChunk, open_tree
from vhbb_processors.identity import check_unchanged
from vhbb_processors.inspection import inspect_file
from vhbb_processors.jet_chunk import JetChunk
from vhbb_processors.jet_variations import JetVariation
from vhbb_processors.layouts import recognise
from vhbb_processors.moved_jets import ChangedTree
from vhbb_processors.objects import Objects
from vhbb_processors.quality import LuminosityMask
from vhbb_processors.table_settings import refuse_table_settings
from vhbb_processors.tagging import JetSettings
from vhbb_processors.variations import Variations


class JetProcessor(Processor):
    """Reads any supported file, tags jets, weights events and applies the systematics.

    A subclass lists its `cuts`, extends `Settings` with their values, and writes `apply_cuts`.
    """

    Settings: ClassVar[type[JetSettings]] = JetSettings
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
        """For each event, how many of `cuts` it passes in a row; and columns for those that pass all.

        This runs again for each jet variation.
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
                return JetChunk(self, branches, recognise(tree.names, self.config.input), metadata).select()
