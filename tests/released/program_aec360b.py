"""A user's script against the release aec360b. It is never adapted."""

import json
import warnings
from pathlib import Path

import correctionlib
import numpy as np
import uproot

import vhbb_decorr as vd
from vhbb_processors import TableProcessor

warnings.simplefilter("ignore", vd.AnalysisWarning)
rng = np.random.RandomState(0)
for name, size, expected in (("sig", 400, 40), ("bkg", 1500, 900), ("data", 900, 0)):
    mass = rng.normal(125, 9, size) if name == "sig" else rng.uniform(50, 200, size)
    tree = {"eventNumber": np.arange(size), "m": mass, "x": rng.normal(1.5 * (name == "sig"), 1, size)}
    if expected:
        tree |= {"weight": np.full(size, expected / size), "m_Up": 1.03 * mass, "m_Down": 0.97 * mass}
    with uproot.recreate(f"{name}.root") as file:
        file.mktree("nominal", {key: values.dtype for key, values in tree.items()}).extend(tree)
written = vd.init("flat", files=["sig.root", "bkg.root", "data.root"], mass="m")


class Search(TableProcessor):
    def derive(self, events):
        return {"central": abs(events["x"]) < 4}, {"x2": events["x"] ** 2}


class Flatter(vd.Method):
    """Reweights the background a little."""

    def reweight(self, sample):
        return np.where(sample.is_signal, 1.0, 1 + sample.protected["m"] / 1000)


config = vd.load_config(
    {
        "processor": Search,
        "training": {"protect": ["m"], "inputs": ["x", "x2"], "tuned": False, "hidden": [4]},
        "systematics": [
            {"name": "jes", "type": "branches", "up": "_Up", "down": "_Down"},
            {"name": "lumi", "type": "normalisation", "up": 0.02},
        ],
        "fit": {
            "binning": {"bins": 10, "range": [50, 200]},
            "blind": [110, 140],
            "cuts": {"inclusive": "inclusive"},
            "bootstrap": 20,
        },
    }
)
analysis = vd.Analysis("out", config, workers=1)
counts = analysis.select("flat/fileset.yml")
analysis.run("flat/fileset.yml", name="net", method="plain", steps=60, background="data", report=False)
results = analysis.fit("net", background="pooled", transfer_order=0)
friends = analysis.score("net", friends="friends")
events = analysis.events().query("process != 'data'")

keys = vd.event_keys(events.run, events.luminosityBlock, events.event)
labels = events.dataset == "sig"
data = vd.TrainingData.from_columns(events, inputs=["x"], protect=["m"], labels=labels, keys=keys)
model = vd.train(data, vd.TrainingSettings(steps=20, hidden=[4]), method=Flatter)
assert np.corrcoef(model.score(events, keys), model.without_transforms().score(events, keys))[0, 1] > 0.99

transform = vd.fit_transform(events.x, {"m": events.m}, labels=labels)
vd.export_correctionlib(transform, "map.json")
exported = correctionlib.CorrectionSet.from_file("map.json")["transform"].evaluate(0.5, 100.0)
assert abs(exported - transform.apply(np.array([0.5]), {"m": np.array([100.0])})[0]) < 0.01

with vd.open_tree("sig.root") as tree:
    doubled = vd.Branches(tree, 0, tree.entries).per_event("2 * m").sum()

found = {
    "written": sorted(path.name for path in written),
    "yields": counts["yields"],
    "inclusive": results["analyses"]["inclusive"]["asimov_significance"],
    "analyses": sorted(results["analyses"]),
    "blinded": results["analyses"]["net@data"]["blinded"],
    "keys": sorted(results["analyses"]["net@data"]),
    "columns": list(events),
    "varied": len(analysis.events("jes_up")),
    "scores": sorted(friends),
    "doubled": float(doubled),
    "methods": [name for name, _, _ in vd.list_methods()],
}
Path("found.json").write_text(json.dumps(found, indent=1))
