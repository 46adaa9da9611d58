"""An object of each public class, and what a user would do with it.

`python objects.py OUT.pickle`, run with a release in an empty folder, stores that release's objects together with
what they gave. It is written against the releases, and is never adapted to later code.
`Tree` and `Branches` stand for an open file, and cannot be pickled.
"""

import json
import pickle
import sys
import tempfile
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import uproot
from coffea.nanoevents import BaseSchema
from coffea.processor import IterativeExecutor, Runner

import vhbb_decorr as vd
import vhbb_processors

SAMPLE = Path(str(files("vhbb_decorr") / "sample"))
FIRST_RELEASE = not hasattr(vd, "open_tree")
SMALL = {"steps": 20, "hidden": [4]}
CONFIG = {
    "luminosity": 70,
    "selection": {"met": 160},
    "input": {"chunksize": 50000},
    "systematics": [
        {"name": "scale", "type": "jet_scale", "size": 0.02},
        {"name": "resolution", "type": "jet_resolution", "size": 0.04},
        {"name": "tilt", "type": "weight", "up": "1 + 0.1 * tanh((mbb - 100) / 100)"},
        {"name": "rate", "type": "normalisation", "up": 0.05, "processes": ["diboson"]},
    ],
    "training": {"method": "mind", "lam": 3.0, **SMALL},
    "categories": {"count": 3},
    "fit": {"bootstrap": 20, "blind": [90, 140]},
    "simulation": {"detector": {"jet_noise": 2.0}},
}
TABLE_CONFIG = {
    "processor": "table",
    "input": {"weight": "w", "event": "evt", "columns": {"r": "x / mass"}, "filter": "mass > 60"},
    "systematics": [
        {"name": "jes", "type": "branches", "up": "_Up", "down": "_Down"},
        {"name": "pileup", "type": "replacement_weight", "up": "w_pileup"},
        {"name": "tilt", "type": "weight", "up": "1 + mass / 1000"},
    ],
    "training": {"protect": ["mass"], "inputs": ["mass", "x"]},
    "columns": {"mass": {"label": "$m$", "unit": "GeV"}},
    "processes": {"sig": {"label": "Signal"}},
    "cut_search": {"x": {"range": [-1, 2]}},
    "fit": {"binning": {"bins": 5, "range": [50, 200]}, "blind": [110, 140]},
}


def rows(size=600):
    rng = np.random.RandomState(0)  # its stream is frozen
    label = np.arange(size) % 3 == 0
    mass = np.where(label, rng.normal(125, 10, size), rng.uniform(50, 200, size))
    x = rng.normal(1.5 * label + mass / 200, 1)
    return pd.DataFrame({"mass": mass, "x": x, "label": label.astype(int), "n": np.arange(size) % 2})


def events(size=600):
    table = rows(size)
    return table.assign(run=1, luminosityBlock=1, event=np.arange(size), n_jets=2 + table.n, mbb=table.mass)


def nanoaod():
    entry = json.loads((SAMPLE / "fileset.json").read_text())["WZ"]
    return {"WZ": {"files": [str(SAMPLE / name) for name in entry["files"]], "metadata": entry["metadata"]}}


def ntuple():
    table = rows()
    varied = {"mass_Up": 1.05 * table.mass, "mass_Down": 0.95 * table.mass, "w": 0.5, "w_pileup": 0.6}
    table = table.assign(evt=np.arange(len(table)), **varied)
    with uproot.recreate("flat.root") as file:
        file.mktree("nominal", dict(table.dtypes)).extend({key: table[key].to_numpy() for key in table})
    return {"bkg": {"files": ["flat.root"], "metadata": {"process": "bkg"}}}


def use_config(config):
    changed = config.model_copy(update={"luminosity": 35.0})
    return {
        "set": config.model_dump(mode="json", exclude_unset=True),
        "blind": config.fit.blind,
        "protect": config.training.protect,
        "systematics": [systematic.name for systematic in config.systematics],
        "changed": vd.load_config(changed).luminosity,
    }


def use_analysis(analysis):
    """Its directory is relative, so it is made in the current folder."""
    counts = analysis.select(nanoaod())
    return {"yields": counts["yields"], "rows": len(analysis.events())}


