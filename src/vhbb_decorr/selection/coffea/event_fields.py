"""Which fields of coffea's events stand for which branches of the file, under any schema."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import awkward as ak

Place = tuple[str, ...]
_LOADED = re.compile(r"([^,]+),!load(?:allowmissing)?(?:,!content)*")
_PREFIX = re.compile(r"[^_.:]+(?=[_.:])")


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
