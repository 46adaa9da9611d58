"""The events that the selection is timed on, and what it is timed against."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from coffea.analysis_tools import PackedSelection
from coffea.nanoevents import NanoAODSchema
from coffea.processor import ProcessorABC

from tests.peers import Peers
from vhbb_decorr import open_tree

BRANCHES = [
    *("run", "luminosityBlock", "event", "genWeight", "MET_pt", "MET_phi", "Electron_pt", "Muon_pt"),
    *("Jet_pt", "Jet_eta", "Jet_phi", "Jet_mass", "Jet_hadronFlavour"),
]
_BASKET = 100_000


def reference_pool() -> ak.Array:
    sample = files("vhbb_decorr") / "sample"
    names = [*BRANCHES, *(f"{c}_{f}" for c in ("Electron", "Muon") for f in ("eta", "phi", "mass"))]
    return uproot.concatenate(
        [f"{sample / name}.root:Events" for name in ("ttbar_1", "Wbb_1", "Zbb_1")], names
    )


def write_file(path: Path, events: int, index: int) -> None:
    """NanoAOD drawn from the reference sample, with softer MET so that about 5% of the events pass."""
    pool, random = reference_pool(), np.random.default_rng(index)
    with uproot.recreate(path, compression=uproot.ZLIB(1)) as file:
        for start in range(0, events, _BASKET):
            drawn = pool[random.integers(len(pool), size=min(_BASKET, events - start))]
            numbers = index * events + start + np.arange(len(drawn), dtype=np.uint64)
            columns = {
                "run": drawn.run,
                "luminosityBlock": (numbers // 1000).astype(np.uint32),
                "event": numbers,
                "genWeight": drawn.genWeight,
                "MET_pt": drawn.MET_pt * random.uniform(0, 0.91, len(drawn)).astype(np.float32),
                "MET_phi": drawn.MET_phi,
            }
            for kind in ("Jet", "Electron", "Muon"):
                fields = {
                    name.split("_")[1]: drawn[name] for name in pool.fields if name.startswith(f"{kind}_")
                }
                if kind != "Jet":  # coffea's schema insists on it
                    fields["charge"] = ak.ones_like(fields["pt"], dtype=np.int32)
                columns[kind] = ak.zip(fields)
            if not start:
                file.mktree("Events", {name: ak.type(array).content for name, array in columns.items()})
            file["Events"].extend(columns)
        file.mktree("Runs", {"genEventSumw": np.float64}).extend({"genEventSumw": np.array([float(events)])})


def read_with_uproot(paths: list[str], chunksize: int) -> None:
    """Only read what the selection reads, with each file opened once."""
    for path in paths:
        with uproot.open(path, array_cache=None) as file:
            for _ in file["Events"].iterate(BRANCHES, step_size=chunksize, how=dict):
                pass


def read_directly(paths: list[str], chunksize: int) -> None:
    """The same with our reader of baskets, which opens the file for each chunk."""
    for path in paths:
        with open_tree(path) as tree:
            entries = tree.entries
        for start in range(0, entries, chunksize):
            with open_tree(path) as tree:
                for name in BRANCHES:
                    tree.read(name, start, min(start + chunksize, entries))


@contextmanager
def rdataframe(folder: Path) -> Iterator[Callable[[list[str]], dict[str, int]] | None]:
    """From paths to the cutflow, by rdataframe.cxx in one process that stays alive. None without ROOT."""
    if (root := Peers.with_program("root")) is None:
        print("RDataFrame is left out, as ROOT is not installed: run .ci/peers.", file=sys.stderr)
        yield None
        return
    root.compile(Path(__file__).with_name("rdataframe.cxx"), folder / "rdataframe", "-O3")
    command = root.command(folder / "rdataframe", folder / "selected.root")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as program:

        def select(paths: list[str]) -> dict[str, int]:
            print(*paths, sep="\t", file=program.stdin, flush=True)
            return json.loads(program.stdout.readline())

        yield select


class Schema(NanoAODSchema):
    warn_missing_crossrefs = False


def _jets(events):
    jets = events.Jet
    kept = ((jets.pt > 20) & (abs(jets.eta) < 2.5)) | ((jets.pt > 30) & (abs(jets.eta) < 4.5))
    jets = jets[kept & (jets.jetId >= 2) if "jetId" in jets.fields else kept]
    return jets, jets[(jets.hadronFlavour == 5) & (abs(jets.eta) < 2.5)]


def _has_lepton(events):
    """Events with such a lepton are vetoed, so no jet has to be checked for overlap with one."""
    electrons, muons = events.Electron, events.Muon
    hard = [electrons.pt > 7, muons.pt > 7]
    if "cutBased" in electrons.fields:
        hard = [hard[0] & (electrons.cutBased >= 1), hard[1] & muons.looseId & (muons.pfRelIso04_all < 0.25)]
    return ak.any(hard[0], axis=1) | ak.any(hard[1], axis=1)


def _later_cuts(events, jets, b):
    n_jets, met = ak.num(jets), events.MET
    return {
        "leading_b_pt": b[:, 0].pt > 45,
        "jet_count": n_jets <= 3,
        "ht": ak.sum(jets.pt, axis=1) > ak.where(n_jets == 2, 120, 150),
        "dphi_met_jets": ak.all(abs(jets.delta_phi(met)) > np.radians(30), axis=1),
        "dphi_met_bb": abs((b[:, 0] + b[:, 1]).delta_phi(met)) > np.radians(120),
        "dphi_bb": abs(b[:, 0].delta_phi(b[:, 1])) < np.radians(140),
    }


def _output(cutflow, events, b):
    efficiency = 0.80 * np.tanh(0.003 * b.pt) * 30 / (1 + 0.086 * b.pt)
    bb = b[:, 0] + b[:, 1]
    columns = [
        events.run,
        events.luminosityBlock,
        events.event,
        events.genWeight * ak.prod(efficiency, axis=1),
    ]
    columns += [bb.mass, b[:, 0].delta_r(b[:, 1]), abs(b[:, 0].eta - b[:, 1].eta), bb.delta_phi(events.MET)]
    return {"cutflow": cutflow, "sums": np.array([ak.sum(column) for column in columns], float)}


class PackedCuts(ProcessorABC):
    """The same cuts in coffea's usual idiom: each is a mask of all events. It writes no table."""

    def process(self, events):
        jets, b = _jets(events)
        cuts = {"lepton_veto": ~_has_lepton(events), "met": events.MET.pt > 150, "two_b_jets": ak.num(b) == 2}
        b = ak.pad_none(b[ak.argsort(b.pt, ascending=False)], 2)
        selection = PackedSelection()
        selection.add_multiple(cuts | _later_cuts(events, jets, b))
        names = selection.names
        cutflow = {name: int(selection.all(*names[: index + 1]).sum()) for index, name in enumerate(names)}
        passes = selection.all(*names)
        return _output({"all": len(events), **cutflow}, events[passes], b[passes])


class EarlyCuts(ProcessorABC):
    """The same in awkward written for speed: events are dropped as early as they can be."""

    def process(self, events):
        cutflow = {"all": len(events)}

        def keep(name, passes, *arrays):
            cutflow[name] = int(ak.sum(passes))
            return [array[passes] for array in arrays]

        (events,) = keep("lepton_veto", ~_has_lepton(events), events)
        (events,) = keep("met", events.MET.pt > 150, events)
        jets, b = _jets(events)
        events, jets, b = keep("two_b_jets", ak.num(b) == 2, events, jets, b)
        b = b[ak.argsort(b.pt, ascending=False)]
        passes = np.ones(len(events), bool)
        for name, cut in _later_cuts(events, jets, b).items():
            passes &= ak.to_numpy(cut)
            cutflow[name] = int(passes.sum())
        return _output(cutflow, events[passes], b[passes])
