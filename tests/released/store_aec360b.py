"""How the release aec360b made tests/fixtures/aec360b/*.zip, in an empty folder. They are never made again.

Where a warning names an input file, its folder was replaced with /data/user.
"""

import shutil
import warnings
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import uproot

import vhbb_decorr as vd

SMALL = {"tuned": False, "steps": 150, "hidden": [4], "method": "mind"}
FEW = {"categories": {"min_effective_background": 5}}


def toy(rng, size, expected, signal=False):
    mass = rng.normal(125, 9, size) if signal else rng.uniform(50, 200, size)
    table = {"event": np.arange(size), "mass": mass, "x": rng.normal(1.5 * signal, 1, size)}
    if expected:
        table |= {"w": np.full(size, expected / size), "mass_Up": 1.03 * mass, "mass_Down": 0.97 * mass}
    return pd.DataFrame(table)


def ntuples():
    rng = np.random.RandomState(0)
    tables = {"sig": toy(rng, 300, 40, True), "bkg": toy(rng, 1200, 600), "data": toy(rng, 600, 0)}
    for name, table in tables.items():
        with uproot.recreate(f"{name}.root") as file:
            file.mktree("nominal", dict(table.dtypes)).extend({key: table[key].to_numpy() for key in table})
    Path("started").mkdir()
    copies = [shutil.copy(f"{name}.root", "started") for name in tables]
    vd.init("started/config", files=copies, mass="mass", weight="w")
    fileset = {name: {"files": [f"{name}.root"], "metadata": {"process": name}} for name in ("sig", "bkg")}
    fileset["data"] = {"files": ["data.root"], "metadata": {"isMC": False}}
    config = FEW | {
        "processor": "table",
        "input": {"weight": "w", "variations": "differences"},
        "training": SMALL | {"protect": ["mass"], "inputs": ["mass", "x"], "method": "mind+quantile"},
        "systematics": [
            {"name": "jes", "type": "branches", "up": "_Up", "down": "_Down"},
            {"name": "lumi", "type": "normalisation", "up": 0.02},
        ],
        "fit": {"binning": {"bins": 10, "range": [50, 200]}, "blind": [110, 140], "bootstrap": 20},
    }
    analysis = vd.Analysis("run_ntuples", config, workers=1)
    analysis.run(fileset, name="net", background="data", report=False)
    analysis.fit("net", background="pooled", limit=True)
    shutil.copytree("run_ntuples", "run_unblinded")
    vd.Analysis("run_unblinded", workers=1).fit(unblind=True, limit=True)
    rows = pd.concat([tables["sig"].assign(label=1), tables["bkg"].assign(label=0)])
    vd.decorrelate(
        rows[["mass", "x", "w", "label"]],
        "run_decorrelate",
        data=tables["data"][["mass", "x"]],
        label="label",
        weight="w",
        protect="mass",
        config=FEW | {"training": SMALL, "fit": config["fit"]},
    )


def nanoaod():
    sample = vd.copy_sample().parent
    fileset = {}
    for name, source, start, stop, metadata in (
        ("ZH", "ZH_1", 0, 500, {"process": "VH", "xsec": 0.1}),
        ("Zbb", "Zbb_1", 0, 1500, {"process": "Zjets", "xsec": 0.05}),
        ("MET", "Zbb_2", 0, 600, {"isMC": False}),
    ):
        events = uproot.open(sample / f"{source}.root")["Events"].arrays(entry_start=start, entry_stop=stop)
        branches = {key: events[key] for key in events.fields if "_" not in key or key.startswith("MET")}
        for kind in "Jet", "Electron", "Muon":
            del branches[f"n{kind}"]
            keys = [key for key in events.fields if key.startswith(f"{kind}_")]
            branches[kind] = ak.zip({key.partition("_")[2]: events[key] for key in keys})
        with uproot.recreate(f"{name}.root") as file:
            file.mktree("Events", {key: own.type.content for key, own in branches.items()}).extend(branches)
        fileset[name] = {"files": [f"{name}.root"], "metadata": metadata}
    fileset["ZH"]["metadata"]["xsec"] = 0.002
    config = FEW | {
        "selection": {"tagging": "discriminant", "discriminant": "Jet_hadronFlavour", "working_point": 4.5},
        "training": SMALL,
        "systematics": [{"name": "jes", "type": "jet_scale", "size": 0.03}],
        "fit": {"bootstrap": 20, "cuts": {"cuts_paper": "cuts_paper"}},
    }
    vd.Analysis("run_nanoaod", config, workers=1).run(fileset, report=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vd.AnalysisWarning)
    ntuples()
    nanoaod()
    vd.simulate("simulation", processes="ZH", events=3, workers=1)
    for name in "run_ntuples", "run_unblinded", "run_decorrelate", "run_nanoaod", "simulation", "started":
        for made_again in "report.html", "figures":
            shutil.rmtree(Path(name, made_again), ignore_errors=True)
            Path(name, made_again).unlink(missing_ok=True)
        shutil.make_archive(name, "zip", name)
