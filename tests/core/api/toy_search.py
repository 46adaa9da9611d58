"""A search in another mass, by a processor that declares nothing and that no package provides."""

import numpy as np
import uproot

from vhbb_decorr import Branches, FileSummary, Method, Processor, SelectedChunk, open_tree

EDGES = list(range(50, 201, 15))
CONFIG = {
    "training": {"protect": ["msd"], "inputs": ["msd", "x", "y"], "method": "mind", "steps": 40},
    "fit": {"binning": EDGES, "bootstrap": 20},
}


class Flat(Processor):
    least = 40

    def inspect(self, path, tree, is_mc):
        with open_tree(path, tree) as found:
            return FileSummary(found.name, found.entries, found.uuid, stored_sumw=float(found.entries))

    def select(self, metadata, handle=None):
        with open_tree(metadata["filename"], metadata["treename"], handle) as tree:
            branches = Branches(tree, metadata["entrystart"], metadata["entrystop"])
            rows = np.flatnonzero(branches.per_event("msd") > self.least)
            columns = {name: branches.per_event(name, rows) for name in ("event", "msd", "x", "y", "tags")}
        ones = np.ones(len(rows), np.uint32)
        columns |= {"run": ones, "luminosityBlock": ones, "weight": ones * float(metadata["scale"])}
        cutflow = {"all": len(branches), "mass": len(rows)}
        return SelectedChunk(cutflow, columns, entries=metadata["entrystart"] + rows)


class Covariance(Method):
    """Penalise the covariance of score and mass."""

    min_flatness = None

    def penalty(self, batch, adversary):
        return batch.mean(batch.standard_score() * batch.protected[0]) ** 2


def write(path, size, seed, signal=False):
    rng = np.random.default_rng(seed)
    branches = {
        "event": np.arange(size, dtype=np.uint64) + seed * 10**6,
        "msd": rng.normal(125, 10, size) if signal else rng.uniform(20, 200, size),
        "x": rng.normal(1.5 * signal, 1, size),
        "y": rng.normal(-1.0 * signal, 1, size),
        "tags": rng.integers(1, 3, size),
    }
    path.parent.mkdir(exist_ok=True)
    with uproot.recreate(path) as file:
        file.mktree("jets", {name: values.dtype for name, values in branches.items()}).extend(branches)
    return str(path)


def fileset(folder):
    return {
        "/Higgs/13TeV": {
            "files": [write(folder / "h.root", 2000, 1, True)],
            "metadata": {"process": "sig", "xsec": 2e-4},
        },
        "qcd": {
            "files": [write(folder / part / "q.root", 3000, seed) for seed, part in ((2, "a"), (3, "b"))],
            "metadata": {"process": "qcd", "xsec": 0.01},
        },
        "run": {"files": [write(folder / "d.root", 1400, 4)], "metadata": {"isMC": False}},
    }
