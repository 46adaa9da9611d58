import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.core.selection.toys import assert_same_physics, dataset, events, write
from vhbb_decorr import StorageError
from vhbb_decorr.config.naming_settings import Grouping
from vhbb_decorr.selection.store import event_store, parts
from vhbb_decorr.selection.store.distinct import numbers_repeat
from vhbb_decorr.selection.store.event_store import check_events, read_events

JES = [{"type": "jet_scale", "name": "jes", "size": 0.05}]


def test_the_reference_sample(select, reference, expected, reference_events):
    outcome = select(reference / "fileset.json", input={"chunksize": 20_011})
    assert outcome.selection.cutflow == expected["cutflow"]
    assert outcome.selection.yields == {p: pytest.approx(y, rel=1e-5) for p, y in expected["yields"].items()}
    assert outcome.selection.notes == []
    assert outcome.table.equals(reference_events)
    plain = pd.read_parquet(outcome.folder / "events")
    assert plain.sort_values(["dataset", "event"], ignore_index=True).equals(reference_events)


@pytest.mark.parametrize("chunksize", [19, 399])
def test_chunking_and_file_order_change_no_bit(select, clean, tmp_path, chunksize):
    paths = [
        write(tmp_path / "b.root", events(150, 400), [600]),
        write(tmp_path / "a.root", events(0, 150), [400]),
    ]
    outcome = select(dataset(*paths), input={"chunksize": chunksize})
    assert outcome.selection == clean.selection
    assert outcome.table.equals(clean.table)


@pytest.fixture
def interrupted(select, tmp_path, monkeypatch):
    """A folder as a kill leaves it: three chunks of four done, and the last half written."""
    fileset, folder = dataset(write(tmp_path / "a.root", events(), [1000])), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(event_store, "publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            select(fileset, folder, input={"chunksize": 100}, systematics=JES)
    *done, last = sorted((folder / "chunks" / "events").iterdir())
    last.rename(last.with_name(".unfinished-1.parquet"))
    return fileset, folder, {path.name: path.stat().st_mtime_ns for path in done}


def test_a_resume_keeps_finished_chunks(select, clean, interrupted):
    fileset, folder, done = interrupted
    with pytest.raises(StorageError, match="no finished selection"):
        read_events(folder)
    for _ in range(2):  # the second time it finds a finished table
        outcome = select(fileset, folder, input={"chunksize": 100}, systematics=JES)
        assert outcome.selection == clean.selection
        assert outcome.table.equals(clean.table)
        assert done.items() < {path.name: path.stat().st_mtime_ns for path in folder.glob("events/*")}.items()
    assert sorted(path.name for path in folder.iterdir()) == ["events", "selection.json", "variations"]


def test_a_resume_with_other_chunks_or_settings_counts_nothing_twice(select, clean, interrupted):
    fileset, folder, _ = interrupted
    outcome = select(fileset, folder, input={"chunksize": 150}, systematics=JES)
    assert outcome.table.equals(clean.table)
    assert outcome.variations["jes_up"].equals(select(fileset, systematics=JES).variations["jes_up"])
    outcome = select(fileset, folder, input={"chunksize": 150}, luminosity=280)
    np.testing.assert_allclose(outcome.table.weight, 2 * clean.table.weight)
    assert outcome.variations == {}


def test_a_lost_or_damaged_part_is_noticed_and_made_again(select, clean, tmp_path):
    fileset, folder = dataset(write(tmp_path / "a.root", events(), [1000])), tmp_path / "out"
    for damage in (Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9])):
        for kind in ("events", "variations/jes_up"):
            outcome = select(fileset, folder, input={"chunksize": 200}, systematics=JES)
            assert outcome.table.equals(clean.table)
            check_events(folder)
            damage(next((folder / kind).iterdir()))
            for read in (check_events, read_events):
                with pytest.raises(StorageError, match="elect the events again"):
                    read(folder)


def test_the_stored_format(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "fixtures" / "selection", tmp_path / "stored")
    stored = read_events(folder)
    assert (len(stored.nominal), list(stored.variations)) == (3, ["jer_up"])
    assert stored.nominal.weight.sum() == pytest.approx(434.77118)
    manifest = json.loads((folder / "selection.json").read_text())
    (folder / "selection.json").write_text(json.dumps(manifest | {"format_version": 3}))
    with pytest.raises(StorageError, match="Upgrade"):
        read_events(folder)


def test_yields_add_without_rounding():
    def total(*chunks):
        columns = [{"weight": np.array(w), "n_jets": np.full(len(w), 2)} for w in chunks]
        return sum(
            parts.count({}, {}, c, {"dataset": "d", "process": "p"}, Grouping())["yields"]["p"]["all"]
            for c in columns
        )

    assert total([1e17, 1.0], [-1e17]) == total([1e17, -1e17], [1.0]) == 1


NUMBERING = {
    "missing": lambda: [events(run=None, luminosityBlock=None, event=None)],
    "constant": lambda: [events(event=np.zeros(400, np.int32))],
    "afresh in each file": lambda: [
        events(start, start + 200, event=np.arange(200), luminosityBlock=None) for start in (0, 200)
    ],
    "afresh inside a merged file": lambda: [events(event=np.arange(400) % 250, luminosityBlock=None)],
}


@pytest.mark.parametrize("numbering", NUMBERING)
def test_events_get_stable_distinct_identities(select, clean, tmp_path, numbering):
    contents = NUMBERING[numbering]()
    paths = [write(tmp_path / f"{i}.root", c, [1000 / len(contents)]) for i, c in enumerate(contents)]
    outcome = select(dataset(*paths))
    assert_same_physics(outcome, clean)
    assert outcome.table.event.is_unique
    assert "event numbers" in outcome.notes
    moved = [shutil.move(path, f"{path}.moved.root") for path in reversed(paths)]
    assert select(dataset(*moved), input={"chunksize": 70}).table.equals(outcome.table)


def test_copies_of_a_file_are_reported(select, clean, tmp_path):
    path = write(tmp_path / "a.root", events(), [1000])
    outcome = select(dataset(path, shutil.copy(path, tmp_path / "b.root")))
    assert outcome.table.event.nunique() == 2 * len(clean.table)
    assert "a copy of another" in outcome.notes
    assert (
        "listed twice: in the datasets 'a' and 'b'" in select({"a": dataset(path), "b": dataset(path)}).notes
    )


@pytest.mark.parametrize("repeated", [None, 0, 99, 520])
@pytest.mark.parametrize("at_once", [64, 10_000])
def test_one_repeat_is_found_anywhere(tmp_path, repeated, at_once):
    numbers = np.arange(1000)
    numbers[-1] = 999 if repeated is None else repeated
    paths = [tmp_path / f"{index}.parquet" for index in range(10)]
    for path, event in zip(paths, np.split(numbers, 10), strict=True):
        pq.write_table(pa.table({"run": event * 0, "luminosityBlock": event // 7, "event": event}), path)
    assert numbers_repeat(paths, 1000, tmp_path, at_once) == (repeated is not None)
