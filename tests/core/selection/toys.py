"""Small real files, and the selection on a real cluster inside this process."""

import itertools
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from distributed import Client

from vhbb_decorr.config.analysis_config import load_config
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.selector import Selection, select_events
from vhbb_decorr.selection.store.event_store import read_events

KINEMATICS = ["n_jets", "mbb", "dr_bb", "deta_bb", "met", "pt_b1", "pt_b2", "ht", "dphi_met_bb", "mbbj"]


@cache
def _pool():
    with uproot.open({str(files("vhbb_decorr") / "sample" / "WZ_1.root"): "Events"}) as tree:
        return tree.arrays(filter_name="/^(?!n[A-Z])/", how=dict)


def events(start=0, stop=400, **changes):
    """Branches of reference events, of which a fifth pass. A change to None drops the branch."""
    branches = {name: ak.to_packed(array[start:stop]) for name, array in _pool().items()} | changes
    return {name: ak.Array(array) for name, array in branches.items() if array is not None}


def write(path, branches, runs=None, tree="Events", rntuple=False, basket=None):
    """A ROOT file. `runs` is the entries of Runs/genEventSumw, or all of that tree's branches."""
    with uproot.recreate(Path(path).open("w+b")) as file:
        if branches is not None and rntuple:
            file.mkrntuple(tree, branches)
        elif branches is not None:
            file.mktree(tree, {name: ak.type(array).content for name, array in branches.items()})
            size = len(next(iter(branches.values())))
            for start in range(0, size, basket or size or 1):
                file[tree].extend({name: a[start : start + (basket or size)] for name, a in branches.items()})
        if runs is not None:
            runs = runs if isinstance(runs, dict) else {"genEventSumw": runs}
            runs = {name: np.array(values, float) for name, values in runs.items()}
            file.mkrntuple("Runs", runs) if rntuple else file.mktree("Runs", runs)
    return str(path)


def dataset(*paths, **metadata):
    return {"files": [str(path) for path in paths], "metadata": {"process": "VH", "xsec": 2.0} | metadata}


def collisions(*paths):
    return {"files": [str(path) for path in paths], "metadata": {"isMC": "False"}}


@dataclass
class Outcome:
    selection: Selection
    folder: Path

    @property
    def table(self):
        return read_events(self.folder).nominal

    @property
    def variations(self):
        return read_events(self.folder).variations

    @property
    def cutflow(self):
        (cutflow,) = self.selection.cutflow.values()
        return cutflow

    @property
    def notes(self):
        return "\n".join(self.selection.notes)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", protocol="tcp", set_as_default=False, memory_limit=0, **options) as client:
        yield client


@pytest.fixture(scope="module")
def select(client, tmp_path_factory):
    """`select(fileset, **config)`. One dataset may stand for the fileset."""
    base, numbers = tmp_path_factory.mktemp("selected"), itertools.count()

    def run(fileset, folder=None, vet=None, **config):
        fileset = {"toy": fileset} if isinstance(fileset, dict) and "files" in fileset else fileset
        folder = folder or base / str(next(numbers))
        return Outcome(select_events(load_fileset(fileset), load_config(config), folder, client, vet), folder)

    return run


@pytest.fixture(scope="module")
def clean(select, tmp_path_factory):
    """The outcome for `events()` as plain NanoAOD with a stored sum of 1000."""
    return select(dataset(write(tmp_path_factory.mktemp("clean") / "clean.root", events(), [1000])))


def assert_same_physics(outcome, clean, rtol=1e-12):
    assert outcome.cutflow == clean.cutflow
    ours, theirs = (o.table.sort_values(["pt_b1", "mbb"])[["weight", *KINEMATICS]] for o in (outcome, clean))
    assert len(theirs) > 50
    np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol)
