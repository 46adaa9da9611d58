"""Write toy files with NanoAOD's FatJet branches, and their fileset: python toy_jets.py FOLDER

The jets are drawn from simple shapes, in which tau21 falls with the mass as it does in QCD. They are no physics.
"""

import json
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import uproot


def write(path, size, seed, signal=False, simulated=True):
    rng = np.random.default_rng(seed)
    counts = rng.choice([0, 1, 2], size, p=[0.1, 0.6, 0.3])
    total = counts.sum()
    mass = rng.normal(125, 9, total) if signal else 30 + rng.exponential(70, total)
    tau21 = 1 / (1 + np.exp(-rng.normal(-1.2 if signal else 0.9 - mass / 150, 0.6, total)))
    tau1 = rng.uniform(0.1, 0.4, total)
    jets = {
        "pt": 400 + rng.exponential(170 if signal else 130, total),
        "eta": rng.normal(0, 1.0 if signal else 1.3, total),
        "msoftdrop": mass,
        "tau1": tau1,
        "tau2": tau1 * tau21,
        "tau3": tau1 * tau21 * rng.beta(6, 3, total),
    }
    branches = {
        "run": np.ones(size, np.uint32),
        "luminosityBlock": np.ones(size, np.uint32),
        "event": np.arange(size, dtype=np.uint64),
        "FatJet": ak.unflatten(
            ak.zip({key: value.astype(np.float32) for key, value in jets.items()}), counts
        ),
    } | ({"genWeight": np.full(size, 2, np.float32)} if simulated else {})
    with uproot.recreate(path) as file:
        file.mktree("Events", {name: ak.type(ak.Array(a)).content for name, a in branches.items()}).extend(
            branches
        )
        if simulated:  # as if a skim had kept one event in ten
            file.mktree("Runs", {"genEventSumw": np.float64}).extend(
                {"genEventSumw": np.array([20.0 * size])}
            )
    return [path.name]


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    fileset = {
        "Higgs": {
            "files": write(folder / "higgs.root", 6000, 1, signal=True),
            "metadata": {"process": "Higgs", "signal": True, "xsec": 0.006},
        },
        "QCD": {"files": write(folder / "qcd.root", 30000, 2), "metadata": {"process": "QCD", "xsec": 0.5}},
        "JetHT": {
            "files": write(folder / "data.root", 7000, 3, simulated=False),
            "metadata": {"isMC": False},
        },
    }
    (folder / "fileset.json").write_text(json.dumps(fileset, indent=2), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
