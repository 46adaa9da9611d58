"""coffea's events, as a user has masked or corrected them: their file, their fields' branches, and their tree."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn
from urllib.parse import unquote

import awkward as ak
import numpy as np
import pandas as pd
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from coffea.nanoevents.util import key_to_tuple

from vhbb_decorr.foundation.errors import ConfigError, InputError, MethodError
from vhbb_decorr.readers.opening import open_tree
from vhbb_decorr.readers.trees import Column, Kind, Tree

Place = tuple[str, ...]
_LOADED = re.compile(r"([^,]+),!load(?:allowmissing)?(?:,!content)*")
_PREFIX = re.compile(r"[^_.:]+(?=[_.:])")
NUMBERING = re.compile(r"(?i)(^|[._:])(event|evt|run|lumi(nosity)?_?(block)?|_?number)+$")
_MATCHING_BRANCHES = 30


@dataclass(frozen=True)
class Fields:
    """`places` has the fields for each branch name, and `counts` the collection for each name such as nJet.

    A branch that is `withheld`, or begins with one of `prefixes`, belongs to something that the events
    hold and may have changed, so the file must not stand in for it.
    """

    places: Mapping[str, list[Place]]
    counts: Mapping[str, Place] = field(default_factory=dict)
    withheld: frozenset[str] = frozenset()
    prefixes: frozenset[str] = frozenset()

    def withholds(self, name: str) -> bool:
        return name in self.withheld or bool((found := _PREFIX.match(name)) and found[0] in self.prefixes)


def locate(layout: Any, loaded: Iterable[tuple[Place, str]]) -> Fields:
    """`loaded` has the fields that the schema made of the file, each with its branch."""
    leaves = dict(leaf_fields(layout))
    records = {place[:-1] for place in leaves if place[:-1]}
    places: dict[str, list[Place]] = {}
    withheld = set()
    for place, branch in loaded:
        for name in {branch, branch.rpartition("/")[2]}:
            if place in leaves:
                places.setdefault(name, []).append(place)
            elif place[:-1] in records:
                withheld.add(name)
    for place in leaves:
        for name in {"_".join(place), ".".join(place)}:
            if place not in places.setdefault(name, []):
                places[name].append(place)
    lists = {name: found[0] for name, found in places.items() if leaves[found[0]]}
    counts = {f"n{place[0]}": place for place in lists.values() if len(place) == 2}
    prefixes = {found[0] for name in lists if (found := _PREFIX.match(name))}
    return Fields(places, counts, frozenset(withheld - places.keys()), frozenset(prefixes))


def values_at(events: ak.Array, place: Place) -> ak.Array:
    """One field as plain numbers. Objects that are masked to None are left out."""
    values = events[place]
    if len(place) > 1 and values.ndim == 2 and "?" in str(values.type.content).partition("*")[2]:
        # A mask of equal-length lists, as after ak.pad_none, would flatten them.
        values = ak.from_regular(values)[ak.from_regular(~ak.is_none(events[place[:-1]], axis=1))]
    return ak.without_parameters(values)


def looked_at(layout: Any, form: Mapping[str, Any]) -> list[str] | None:
    """If the events are built as the schema built them, the branches that are in memory; else None."""
    if type(layout).__name__ != form["class"]:
        return None
    if layout.is_record:
        if layout.fields != list(form["fields"]):
            return None
        inner = list(zip(layout.contents, form["contents"], strict=True))
    else:
        inner = [(layout.content, form["content"])] if "content" in form else []
    names = []
    indices = [getattr(layout, name) for name in ("offsets", "index", "mask", "starts") if name in form]
    for buffer in [layout.data] if layout.is_numpy else [index.data for index in indices]:
        if (form.get("form_key") or "?") not in (getattr(buffer, "buffer_key", None) or ""):
            return None
        if layout.is_numpy and buffer.is_materialized:  # so numpy may have written to it
            names += [name.rpartition("/")[2] for _, name in loaded_fields(form)]
    for pair in inner:
        if (more := looked_at(*pair)) is None:
            return None
        names += more
    return names


def leaf_fields(layout: Any, place: Place = (), in_list: bool = False) -> Iterator[tuple[Place, bool]]:
    """Each field that holds values, and whether it is in a list."""
    if layout.is_record:
        for name, content in zip(layout.fields, layout.contents, strict=True):
            yield from leaf_fields(content, (*place, name), in_list)
    elif not layout.is_union and hasattr(layout, "content") and layout.parameter("__array__") != "string":
        yield from leaf_fields(layout.content, place, in_list or layout.is_list)
    else:
        yield place, in_list


def loaded_fields(form: Mapping[str, Any], place: Place = ()) -> Iterator[tuple[Place, str]]:
    if form.get("class") == "RecordArray":
        for name, content in zip(form["fields"] or (), form["contents"], strict=False):
            yield from loaded_fields(content, (*place, name))
    elif "content" in form:
        yield from loaded_fields(form["content"], place)
    elif branch := branch_of(form.get("form_key") or ""):
        yield place, branch


def branch_of(form_key: str) -> str | None:
    """The branch that a buffer is, if coffea loads it without changing it."""
    return found[1] if (found := _LOADED.fullmatch(unquote(form_key))) else None


def origin(events: ak.Array) -> tuple[dict[str, Any], Any]:
    """The events' metadata with their file, tree and range as far as known; and the file, if it is open."""
    made = events.attrs.get("@form", {}).get("parameters", {})
    metadata = dict(events.layout.purelist_parameter("metadata") or made.get("metadata") or {})
    handle = getattr(events.attrs.get("@events_factory"), "file_handle", None)
    if buffer_key := events.attrs.get("@buffer_key"):  # each of coffea's buffers is named for its chunk
        _, tree, entries, *_ = key_to_tuple(buffer_key(form_key="", form=None, attribute="data"))
        metadata["entrystart"], metadata["entrystop"] = map(int, entries.split("-"))
        if "fileuuid" not in metadata and (path := getattr(handle, "file_path", None)):
            metadata |= {"filename": str(path), "treename": tree.strip("/").partition(";")[0]}
    if "filename" not in metadata:
        raise ConfigError(
            "These events do not say which file they came from, so they cannot be normalised. Make them with "
            "NanoEventsFactory.from_root, or give metadata={'filename': path}, and change them by masks and "
            "ak.with_field, which keep the metadata."
        )
    return metadata, handle if "fileuuid" in metadata else None  # only a Runner is sure to keep it open