def use_processor(processor, fileset):
    # With coffea's shared cache, b3e5dc9 would keep the normalisation of the first processor that saw a file.
    cache = {"metadata_cache": {}} if FIRST_RELEASE else {}
    runner = Runner(IterativeExecutor(status=False), schema=BaseSchema, **cache)
    output = runner(processor.prepare(fileset), processor)
    histograms = output.get("histograms", {})
    return {
        "cutflow": output["cutflow"],
        "histograms": {name: np.sort(h.values().ravel())[::-1][:40] for name, h in histograms.items()},
    }


def use_model(model):
    keys = vd.event_keys(0, 0, np.arange(600))
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model"))
        saved = vd.Model.load(Path(folder, "model"))
    return [model.score(rows(), keys)[:30], saved.score(rows(), keys)[:30], model.fold(keys)[:30]]


def use_training_data(data):
    model = vd.train(data, vd.TrainingSettings(method="plain", **SMALL))
    return [model.inputs, model.protected, data.weights.sum(), data.is_signal.sum()]


def use_keras_model(model):
    table = rows(64)
    before = np.asarray(model(table[["x"]].to_numpy()))[:10, 0]
    model.compile("adam", "binary_crossentropy")
    x, label, mass = table[["x"]].to_numpy(), table.label.to_numpy(), table.mass.to_numpy()
    history = model.fit(x, label, protected=mass, batch_size=64, verbose=0)
    return [before, bool(np.isfinite(history.history["loss"][0]))]


def use_penalty(penalty):
    table = rows(200)
    score = 1 / (1 + np.exp(-table.x.to_numpy(np.float32)))
    return float(penalty(score, table.mass.to_numpy(), table.label.to_numpy(), np.ones(200))) > 0


def use_error(error):
    try:
        raise error
    except (vd.VhbbError, vd.AnalysisWarning) as caught:
        return [type(caught).__name__, str(caught)]


def use_batch(batch):
    return [float(batch.mean(batch.score)), np.asarray(batch.standard_score()), batch.variables[0].name]


USES = {
    "config": use_config,
    "analysis": use_analysis,
    "training_settings": lambda s: [s.method, s.steps, vd.load_config({"training": s}).training.hidden],
    "settings": lambda settings: settings.model_dump(),
    "fit_config": lambda c: use_processor(vhbb_processors.ZeroLepton(fit_config=c), nanoaod()),
    "zero_lepton": lambda processor: use_processor(processor, nanoaod()),
    "table_processor": lambda processor: use_processor(processor, ntuple()),
    "prepared": lambda fileset: {name: list(entry["files"].values()) for name, entry in fileset.items()},
    "expression": lambda expression: expression.evaluate(rows(20)),
    "error": use_error,
    "model": use_model,
    "classifier": lambda c: c.apply(events())[["score", "category"]].to_numpy(float)[:30],
    "decorrelated": lambda d: [d.name, d.scores[:30], use_model(d.model), bool(repr(d))],
    "estimator": lambda estimator: estimator.predict_proba(rows()[["mass", "x"]])[:30],
    "unfitted": lambda e: e.fit(rows()[["mass", "x"]], rows().label).predict(rows()[["mass", "x"]]).shape,
    "transform": lambda transform: transform.apply(rows().x.to_numpy(), {"mass": rows().mass.to_numpy()})[
        :30
    ],
    "training_data": use_training_data,
    "variable": lambda variable: [variable.name, variable.levels, variable.width],
    "sample": lambda s: [s.variables[0].name, s.protected["mass"][s.is_signal].mean(), s.weight.sum()],
    "batch": use_batch,
    "method": lambda method: [type(method).__name__, method.options.model_dump(exclude_unset=True)],
    "file_summary": lambda summary: [summary.tree, summary.entries, summary.stored_sumw, list(summary.notes)],
    "selected_chunk": lambda chunk: [dict(chunk.cutflow), chunk.columns["weight"], dict(chunk.variations)],
    "results": lambda results: [sorted(results["analyses"]), bool(repr(results))],
    "keras_model": use_keras_model,
    "keras_penalty": use_penalty,
}


def use(name, item):
    """What the object named `KIND` or `KIND:DETAIL` gives, as plain data."""
    found = USES[name.partition(":")[0]](item)
    return json.loads(json.dumps(found, default=lambda value: value.tolist()))


