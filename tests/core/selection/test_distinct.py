"""Collision data from trigger streams that overlap."""

import re

import numpy as np
import pytest

from tests.core.selection.toys import collisions, dataset, events, write
from vhbb_decorr import ConfigError
from vhbb_decorr.selection.store.event_store import ENTRY, PART, Parts

TAGGING = {"tagging": "discriminant", "discriminant": "Jet_hadronFlavour", "working_point": 4.5}
NUMBERS = ["run", "luminosityBlock", "event"]


def located(folder):
    rows = (parts := Parts.of(folder)).read(located=True)
    return rows.assign(file=rows[PART].map(parts.files().__getitem__), entry=rows[ENTRY])


def streams(folder, **changes):
    spans = {"a": (0, 250), "b": (100, 300), "c": (200, 400), "whole": (0, 400)}
    return [
        write(folder / f"{n}.root", events(*span, genWeight=None, **changes)) for n, span in spans.items()
    ]


def counts_of_collisions(outcome):
    """Less the sidebands, such a number would give the blinded window away."""
    return [note for note in outcome.selection.notes if "collision data" in note and re.search(r"\d", note)]


@pytest.mark.parametrize(("changes", "key"), [({}, NUMBERS), ({"event": None}, ["mbb", "met"])])
def test_each_event_is_kept_once(select, tmp_path, changes, key):
    a, b, c, whole = streams(tmp_path, **changes)
    mc = {"mc": dataset(write(tmp_path / "mc.root", events(), [1000]))}
    right = select(mc | {"all": collisions(whole)}, selection=TAGGING)
    found = select(
        mc | {"x": collisions(a, b), "y": collisions(c)}, selection=TAGGING, input={"distinct": key}
    )
    assert found.selection.yields == right.selection.yields
    assert sorted(found.table.mbb) == sorted(right.table.mbb)
    kept = (right.table.process == "data").sum()
    steps = found.selection.cutflow
    assert steps["x"]["distinct"] + steps["y"]["distinct"] == kept == steps["mc"]["distinct"]
    assert "were removed" in found.notes and not counts_of_collisions(found)
    assert not any(words in found.notes for words in ("twice", "OTHER", "still agree"))

    places = located(found.folder)[found.table.process == "data"]
    entries = places.entry + places.file.map({"a.root": 0, "b.root": 100, "c.root": 200})
    original = located(right.folder)[right.table.process == "data"]
    assert dict(zip(entries, places.mbb, strict=True)) == dict(zip(original.entry, original.mbb, strict=True))

    other = {"y": collisions(c), "x": collisions(b, a)} | mc
    again = select(other, selection=TAGGING, input={"distinct": key, "chunksize": 70})
    assert again.table.equals(found.table)
    assert again.selection.cutflow == found.selection.cutflow


def test_repeats_without_numbers_are_told(select, tmp_path):
    a, b, *_ = streams(tmp_path, event=None)
    outcome = select({"x": collisions(a, b)}, selection=TAGGING)
    assert "counted twice" in outcome.notes and not counts_of_collisions(outcome)
    assert "input.distinct" not in select({"x": collisions(a)}, selection=TAGGING).notes
    for key, message in ((NUMBERS, "has no event numbers"), (["mbbb"], "Did you mean 'mbb'")):
        with pytest.raises(ConfigError, match=message):
            select({"x": collisions(a, b)}, selection=TAGGING, input={"distinct": key})


def test_a_key_that_is_too_coarse_is_told(select, tmp_path):
    path = write(tmp_path / "a.root", events(genWeight=None, event=np.arange(400) % 100))
    assert "OTHER events" in select(collisions(path), selection=TAGGING, input={"distinct": ["event"]}).notes
