"""A user's script against the release b3e5dc9. It is never adapted. Its argument is the sample's folder."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from coffea.nanoevents import BaseSchema
from coffea.processor import IterativeExecutor, Runner

import vhbb_decorr as vd
from vhbb_processors import ZeroLepton

warnings.simplefilter("ignore", vd.AnalysisWarning)
sample = Path(sys.argv[1])
whole = json.loads((sample / "fileset.json").read_text())
fileset = {
    name: {
        "files": [str(sample / file) for file in whole[name]["files"]],
        "metadata": whole[name]["metadata"],
    }
    for name in ("WH", "Wbb", "WZ")
}
config = vd.load_config(
    {"luminosity": 70, "training": {"method": "mind", "steps": 30}, "fit": {"bootstrap": 20}}
)
analysis = vd.Analysis("out", config, workers=1)
counts = analysis.select(fileset)
results = analysis.run(fileset, report=False)
events = vd.Classifier.load("out/models/mind").apply(analysis.events())

processor = ZeroLepton(config, fit_config=vd.load_fit_config("cuts_paper"))
output = Runner(IterativeExecutor(status=False), schema=BaseSchema)(processor.prepare(fileset), processor)

keys = vd.event_keys(events.run, events.luminosityBlock, events.event)
model = vd.Model.load("out/models/mind")
assert np.allclose(model.score(events, keys), events.score)
transform = vd.fit_transform(events.met, {"mbb": events.mbb}, labels=events.process == "VH")
assert 0 <= transform.apply(events.met.to_numpy(), {"mbb": events.mbb.to_numpy()}).min() <= 1
table = events[["mbb", "met"]].assign(label=events.process == "VH")
flattened = vd.decorrelate(table, "flat", label="label", protect="mbb", score="met")

found = {
    "window": config.fit.blind,
    "yields": counts["yields"],
    "cuts_paper": results["analyses"]["cuts_paper"]["asimov_significance"],
    "regions": {name: list(entry["inverse_jsd"]) for name, entry in results["analyses"].items()},
    "keys": sorted(results["analyses"]["mind"]),
    "columns": list(events),
    "model": [model.inputs, model.protected, model.group],
    "histogram": output["histograms"]["2jet_high_met"]["VH", "nominal", :].values().sum(),
    "table_keys": sorted(flattened.results),
    "table_results": sorted(json.loads(Path("flat/results.json").read_text())["analyses"]),
    "rows": len(flattened.scores),
}
Path("found.json").write_text(json.dumps(found))
