"""The processor for flat ntuples, and what it finds out about a file before selecting it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from vhbb_decorr import FileSummary, InputError, Processor, SelectedChunk, TableEvents, Tree, open_tree
from vhbb_processors.quality import LuminosityMask, quality_formulas, trigger_notes
from vhbb_processors.refusals import check_unchanged, friend_files, refuse_object_settings
from vhbb_processors.table.chunk import TableChunk, TableRules, cuts_and_columns
from vhbb_processors.table.columns import (
    check_named,
    kept_columns,
    stand_ins,
    varied_trees,
)
from vhbb_processors.variations import Variations, scale_notes
from vhbb_processors.weight_sums import added_sum, weight_sum

_HEAD = 200
_COMPARED = 3  # columns, by which one event is known in two files


class TableProcessor(Processor):
    """Takes the branches of a flat file as the event table, in any names and units.

    A subclass may write `derive`, to make cuts and columns of any branches, and state its `defaults`.
    The arguments are those of `vhbb_decorr.Processor`.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"training": {"tuned": True}}
    weights_are_yields = True
    applies_dataset_formulas = True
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
        """Make cuts and columns. This runs again for each systematic that varies branches or trees.

        Args:
            events: A chunk, in which `events["FatJet_pt"]` is a branch as an awkward array.

        Returns:
            Cuts in their order, and further columns: each by name, with one value for each event. None fails
            a cut, and is NaN in a column.
        """
        return {}, {}

    def inspect(self, path: str, tree: str | None, is_mc: bool | None) -> FileSummary:
        with open_tree(path, tree or self.config.input.tree) as found, np.errstate(all="ignore"):
            return _inspect(self._rules, found, is_mc is not False)

    def select(self, metadata: Mapping[str, Any], handle: Any = None) -> SelectedChunk:
        path = metadata["filename"]
        with open_tree(path, metadata["treename"], handle) as tree, np.errstate(all="ignore"):
            check_unchanged(tree, metadata, handle)
            return TableChunk(self._rules, tree, metadata).select()

    @property
    def _rules(self) -> TableRules:
        applied = self._keep, self._mask, self._factors, self._corrections
        return TableRules(type(self).__name__, self.config, self.derive, *applied)


def _inspect(rules: TableRules, tree: Tree, is_mc: bool) -> FileSummary:
    config, inputs = rules.config, rules.config.input
    head = TableEvents(tree, 0, min(_HEAD, tree.entries))
    formulas = head.roles(inputs)
    known: dict[str, Any] = {"is_ttree": tree.is_ttree, "friend_files": friend_files(tree)}
    varied = varied_trees(tree, config) if is_mc else {}
    known["varied_trees"] = {name: (other.name, other.entries) for name, other in varied.items()}
    if is_mc:
        known |= weight_sum(tree, inputs.sumw, formulas.get("weight"))
    if not tree.entries:
        notes = [
            f"a file has no nominal event, so its tree {other.name} was not read" for other in varied.values()
        ]
        return FileSummary(tree.name, 0, tree.uuid, notes=notes, **known)
    _check_branches(head, formulas, inputs, is_mc)
    kept, derived = kept_columns(head, config, rules.keep), cuts_and_columns(rules, head, is_mc)[1]
    check_named(head, config, {*kept, *derived}, is_mc)
    notes = [*tree.notes, *trigger_notes(head.branches, inputs), *_unused(head, inputs)]
    if is_mc:
        notes += _weight_notes(head, formulas.get("weight"), inputs)
        notes += [note for item in config.systematics for note in scale_notes(tree, item)]
        notes += _lopsided(tree, config.systematics)
        known["added_sumw"] = _add_weights(head, formulas.get("weight", "1"))
    numbered, shared = head.candidates(inputs)
    if shared:
        notes.append(
            f"neighbouring rows agree in {shared}, as candidates of one event do. A classifier would score rows "
            "whose twins it trained on: name what identifies an event as input.event, or set input.candidates to false"
        )
    if numbered:
        sentence = (
            f"Rows that share {' and '.join(numbered.values())} are taken for one event, and share a fold."
        )
        known |= {"candidates": numbered, "applied": [sentence]}
    if "event" in (formulas := numbered or formulas):
        known["first_events"] = np.column_stack(list(head.numbers(formulas).values()))
        known["first_values"] = dict(islice(_measured(head, kept), _COMPARED))
    return FileSummary(
        tree.name,
        tree.entries,
        tree.uuid,
        is_mc,
        boundaries=tree.boundaries(name for name in kept if name in tree.names),
        notes=notes,
        columns={name: kind for name, kind in kept.items() if name not in derived},
        **known,
    )


def _measured(head: TableEvents, kept: Mapping[str, str]) -> Iterator[tuple[str, np.ndarray]]:
    for name in sorted(kept):
        if (values := head.evaluate(name)).dtype.kind == "f" and (values % 1 > 0).any():
            yield name, values.astype(np.float32)


def _check_branches(head: TableEvents, formulas: Mapping[str, str], inputs: Any, is_mc: bool) -> None:
    wanted = [(f"input.{key}", formula) for key, formula in formulas.items() if is_mc or key != "weight"]
    for key, formula in [*wanted, *quality_formulas(head.branches, formulas, inputs, is_mc)]:
        if lacking := [name for name in head.needs(formula) if name not in head]:
            cure = " If this is collision data, set isMC: false in its metadata." * (key == "input.weight")
            raise head.branches.missing(lacking, f"Name the right one as {key}.{cure}")


def _unused(head: TableEvents, inputs: Any) -> list[str]:
    renamed = {name for formula in inputs.columns.values() for name in head.needs(formula)}
    return [
        f"the branch {name} is left out, since in regions that name is the classifier's: input.columns can "
        "give it another"
        for name in ("score", "category", "fold")
        if name in head and name not in renamed and inputs.keep is None
    ]


def _lopsided(tree: Tree, systematics: Sequence[Any]) -> list[str]:
    return [
        f"the systematic '{item.name}' varies {name} in only one direction"
        for item in systematics
        if item.type == "branches" and isinstance(item.up, str) and isinstance(item.down, str)
        for name in sorted(
            stand_ins(item, "up", tree.names).keys() ^ stand_ins(item, "down", tree.names).keys()
        )
    ]


def _weight_notes(head: TableEvents, weight: str | None, inputs: Any) -> list[str]:
    alike = [name for name in head.weight_like if name != weight]
    if inputs.weight or weight == "genWeight":
        return []
    others = f", although there is also {', '.join(alike):.200}" if alike else ""
    return [f"input.weight is not set, so each row weighs {f'its {weight}' if weight else 1}{others}"]


def _add_weights(head: TableEvents, formula: str) -> float:
    tree = head.tree
    if head.evaluate(formula).dtype.kind == "U":
        raise InputError(f"{tree.path}: the weight '{formula}' holds text. Correct it, or input.weight.")
    return added_sum(tree.entries, lambda start, stop: TableEvents(tree, start, stop).evaluate(formula))
