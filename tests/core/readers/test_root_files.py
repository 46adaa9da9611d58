"""Files that real ROOT writes give the values that it reads, or a refusal with the true cause."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import uproot

from vhbb_decorr import Branches, InputError, open_tree
from vhbb_decorr.readers.friends import FileWithFriends, Friend

HERE = Path(__file__).parent
READ = "none zlib lzma lz4 zstd clusters cycles merged odd_leaves leaf_list vectors merged_vectors weighted"
READ += " autosaved autosaved_vectors friends friends_vectors friend_beside friend_shuffled"
READ += " ntuple ntuple_late ntuple_late_start ntuple_merged ntuple_late_merged"


@pytest.fixture(scope="module")
def written(root, once):
    return once("written_by_root", lambda folder: root.run("python", HERE / "written_by_root.py", cwd=folder))


@pytest.fixture(scope="module")
def as_root_reads(written):
    return json.loads((written / "values.json").read_text())


def assert_values(tree, expected):
    for name, rows in expected.items():
        assert tree.entries == len(rows)
        for start, stop in (0, len(rows)), (0, 30), (45, 60), (83, len(rows)), (7, 7):
            values, offsets = tree.read(name, start, stop)
            assert values.astype(float).tolist() == [item for row in rows[start:stop] for item in row], name
            assert offsets is None or np.diff(offsets).tolist() == [*map(len, rows[start:stop])], name


@pytest.mark.parametrize("name", READ.split())
def test_values_are_roots(written, as_root_reads, name):
    with open_tree(written / f"{name}.root") as tree:
        assert_values(tree, as_root_reads[name])
        assert not tree.faults


@pytest.mark.parametrize("name", ["none", "zlib", "lzma", "lz4", "zstd", "merged", "no_offsets"])
def test_plain_trees_need_no_branch_of_uproots(written, as_root_reads, name, monkeypatch):
    monkeypatch.delattr(uproot.TBranch, "array")
    with open_tree(written / f"{name}.root") as tree:
        # ROOT's formulas misread lists without offsets, so the twin that has them judges.
        assert_values(tree, as_root_reads[name.replace("no_offsets", "zstd")])


@pytest.mark.parametrize(
    ("name", "branch", "cause"),
    [
        ("old_zip", "x", "old compression"),
        ("chain", "x", "TChain"),
        ("elsewhere", "x", "lie in another file"),
        ("late_branch", "late", "30 entries and the tree has 180"),
        ("no_offsets_vectors", "list_F", "kGenerateOffsetMap"),
        ("no_offsets_odd_leaves", "halves", "kGenerateOffsetMap"),
        ("autosaved_no_offsets", "x", "kGenerateOffsetMap"),
        ("friend_short", "y", "has 100 entries, and the tree 'Events' has 150"),
        ("friend_reversed", "y", "another 'event' than the tree in entry 0"),
        ("friend_incomplete", "y", "no entry with the event of entry 0"),
    ],
)
def test_a_refusal_has_the_true_cause_and_is_no_bad_file(written, name, branch, cause):
    with pytest.raises(InputError, match=cause), open_tree(written / f"{name}.root") as tree:
        Branches(tree, 0, 10).per_event(branch)


def test_what_is_left_out_is_told(written, as_root_reads):
    with open_tree(written / "late_branch.root") as tree:
        assert_values(tree, {"x": as_root_reads["late_branch"]["x"]})
        assert "late" in tree.flat_numbers and list(tree.faults) == ["late"]
        assert "'late' is left out" in tree.notes[0]
    with open_tree(written / "no_offsets_vectors.root") as tree:
        assert_values(tree, {name: as_root_reads["vectors"][name] for name in ("x", "v", "flags")})
    with open_tree(written / "weighted.root") as tree:
        assert "has the weight 0.25" in tree.notes[0]


def test_a_late_field_after_hadd_is_refused():
    """ROOT 6.38 wrote both files. Its hadd, unlike earlier ones, keeps the field marked as late."""
    with open_tree(HERE / "late_field.root") as before, open_tree(HERE / "late_field_merged.root") as after:
        assert before.read("late", 1233, 1236).values.tolist() == [0, 1234, 1235]
        np.testing.assert_equal(after.read("x", 0, 3000).values, before.read("x", 0, 3000).values)
        for name in "late", "lv":
            with pytest.raises(InputError, match="hadd"):
                after.read(name, 0, 3000)


def test_lists_without_offsets_of_an_older_root(real_file):
    files = [real_file(f"uproot-small-dy-{kind}offsets.root") for kind in ("with", "no")]
    with open_tree(files[0]) as twin, open_tree(files[1]) as tree:
        for name in twin.branches:
            np.testing.assert_equal(tuple(tree.read(name, 190, 501)), tuple(twin.read(name, 190, 501)))


def test_a_negative_version_in_the_header(tmp_path):
    with uproot.recreate(path := tmp_path / "a.root") as file:
        file.mktree("Events", {"x": np.arange(3)})
    raw = path.read_bytes()
    path.write_bytes(raw[:4] + (int.from_bytes(raw[4:8]) - 10**6).to_bytes(4, signed=True) + raw[8:])
    with open_tree(path) as tree:
        assert tree.read("x", 0, 3).values.tolist() == [0, 1, 2]


def test_stored_friends_move_with_their_file(written, tmp_path):
    with open_tree(shutil.copy(written / "friends.root", tmp_path)) as tree:
        assert not tree.friends and "y" not in tree.names
        assert f"its friend 'Extra' in {tmp_path}/extra.root is left out" in tree.notes[0]
    extra = shutil.copy(written / "extra.root", tmp_path)
    with open_tree(tmp_path / "friends.root") as tree:
        assert tree.friends == (Friend(extra, "Extra", "Extra"), Friend(extra, "Second", "other"))
        assert tree.branches[-2:] == ("list_D", "y") and tree.friend_branches.intersection(tree.branches) == {
            "y"
        }
        assert any("'Extra' repeats x" in note for note in tree.notes)


def test_friends_of_the_fileset(tmp_path):
    with uproot.recreate(tmp_path / "main.root") as main, uproot.recreate(tmp_path / "more.root") as more:
        for name, shift in ("nominal", 0), ("varied", 100):
            main.mktree(name, {"event": np.arange(3), "x": np.arange(3) + shift})
            more.mktree(name, {"event": np.arange(3), "y": np.arange(3) + shift + 10})
    pd.DataFrame({"z": [7, 8, 9], "word": list("aba")}).to_parquet(tmp_path / "table.parquet")
    friends = [(str(tmp_path / "more.root"),), (str(tmp_path / "table.parquet"), None, "t")]
    path = pickle.loads(pickle.dumps(FileWithFriends(str(tmp_path / "main.root"), friends)))
    with open_tree(path, "nominal") as tree:
        assert Branches(tree, 1, 3).per_event("x + nominal.y + t.z * (word == 'a')").tolist() == [12, 23]
        varied = tree.sibling("varied")
        assert varied.read("y", 0, 1).values == 110 and "z" not in varied.names
    (tmp_path / "more.root").unlink()
    with pytest.raises(OSError, match=r"its friend .*more\.root"), open_tree(path, "nominal"):
        pass


def test_a_pattern_joins_trees_in_natural_order(written):
    with open_tree(written / "counters.root", "DF_*/rows") as tree:
        assert (tree.name, tree.entries, tree.is_ttree) == ("DF_*/rows", 40, False)
        assert tree.read("event", 15, 25).values.tolist() == list(range(15, 25))
        assert np.diff(tree.read("list_F", 15, 25).offsets).tolist() == tree.read("n", 15, 25).values.tolist()
        assert tree.sibling("DF_9/r*").entries == 20 and tree.sibling("*/other") is None
    with (
        pytest.raises(InputError, match=r"Did you mean 'DF_\*/rows'"),
        open_tree(written / "counters.root", "rows"),
    ):
        pass


NUMBERS = {"single": 2.5, "whole": 2**40, "vector[1]": 7, "cutflow[3]": 300, "cutflow[weights]": 300}
NUMBERS |= {"cutflow['events']": 100, "DF_9/sum": 2, "DF_*/sum": 3}


def test_numbers_beside_the_trees(written):
    with open_tree(written / "counters.root") as tree, open_tree(written / "counters_merged.root") as merged:
        assert {where: tree.stored_number(where) for where in NUMBERS} == NUMBERS
        assert [merged.stored_number(where) for where in ("single", "cutflow[weights]")] == [5, 600]
        assert [tree.stored_number(where) for where in ("Events", "Events/x", "DF_9", "other[1]")] == [
            None
        ] * 4
        for where, message in {
            "cutflow": r"has 4 values.*\[1\] events = 100, \[3\] weights = 300",
            "cutflow[0]": r"no single \[0\]",
            "cutflow[sum]": r"no single \[sum\]",
            "plane": "is a TH2D",
        }.items():
            with pytest.raises(InputError, match=message):
                tree.stored_number(where)


def test_baskets_that_count_as_written_but_lie_in_the_trees_record(real_file):
    with open_tree(real_file("scouting_nano.root")) as tree:
        assert tree.read("genWeight", 0, 40).values.tolist() == [1] * 40
