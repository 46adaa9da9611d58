"""The cuts and the derived columns of a table: the processor's own, then the config's."""

from typing import TYPE_CHECKING, Any

import awkward as ak
import numpy as np

from vhbb_decorr import ConfigError, MethodError
from vhbb_processors.objects import holds
from vhbb_processors.quality import quality_cuts
from vhbb_processors.table_columns import is_reserved, roles
from vhbb_processors.table_events import TableEvents

if TYPE_CHECKING:
    from vhbb_processors.table import TableProcessor

Columns = dict[str, np.ndarray]


def cuts_and_columns(owner: "TableProcessor", events: TableEvents, is_mc: bool) -> tuple[Columns, Columns]:
    """Which rows pass each cut, and the derived columns of all rows."""
    inputs, where = owner.config.input, f"{type(owner).__name__}.derive"
    cuts = quality_cuts(events.branches, roles(events.tree, inputs), inputs, owner._mask, is_mc)
    match owner.derive(events):
        case ({**own_cuts}, {**own_columns}):
            pass
        case _:
            raise MethodError(f"{where} must return two dicts: the cuts and the columns.")
    if taken := [name for name in own_cuts if name in (*cuts, "all", "filter", "distinct")]:
        raise MethodError(f"{where}: the cutflow has its own '{taken[0]}'. Give the cut another name.")
    cuts |= {name: holds(_flat(values, events, f"{where}: '{name}'")) for name, values in own_cuts.items()}
    columns = {name: _flat(values, events, f"{where}: '{name}'") for name, values in own_columns.items()}
    for name in (*columns, *inputs.columns):
        if is_reserved(name) or (name in columns and name in inputs.columns):
            key = "input.columns" if name in inputs.columns else where
            raise ConfigError(f"{key}: the event table has its own '{name}'. Choose another name.")
    for name, formula in inputs.columns.items():
        if formula != name or name not in events:
            values = events.evaluate(formula, columns)
            columns[name] = values if values.dtype == bool else one_type(values)  # & and ~ need truth values
    if inputs.filter:
        if (passes := events.evaluate(inputs.filter, columns)).dtype.kind == "U":
            raise ConfigError(f"input.filter: '{inputs.filter}' holds text. Compare it: NAME == 'ee'.")
        cuts["filter"] = holds(passes)
    # A column that is just its branch is no second meaning of the name.
    return cuts, columns | {name: events.evaluate(name) for name in inputs.columns.keys() - columns}


def one_type(values: np.ndarray) -> np.ndarray:
    """Numbers in double precision, since files may store one branch in different types."""
    return values if values.dtype.kind == "U" else values.astype(np.float64)


def _flat(values: Any, events: TableEvents, where: str) -> np.ndarray:
    try:
        array = np.ma.asarray(ak.to_numpy(values))
    except (ValueError, TypeError):
        array = np.ma.empty((0, 0))
    if array.shape != (len(events),) or array.dtype.kind not in "biufU":
        raise MethodError(
            f"{where} must have one value for each of the {len(events)} events, also for those that fail a "
            "cut. Pick one item of a list with ak.firsts, or reduce it with ak.sum."
        )
    if array.dtype == bool and not np.ma.is_masked(array):
        return array.data
    return array.filled("") if array.dtype.kind == "U" else np.ma.filled(array.astype(np.float64), np.nan)
