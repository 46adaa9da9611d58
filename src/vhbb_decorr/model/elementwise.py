"""Running a function of flat arrays on columns that may be masked, jagged or lazy, and answering in kind."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.model.columns import unmask


@dataclass(frozen=True, eq=False)
class Flat:
    """Columns with one entry for each event, or for each object if any of them was jagged."""

    values: Mapping[str, np.ndarray]
    missing: Mapping[str, np.ndarray]
    """Where a column was None or masked, for the columns that can be. `values` holds a filler there."""
    event: np.ndarray | None = None
    """For objects, the rising number of each one's event."""

    @property
    def length(self) -> int:
        return len(next(iter(self.values.values())))

    def complete(self, *spared: str) -> np.ndarray:
        """Where no column is missing, but for those that are spared."""
        masks = [mask for name, mask in self.missing.items() if name not in spared]
        return ~np.logical_or.reduce([np.zeros(self.length, bool), *masks])


Function = Callable[[Flat], Mapping[str, np.ndarray]]


def is_awkward(values: Any) -> bool:
    """Without importing awkward, which a caller with such an array has done."""
    return is_lazy(values) or isinstance(values, getattr(sys.modules.get("awkward"), "Array", ()))


def is_lazy(values: Any) -> bool:
    """Whether this is an array of dask-awkward."""
    return isinstance(values, getattr(sys.modules.get("dask_awkward"), "Array", ()))


def elementwise(function: Function, columns: Mapping[str, Any]) -> dict[str, Any]:
    """The named results of `function`, which masks those that are missing and gives them a filler.

    They are awkward arrays, with None for what is masked, if any column is one. Event-level columns are
    then repeated for each object. Else they are NumPy arrays, which keep a mask only if a column had one.
    """
    if any(map(is_lazy, columns.values())):
        if eager := [name for name, values in columns.items() if not is_lazy(values)]:
            raise InputError(f"'{eager[0]}' is in memory, but other columns are dask arrays. Make all alike.")
        work = partial(_nested, function, tuple(columns))
        record = sys.modules["dask_awkward"].map_partitions(work, *columns.values(), label="vhbb-decorr")
    elif any(is_awkward(values) or _holds_lists(values) for values in columns.values()):
        record = _nested(function, tuple(columns), *columns.values())
    else:
        found = function(_flat(columns))
        masked = any(map(np.ma.isMaskedArray, columns.values()))
        return {name: values if masked else np.ma.getdata(values) for name, values in found.items()}
    return {name: record[name] for name in record.fields}


