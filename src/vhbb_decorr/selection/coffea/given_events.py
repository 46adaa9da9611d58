"""Where the events that a processor is given came from, and whether they are still as the file has them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import awkward as ak
from coffea.nanoevents import BaseSchema, NanoEventsFactory
from coffea.nanoevents.util import key_to_tuple

from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.readers.opening import open_tree
from vhbb_decorr.selection.coffea.event_fields import Fields, locate, looked_at
from vhbb_decorr.selection.coffea.events_tree import EventsTree


def origin(events: ak.Array) -> tuple[dict[str, Any], Any]:
    """The events' metadata with their file, tree and range as far as known; and the file, if it is open."""
    made = events.attrs.get("@form", {}).get("parameters", {})
    metadata = dict(events.layout.purelist_parameter("metadata") or made.get("metadata") or {})
    factory = events.attrs.get("@events_factory")
    handle = getattr(factory, "file_handle", None)
    if factory is not None:
        _, tree, entries = key_to_tuple(factory._partition_key)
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
            fields = fields or locate(events.layout, form)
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
        directory = getattr(file, "_directory", None)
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