@contextmanager
def as_chunk(
    events: ak.Array | None, metadata: Mapping[str, Any], handle: Any, fields: Fields | None = None
) -> Iterator[tuple[dict[str, Any], Any]]:
    """The whole metadata, and what `select` reads: the file for untouched events, or else a tree over them.

    No `events` stands for untouched ones. `fields` is for those whose schema is known only to the caller.
    """
    form = None if events is None else events.attrs.get("@form")
    seen: list[str] | None = [] if events is None else None
    if events is not None and form and len(events) == metadata["entrystop"] - metadata["entrystart"]:
        seen = looked_at(events.layout, form)
    if seen == [] and "fileuuid" in metadata:
        yield dict(metadata), handle
        return
    with open_tree(metadata["filename"], metadata.get("treename"), handle) as file:
        whole: dict[str, Any] = {
            "treename": file.name,
            "entrystart": 0,
            "entrystop": file.entries,
            "fileuuid": file.uuid.hex(),
        }
        metadata = whole | dict(metadata)
        if events is not None and seen != []:
            fields = fields or locate(events.layout, loaded_fields(form or {}))
            tree = EventsTree(events, fields, file, metadata["entrystart"], metadata["entrystop"])
            if seen is None or not all(map(tree.agrees_with_file, seen)):
                handle = tree
        yield metadata, handle


@contextmanager
def events_of(metadata: Mapping[str, Any]) -> Iterator[ak.Array]:
    """A chunk of a file that coffea's Runner is not asked to read, as its BaseSchema events."""
    path, options = metadata["filename"], {"schemaclass": BaseSchema, "metadata": dict(metadata)}
    options |= {"entry_start": metadata["entrystart"], "entry_stop": metadata["entrystop"]}
    with open_tree(path, metadata["treename"]) as file:
        directory = file.directory
        try:
            if directory is None:
                events = NanoEventsFactory.from_parquet(path, **options).events()
            else:
                events = NanoEventsFactory.from_root(directory, treepath=file.name, **options).events()
        except Exception as error:  # each format has its own
            raise InputError(
                f"{path}: coffea cannot make events of it ({error!s:.200}), and this processor has its own "
                "process(events). Convert the file to ROOT, or select with input.filter instead."
            ) from None
        yield events


class EventsTree(Tree):
    """Events that came from the entries `start` to `stop` of `file`. The first of them is entry `start`."""

    def __init__(self, events: ak.Array, fields: Fields, file: Tree, start: int, stop: int) -> None:
        self._events = ak.drop_none(events, axis=0) if events.layout.is_option else events
        self._fields, self._file, self._range = fields, file, (start, stop)
        self.stop = start + len(self._events)
        self.was_read = False
        names = dict.fromkeys([*file.branches, *file.names, *fields.places, *fields.counts])
        super().__init__(file.path, file.name, max(file.entries, self.stop), file.uuid, names)
        self.is_ttree, self.friend_branches = file.is_ttree, file.friend_branches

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
                stored = firsts(self._file.read(name, start, stop))
                given = firsts(self._given(name, self._fields.places[name][0])).astype(stored.dtype)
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

    def branch_kind(self, name: str) -> Kind:
        if name in self._file.names:
            return self._file.kind(name)
        values = self.branch_array(name, self._range[0], self.stop)
        kind = str(values.type.content).lstrip("?")
        return "text" if kind == "string" else "number" if values.ndim == 1 else None

    def branch_array(self, name: str, start: int, stop: int) -> Any:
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
        return self.as_column(name, self._values(place))

    def _stored(self, name: str) -> Any:
        """A branch of the file, for these events."""
        start = self._range[0]
        whole = self._file.array(name, *self._range)
        chosen = whole[self.file_entries(np.arange(start, self.stop)) - start]
        return chosen if isinstance(chosen, np.ndarray) else ak.to_packed(chosen)

    def _changed_one(self, name: str, places: list[Place]) -> Place:
        """Some schemas give a branch two fields, as Jet.PT and Jet.pt, and a user changes one."""
        if len(places) == 1:
            return places[0]
        columns = {place: self._given(name, place) for place in places}
        if not all(_equal(column, columns[places[0]]) for column in columns.values()):
            stored = self.as_column(name, self._stored(name)) if name in self._file.names else None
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


def firsts(column: Column) -> np.ndarray:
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