def complete_rows(columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Flat columns of the events, or of the objects, in which nothing is None or masked."""
    if lazy := [name for name, values in columns.items() if is_lazy(values)]:
        raise InputError(
            f"'{lazy[0]}' is a dask array, and a fit needs all events at once. Compute it first."
        )
    found = {}

    def keep(flat: Flat) -> dict[str, np.ndarray]:
        complete = flat.complete()
        found.update({name: values[complete] for name, values in flat.values.items()})
        return {"complete": complete}

    elementwise(keep, columns)
    return found


def _holds_lists(values: Any) -> bool:
    """As Python's lists do, and the arrays of arrays that uproot gives for NumPy."""
    if not (
        isinstance(values, list) or (type(values) is np.ndarray and values.dtype == object and values.ndim)
    ):
        return False
    return isinstance(next((item for item in values if item is not None), None), list | np.ndarray)


def _flat(columns: Mapping[str, Any], event: np.ndarray | None = None) -> Flat:
    # A network's prediction is a matrix of one column.
    narrow = {
        name: values[:, 0]
        for name, values in columns.items()
        if isinstance(values, np.ndarray) and values.shape[1:] == (1,)
    }
    pairs = {name: unmask(values) for name, values in {**columns, **narrow}.items()}
    _require_one_length({name: values.shape for name, (values, _) in pairs.items()})
    missing = {name: mask for name, (_, mask) in pairs.items() if mask is not None}
    return Flat({name: values for name, (values, _) in pairs.items()}, missing, event)


def _require_one_length(shapes: Mapping[str, tuple[int, ...]]) -> None:
    length = (*next(iter(shapes.values())), 1)[0]
    for name, shape in shapes.items():
        if shape != (length,):
            raise InputError(f"'{name}' has shape {shape}. It needs one value for each of {length} events.")


def _nested(function: Function, names: tuple[str, ...], *columns: Any) -> Any:
    """The results as one record for each event."""
    import awkward as ak

    arrays = [
        ak.Array(
            values if is_awkward(values) else list(values) if _holds_lists(values) else _with_mask(values)
        )
        for values in columns
    ]
    if any(ak.backend(array) == "typetracer" for array in arrays):  # dask asks what is read and returned
        empty = _nested(function, names, *map(ak.typetracer.length_zero_if_typetracer, arrays))
        return ak.Array(empty.layout.to_typetracer(forget_length=True))
    _require_one_length({name: (len(array),) for name, array in zip(names, arrays, strict=True)})

    # Places are broadcast and not values, because a None in one column would blank all the others.
    leaves, places = zip(*map(_leaves, names, arrays), strict=True)
    try:
        events, *spread = ak.broadcast_arrays(np.arange(len(arrays[0])), *places)
    except ValueError:
        jagged = ", ".join(f"'{name}'" for name, array in zip(names, arrays, strict=True) if array.ndim > 1)
        raise InputError(
            f"The jagged columns {jagged} differ in their numbers of objects. Take them from one collection."
        ) from None
    event, *rows = (ak.to_numpy(ak.ravel(nested), allow_missing=False) for nested in (events, *spread))
    flat = {name: values[index] for name, values, index in zip(names, leaves, rows, strict=True)}
    found = function(_flat(flat, event if events.ndim > 1 else None))
    shape = ak.without_parameters(events)
    for axis in _regular_axes(max(arrays, key=lambda array: array.ndim)):
        shape = ak.to_regular(shape, axis)
    shape = ak.to_packed(shape)
    results = {name: _replaced(shape, partial(_layout, values)) for name, values in found.items()}
    return ak.zip(results, depth_limit=1)


def _regular_axes(array: Any) -> Iterator[int]:
    layout = array.layout
    while (depth := layout.purelist_depth) > 1:
        if layout.is_regular or layout.is_numpy:
            yield array.ndim - depth + 1
        layout = (layout.to_RegularArray() if layout.is_numpy else layout).content


def _with_mask(values: Any) -> np.ndarray:
    values, missing = unmask(values)
    values = np.array(values.tolist()) if values.dtype == object else values
    return values if missing is None else np.ma.masked_array(values, missing)


def _layout(values: np.ndarray, _: Any) -> Any:
    import awkward as ak

    layout = ak.contents.NumpyArray(np.ma.getdata(values))
    if not np.ma.isMaskedArray(values):
        return layout
    return ak.contents.ByteMaskedArray(ak.index.Index8(np.ma.getmaskarray(values)), layout, valid_when=False)


def _leaves(name: str, array: Any) -> tuple[np.ndarray, Any]:
    """A column's innermost values, and the column with each one's place among them in its stead."""
    import awkward as ak

    if array.fields:
        raise InputError(f"'{name}' holds records. Give one of its fields, such as '{array.fields[0]}'.")
    found = []

    def number(layout: Any) -> Any:
        found.append(ak.to_numpy(layout))
        return ak.contents.NumpyArray(np.arange(layout.length))

    # Lists of a fixed size would broadcast as in NumPy, from the right.
    places = _replaced(ak.to_packed(ak.from_regular(ak.materialize(array), axis=None)), number)
    return found[0], places


def _replaced(array: Any, replace: Callable[[Any], Any]) -> Any:
    """The array's lists, with other innermost content. An event without a list stays without one."""
    import awkward as ak

    return ak.transform(lambda layout, **_: replace(layout) if layout.purelist_depth == 1 else None, array)
