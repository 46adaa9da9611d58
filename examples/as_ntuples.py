"""The 0-lepton analysis twice: from NanoAOD, and from flat ntuples in MeV under other names.

python examples/as_ntuples.py OUT [SEEDS]
"""

import sys
from importlib.resources import files
from pathlib import Path

import pandas as pd
import uproot

from vhbb_decorr import Analysis, load_config

MOMENTA = {"mbb": "mBB", "met": "MET", "pt_b1": "pTB1", "pt_b2": "pTB2", "ht": "HT"}
MOMENTA |= {"pt_j3": "pTJ3", "mbbj": "mBBJ", "meff": "MEff"}
OTHERS = {
    "dr_bb": "dRBB",
    "deta_bb": "dEtaBB",
    "dphi_met_bb": "dPhiVBB",
    "n_jets": "nJ",
    "weight": "EventWeight",
}
NUMBERS = {"run": "RunNumber", "luminosityBlock": "LB", "event": "EventNumber"}
NAMES = MOMENTA | OTHERS | NUMBERS
USUAL = load_config().training


def region(jets, name, cut):
    edges = list(range(30_000, 210_001, 10_000))
    return {
        "Name": f"{jets}jet_{name}",
        "Variable": "mBB",
        "Binning": edges,
        "Filter": f"(nJ == {jets}) & {cut}",
    }


CUTS = {"low_met": "(MET <= 191000) & (dRBB < 5.0)", "high_met": "(MET > 191000) & (dRBB < 1.2)"}
CONFIG = {
    "processor": "table",
    "input": {"weight": "EventWeight", "luminosity_block": "LB"},
    "training": {
        "inputs": [NAMES[name] for name in (*USUAL.inputs, *USUAL.further_inputs)],
        "protect": ["mBB"],
        "group": "nJ",
    },
    "categories": {"like": list(CUTS)},
    "fit": {
        "binning": {"bins": 18, "range": [30_000, 210_000]},
        "cuts": {"cuts_paper": {"Regions": [region(n, *cut) for n in (2, 3) for cut in CUTS.items()]}},
        "baseline": "cuts_paper",
    },
    "columns": {"mBB": {"unit": "MeV"}, "nJ": {"value_name": "{}jet"}},
}


def rewrite(events, folder):
    """An ntuple for each dataset of an event table, in single precision. Returns their fileset."""
    fileset = {}
    for (dataset, process), rows in events.groupby(["dataset", "process"]):
        branches = {new: rows[old].to_numpy() for old, new in NAMES.items()}
        branches |= {name: (1000 * branches[name]).astype("f4") for name in MOMENTA.values()}
        with uproot.recreate(folder / f"{dataset}.root") as file:
            file.mktree("Nominal", {name: array.dtype for name, array in branches.items()}).extend(branches)
        fileset[dataset] = {"files": [str(folder / f"{dataset}.root")], "metadata": {"process": process}}
    return fileset


def main(out, seeds=3):
    out = Path(out)
    nano, flat = Analysis(out / "nanoaod", workers=1), Analysis(out / "ntuples", CONFIG, workers=1)
    nano.select(files("vhbb_decorr") / "sample" / "fileset.json")
    flat.select(rewrite(nano.events(), out))
    found = {}
    for analysis in (nano, flat):
        for seed in range(int(seeds)):
            analysis.train(seed=seed, name=f"seed{seed}")
        analysis.score()
        entries = analysis.fit()["analyses"]
        found[analysis.directory.name] = {
            name: entry["asimov_significance"] for name, entry in entries.items()
        }
    print(pd.DataFrame(found).dropna().round(3))


if __name__ == "__main__":
    main(*sys.argv[1:])
