"""coffea's events, as a user has masked or corrected them, behind the face of a file's tree."""

import re
from functools import cached_property
from typing import Any, NoReturn

import awkward as ak
import numpy as np
import pandas as pd

from vhbb_decorr.foundation.errors import InputError, MethodError
from vhbb_decorr.readers.trees import Column, Kind, Tree
from vhbb_decorr.selection.coffea.event_fields import Fields, Place, values_at

NUMBERING = re.compile(r"(?i)(^|[._:])(event|evt|run|lumi(nosity)?_?(block)?|_?number)+$")
_MATCHING_BRANCHES = 30


class EventsTree(Tree):
    """Events that came from the entries `start` to `stop` of `file`. The first of them is entry `start`."""

    def __init__(self, events: ak.Array, fields: Fields, file: Tree, start: int, stop: int) -> None:
        self._events = ak.drop_none(events, axis=0) if events.layout.is_option else events
        self._fields, self._file, self._range = fields, file, (start, stop)
        self.stop = start + len(self._events)
        self.was_read = False
        names = dict.fromkeys([*file.branches, *file.names, *fields.places, *fields.counts])
        super().__init__(file.path, file.name, max(file.entries, self.stop), file.uuid, names)
        self.is_ttree = file.is_ttree

    def __getitem__(self, name: str) -> NoReturn:
        """A processor that takes this for uproot's file would read past the events."""
        raise ignored()

    def sibling(self, name: str) -> Tree | None:
        raise InputError(
            f"{self.path}: the events were masked or changed, and that cannot be repeated on the tree '{name}'. "
            "Select with input.filter and input.columns instead."
        )

    def title(self, name: str) -> str:
        return self._file.title(name) if name in self._file.names else ""

    def file_entries(self, entries: np.ndarray) -> np.ndarray:
        if self.origins is None:
            raise self._not_found()
        return self.origins[entries - self._range[0]]

    def require_own(self) -> None:
        """Joined events keep the first one's metadata, so those of another dataset would get its weight."""
        numbered = [name for name in ("event", "eventNumber") if name in self._file.names]
        strangers = len(self._events) > self._range[1] - self._range[0]
        for name in self._fields.places.keys() & numbered:
            given = self._given(name, self._fields.places[name][0]).values
            stored = self._file.read(name, *self._range).values
            strangers |= not pd.Series(given.astype(stored.dtype)).isin(stored).all()
        if strangers and self.origins is None:
            raise self._not_found()

    def _not_found(self) -> InputError:
        return InputError(
            f"{self.path}: the events given to the processor cannot be found among this file's entries. "
            "Keep their event numbers, and do not join the events of several chunks."
        )

    def agrees_with_file(self, name: str) -> bool:
        """Whether a branch is, for all entries, as the file has it."""
        try:
            stored = self._file.read(name, *self._range)
            return all(_equal(self._given(name, place), stored) for place in self._fields.places[name])
        except (InputError, KeyError):  # it holds no numbers, so no selection reads it
            return True

    @cached_property
    def origins(self) -> np.ndarray | None:
        """Each event's entry in the file, found from the values that both share; None if that fails."""
        start, stop = self._range
        ours, theirs = np.zeros(len(self._events), np.uint64), np.zeros(stop - start, np.uint64)
        shared = [name for name in self._file.branches if name in self._fields.places]
        changed = False
        for name in sorted(shared, key=lambda name: not NUMBERING.search(name))[:_MATCHING_BRANCHES]:
            try:
                stored = _firsts(self._file.read(name, start, stop))
                given = _firsts(self._given(name, self._fields.places[name][0])).astype(stored.dtype)
            except InputError:
                continue
            finer = [
                pd.util.hash_array(key ^ pd.util.hash_array(v))
                for key, v in ((ours, given), (theirs, stored))
            ]
            counts = pd.Series(finer[1]).value_counts().reindex(finer[0], fill_value=0).to_numpy()
            if not counts.all():
                changed = True
                continue
            ours, theirs = finer
            if (counts == 1).all():
                break
        else:  # entries that agree in all of these are taken in their order
            if len(ours) and (changed or not shared):
                return None
        order = np.argsort(theirs, kind="stable")
        first, last = (np.searchsorted(theirs[order], ours, side=side) for side in ("left", "right"))
        repeat = pd.Series(ours).groupby(ours).cumcount().to_numpy()
        return start + order[np.minimum(first + repeat, last - 1)]

    def _kind(self, name: str) -> Kind:
        if name in self._file.names:
            return self._file.kind(name)
        values = self._array(name, self._range[0], self.stop)
        kind = str(values.type.content).lstrip("?")
        return "text" if kind == "string" else "number" if values.ndim == 1 else None

    def _array(self, name: str, start: int, stop: int) -> Any:
        self.was_read = True
        rows = slice(start - self._range[0], stop - self._range[0])
        if places := self._fields.places.get(name):
            return self._values(self._changed_one(name, places))[rows]
        if name in self._fields.counts:
            return ak.num(self._values(self._fields.counts[name]))[rows]
        if self._fields.withholds(name):
            raise InputError(
                f"{self.path}: the events given to the processor have lost the branch '{name}', and the file's "
                "may no longer match them. Keep all fields of a collection that you replace, as "
                "ak.with_field does."
            )
        return self._stored(name)[rows]

    def _values(self, place: Place) -> ak.Array:
        return ak.to_packed(ak.materialize(values_at(self._events, place)))

    def _given(self, name: str, place: Place) -> Column:
        return self._flatten(name, self._values(place))

    def _stored(self, name: str) -> Any:
        """A branch of the file, for these events."""
        start = self._range[0]
        whole = self._file._array(self._file._spellings[name], *self._range)
        chosen = whole[self.file_entries(np.arange(start, self.stop)) - start]
        return chosen if isinstance(chosen, np.ndarray) else ak.to_packed(chosen)

    def _changed_one(self, name: str, places: list[Place]) -> Place:
        """Some schemas give a branch two fields, as Jet.PT and Jet.pt, and a user changes one."""
        if len(places) == 1:
            return places[0]
        columns = {place: self._given(name, place) for place in places}
        if not all(_equal(column, columns[places[0]]) for column in columns.values()):
            stored = self._flatten(name, self._stored(name)) if name in self._file.names else None
            places = [place for place in places if stored is None or not _equal(columns[place], stored)]
            if not all(_equal(columns[place], columns[places[0]]) for place in places):
                spelt = " and ".join(f"events.{'.'.join(place)}" for place in places)
                raise InputError(f"{spelt} both stand for the branch '{name}', and differ. Set them alike.")
        return places[0]


def ignored() -> MethodError:
    return MethodError(
        "The events were masked or changed, but this processor's select() reads the file again and would "
        "ignore that. Let it read through open_tree(metadata['filename'], metadata['treename'], handle)."
    )


def _firsts(column: Column) -> np.ndarray:
    """One number for each event: its value, or the first of its list."""
    values, offsets = column
    if offsets is None:
        return values
    return np.where(np.diff(offsets) > 0, np.append(values, values.dtype.type(0))[offsets[:-1]], 0).astype(
        values.dtype
    )


def _equal(first: Column, second: Column) -> bool:
    lists = first.offsets is None or second.offsets is None or np.array_equal(first.offsets, second.offsets)
    return lists and np.array_equal(first.values, second.values, equal_nan=True)