def make():
    table, keys = rows(), vd.event_keys(0, 0, np.arange(600))
    columns = {"inputs": ["mass", "x"], "protect": ["mass"]}
    data = vd.TrainingData.from_columns(table, labels=table.label, keys=keys, **columns)
    estimator = {"protect": "mass", "method": "mind", "steps": 20, "settings": {"hidden": [4]}}
    variables, protected = (vd.Variable("mass"),), {"mass": table.mass.to_numpy()[:20]}
    weight, is_signal, score = np.ones(20), table.label.to_numpy(bool)[:20], np.linspace(0.1, 0.9, 20)
    run = {"luminosity": 70, "fit": {"bootstrap": 20}, "categories": {"min_effective_background": 5}}
    run["training"] = {"method": "mind", "inputs": ["mbb"], **SMALL}
    whole = json.loads((SAMPLE / "fileset.json").read_text())
    fileset = {n: whole[n] | {"files": [str(SAMPLE / f) for f in whole[n]["files"]]} for n in ("WH", "Wbb")}
    results = vd.Analysis("made", run, workers=1).run(fileset, report=False)
    classifier = vd.Classifier.load("made/models/mind")
    from vhbb_methods.disco import Disco

    yield from {
        "config": vd.load_config(CONFIG),
        "config:default": vd.Config(),
        "config:slurm": vd.load_config({"cluster": {"slurm": {"jobs": 3, "queue": "short"}}}),
        "config:htcondor": vd.load_config({"cluster": {"htcondor": {"jobs": 3}}}),
        "config:correction": vd.load_config(
            {"systematics": [{"name": "pu", "type": "correction", "file": "/pu.json", "correction": "pu"}]}
        ),
        "analysis": vd.Analysis("out", CONFIG, workers=1),
        "training_settings": vd.TrainingSettings(method="disco", **SMALL),
        "settings": vd.Settings(),
        "fit_config": vd.load_fit_config("cuts_paper"),
        "zero_lepton": vhbb_processors.ZeroLepton(CONFIG, fit_config=vd.load_fit_config("cuts_atlas")),
        "zero_lepton:scoring": vhbb_processors.ZeroLepton(
            run, classifier=classifier, fit_config=vd.load_fit_config("classifier")
        ),
        "expression": vd.Expression("(mass > 100) & (abs(x) < 2)"),
        "classifier": classifier,
        "decorrelated": vd.decorrelate(table, label="label", protect="mass", score="x"),
        "estimator": vd.DecorrelatedClassifier(**estimator).fit(table[["mass", "x"]], table.label),
        "unfitted": vd.DecorrelatedClassifier(**estimator),
        "transform": vd.fit_transform(table.x, {"mass": table.mass}, labels=table.label),
        "training_data": data,
        "variable": vd.Variable("n", (2.0, 3.0)),
        "sample:scored": vd.ScoredSample(variables, score, protected, weight, is_signal),
        "batch": vd.Batch(variables, score, score[None], score[None], weight),
        "method": vd.Method(),
        "method:disco": Disco(),
        "file_summary": vd.FileSummary("Events", 20, b"0" * 16, stored_sumw=3.5, notes=("a note",)),
        "selected_chunk": vd.SelectedChunk({"all": 20}, {"weight": weight}),
        "results": results,
    }.items()
    for method in "mind", "emax":
        yield f"model:{method}", vd.train(data, vd.TrainingSettings(method=method, **SMALL))
    for name in vd.__all__:
        if name.endswith(("Error", "Warning")):
            yield f"error:{name}", getattr(vd, name)("the cause")
    if FIRST_RELEASE:
        return

    import keras

    network = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, "sigmoid")])
    yield "keras_model", vd.DecorrelatedModel(network, "disco", lam=2)
    yield "keras_penalty", vd.DecorrelationPenalty("disco", lam=2)
    yield "sample", vd.Sample(variables, protected, weight, is_signal)
    yield "config:table", vd.load_config(TABLE_CONFIG)
    further = [
        {"name": "isr", "type": "generator_scale", "scale": "isr"},
        {"name": "jes", "type": "tree", "up": "{}_Up"},
    ]
    yield "config:years", vd.load_config({"luminosity": {2017: 41.5, 2018: 59.8}, "systematics": further})
    yield "table_processor", vhbb_processors.TableProcessor(TABLE_CONFIG)
    yield "prepared", vhbb_processors.TableProcessor(TABLE_CONFIG).prepare(ntuple())
    yield (
        "model:trees",
        vd.train(data, vd.TrainingSettings(method="mind+quantile", trees=5, folds=2, **SMALL)),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", vd.AnalysisWarning)
    stored = {}
    for name, item in make():
        pickled = pickle.dumps(item, protocol=4)
        stored[name] = pickled, use(name, pickle.loads(pickled))
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored, protocol=4))
