"""The direct reading of plain TTrees, with uproot as its twin."""

import pickle
import shutil
import struct

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from vhbb_decorr import open_tree
from vhbb_decorr.readers.baskets import PlainBranch
from vhbb_decorr.readers.branchless import branchless_once

TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
BASKETS = [7, 1, 300, 2, 40, 40, 5, 9, 1, 1, 60, 34]  # more than a new tree has room for
ENTRIES = sum(BASKETS)
COMPRESSIONS = [None, uproot.ZLIB(1), uproot.LZMA(1), uproot.LZ4(1), uproot.ZSTD(1)]


def is_direct(tree):
    return all(isinstance(branch, PlainBranch) for branch, _ in map(tree._source, tree.branches))


def assert_as_uproot(tree, theirs, names, start, stop):
    for name in names:
        values, offsets = tree.read(name, start, stop)
        expected = theirs[name].array(entry_start=start, entry_stop=stop)
        flat = ak.to_numpy(ak.flatten(expected, axis=None) if expected.ndim > 1 else expected)
        assert (values.dtype, values.tobytes()) == (flat.dtype, flat.tobytes()), name
        counts = None if offsets is None else np.diff(offsets).tolist()
        assert counts == (ak.num(expected).tolist() if expected.ndim > 1 else None), name


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("baskets")
    for index, compression in enumerate(COMPRESSIONS):
        with uproot.recreate(folder / f"{index}.root", compression=compression) as file:
            for place, size in enumerate(BASKETS):
                counts = rng.poisson(2 * (place != 3), size)
                flat = {f"x{i}": rng.integers(-9, 9, size).astype(t) for i, t in enumerate(TYPES)}
                lists = {f"y{i}": rng.integers(-9, 9, counts.sum()).astype(t) for i, t in enumerate(TYPES)}
                columns = flat | {"Jet": ak.unflatten(ak.zip(lists), counts)}
                if not place:
                    file.mktree("Events", {name: ak.type(own).content for name, own in columns.items()})
                file["Events"].extend(columns)
    return sorted(folder.iterdir())


@given(st.integers(0, len(COMPRESSIONS) - 1), st.integers(0, ENTRIES), st.integers(0, ENTRIES), st.data())
def test_any_range_of_any_type(files, index, one, other, data):
    with open_tree(files[index]) as tree, uproot.open(files[index]) as file:
        assert is_direct(tree) and tree.branches == tuple(file["Events"].keys())
        assert tree.boundaries(tree.branches) == [0, *np.cumsum(BASKETS)]
        names = data.draw(st.lists(st.sampled_from(tree.branches), min_size=4, max_size=4))
        assert_as_uproot(tree, file["Events"], names, min(one, other), max(one, other))


@pytest.mark.parametrize("name", ["nano_dy.root", "nano_genmodel.root"])
def test_files_that_root_wrote(real_file, name):
    with open_tree(real_file(name)) as tree, uproot.open(real_file(name)) as file:
        theirs = file["Events"]
        assert is_direct(tree) and (tree.branches, tree.entries) == (tuple(theirs.keys()), theirs.num_entries)
        described = [(own.title, own.typename) for own in theirs.branches]
        assert [(tree.title(own), tree._sources[own][0].typename) for own in tree.branches] == described
        assert_as_uproot(tree, theirs, tree.branches[::7], 3, 17)


@pytest.mark.parametrize("other", [np.ones((3, 1)), np.ones((3, 2)), ak.Array(["a", "b", "c"])])
def test_other_branches_are_left_to_uproot(other, tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("Events", {"x": np.arange(3), "other": other})
    with open_tree(tmp_path / "a.root") as tree:
        assert not is_direct(tree) and tree.read("x", 0, 3).values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("change", [-400, 1, 4000])
def test_a_damaged_table_of_lists_makes_a_bad_file(files, change, tmp_path):
    with uproot.open(files[0]) as file:
        branch = file["Events"]["Jet_y9"]
        place = int(branch.member("fBasketSeek")[2] + branch.basket(2).member("fLast")) + 4 * 100
    with shutil.copy(files[0], tmp_path / "a.root").open("r+b") as stream:
        stream.seek(place)
        (start,) = struct.unpack(">i", stream.read(4))
        stream.seek(place)
        stream.write(struct.pack(">i", start + change))
    with open_tree(tmp_path / "a.root") as tree, pytest.raises(OSError, match="lists do not add up"):
        tree.read("Jet_y9", 0, ENTRIES)


def test_a_file_gives_its_tree_without_branches_only_once(files):
    with uproot.open(files[1], **pickle.loads(pickle.dumps(branchless_once()))) as file:
        first, second = file["Events"], file["Events"]
        assert (first.keys(), first.num_entries) == ([], ENTRIES)
        assert len(second["x0"].array()) == ENTRIES
