"""Whether a table has what the config names, which columns it offers, and what its weights sum to."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vhbb_decorr import FileSummary, InputError, Tree
from vhbb_processors.generator_scales import scale_notes
from vhbb_processors.quality import quality_formulas, trigger_notes
from vhbb_processors.table_columns import (
    LIKE_A_WEIGHT,
    SCORING,
    check_named,
    kept_columns,
    roles,
    stand_ins,
    varied_trees,
)
from vhbb_processors.table_cuts import cuts_and_columns
from vhbb_processors.table_events import TableEvents
from vhbb_processors.table_identity import row_numbers
from vhbb_processors.weight_sums import added_sum, weight_sum

if TYPE_CHECKING:
    from vhbb_processors.table import TableProcessor

_HEAD = 200


def inspect_table(owner: "TableProcessor", tree: Tree, is_mc: bool) -> FileSummary:
    config, inputs = owner.config, owner.config.input
    known: dict[str, Any] = {"is_ttree": tree.is_ttree}
    if is_mc:
        known |= weight_sum(tree, inputs.sumw, roles(tree, inputs).get("weight"))
    if not tree.entries:
        lost = varied_trees(tree, config) if is_mc else []
        notes = [f"a file has no nominal event, so its tree {other.name} was not read" for other in lost]
        return FileSummary(tree.name, 0, tree.uuid, notes=notes, **known)
    head, formulas = TableEvents(tree, 0, min(_HEAD, tree.entries)), roles(tree, inputs)
    _check_branches(head, formulas, inputs, is_mc)
    kept, derived = kept_columns(tree, config, owner._keep), cuts_and_columns(owner, head, is_mc)[1]
    check_named(tree, config, {*kept, *derived}, is_mc)
    notes = [*tree.notes, *trigger_notes(head.branches, inputs), *_unused(head, inputs)]
    if is_mc:
        notes += _weight_notes(tree, formulas.get("weight"), inputs)
        notes += [note for item in config.systematics for note in scale_notes(tree, item)]
        notes += _lopsided(tree, config.systematics)
        known["added_sumw"] = _add_weights(head, formulas.get("weight", "1"))
    if "event" in formulas:
        known["first_events"] = np.column_stack(list(row_numbers(head, formulas).values()))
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
        for name in SCORING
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


def _weight_notes(tree: Tree, weight: str | None, inputs: Any) -> list[str]:
    alike = [name for name in tree.flat_numbers if LIKE_A_WEIGHT.fullmatch(name) and name != weight]
    if inputs.weight or weight == "genWeight":
        return []
    others = f", although there is also {', '.join(alike):.200}" if alike else ""
    return [f"input.weight is not set, so each row weighs {f'its {weight}' if weight else 1}{others}"]


def _add_weights(head: TableEvents, formula: str) -> float:
    tree = head.tree
    if head.evaluate(formula).dtype.kind == "U":
        raise InputError(f"{tree.path}: the weight '{formula}' holds text. Correct it, or input.weight.")
    return added_sum(tree.entries, lambda start, stop: TableEvents(tree, start, stop).evaluate(formula))
