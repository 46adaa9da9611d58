"""The processor for flat ntuples, in which each row is an event."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from vhbb_decorr import FileSummary, Processor, SelectedChunk, open_tree
from vhbb_processors.identity import check_unchanged
from vhbb_processors.quality import LuminosityMask
from vhbb_processors.table_chunk import TableChunk
from vhbb_processors.table_events import TableEvents
from vhbb_processors.table_inspection import inspect_table
from vhbb_processors.table_settings import refuse_object_settings
from vhbb_processors.variations import Variations


class TableProcessor(Processor):
    """Takes the branches of a flat file as the event table, in any names and units.

    A subclass may write `derive`, to make cuts and columns of any branches, and state its `defaults`.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"training": {"tuned": True}}
    weights_are_yields = True
    keep: ClassVar[tuple[str, ...]] = ("*",)
    """The flat branches that become columns unless `input.keep` is set, as names or patterns."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        inputs, systematics = self.config.input, self.config.systematics
        refuse_object_settings(self.config)
        self._keep = self.keep if inputs.keep is None else inputs.keep
        self._mask = LuminosityMask(inputs.lumi_mask) if inputs.lumi_mask else None
        self._factors = Variations([item for item in systematics if item.type != "replacement_weight"])
        self._corrections = Variations([item for item in systematics if item.type == "correction"])

    def derive(self, events: TableEvents) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """Cuts in their order, and further columns: each by name, with one value for each event.

        `events["FatJet_pt"]` is a branch as an awkward array. None fails a cut, and is NaN in a column.
        This runs again for each systematic that varies branches or trees.
        """
        return {}, {}

    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        with open_tree(path, tree or self.config.input.tree) as found, np.errstate(all="ignore"):
            return inspect_table(self, found, is_mc is not False)

    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        path = metadata["filename"]
        with open_tree(path, metadata["treename"], handle) as tree, np.errstate(all="ignore"):
            check_unchanged(tree, metadata, handle)
            return TableChunk(self, tree, metadata).select()
