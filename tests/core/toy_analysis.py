"""A small analysis with a known answer, for the tests of regions and fits."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import cabinetry
import numpy as np
import pandas as pd
import pyhf

from vhbb_decorr.config.systematics import (
    JetResolutionSystematic,
    JetScaleSystematic,
    NormalisationSystematic,
    WeightSystematic,
)
from vhbb_decorr.foundation.events import DATA

EDGES = [30, 60, 90, 110, 130, 150, 210]


def toy_events(size=2000, seed=0, names=("VH", "Zjets", "ttbar")):
    """A peak over two smooth backgrounds, with a score that is independent of the mass."""
    rng = np.random.default_rng(seed)
    shapes = [
        (rng.normal(118, 14, size), rng.beta(3, 1.5, size), 120, 70),
        (20 + rng.gamma(2, 45, size), rng.beta(1, 2, size), 3000, 40),
        (rng.normal(150, 60, size), rng.beta(1, 2, size), 900, 25),
    ]
    tables = [
        pd.DataFrame(
            {
                "process": name,
                "weight": rng.uniform(0.5, 1.5, size) * total / size,
                "n_jets": rng.choice([2, 3], size).astype(np.int8),
                "mbb": mass,
                "met": (150 + rng.exponential(slope, size)).astype(np.float32),
                "dr_bb": rng.uniform(0.4, 1.6 if total == 120 else 3, size),
                "score": score,
                "fold": rng.integers(0, 2, size),
            }
        )
        for name, (mass, score, total, slope) in zip(names, shapes, strict=False)
    ]
    table = pd.concat(tables, ignore_index=True)
    return table.assign(category=np.digitize(table["score"], [0.3, 0.6]))


def with_data(table, strength=1.0, seed=0):
    """The table, and collision data drawn from it with this signal strength."""
    rate = table["weight"] * np.where(table["process"] == "VH", strength, 1)
    data = table.loc[table.index.repeat(np.random.default_rng(seed).poisson(rate))]
    return pd.concat([table, data.assign(process=DATA, weight=1.0)], ignore_index=True)


def regions(**filters):
    filters = filters or {"low": "met <= 200", "high": "met > 200"}
    return [
        {"Name": name, "Filter": text, "Variable": "mbb", "Binning": EDGES} for name, text in filters.items()
    ]


def stock_model(workspace, asimov=True):
    if isinstance(workspace, Path):
        workspace = json.loads(workspace.read_text())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jsonschema.RefResolver", DeprecationWarning)
        return cabinetry.model_utils.model_and_data(workspace, asimov=asimov)


def stock_significance(workspace, asimov=True):
    """cabinetry's own, with none of our help."""
    backend = pyhf.get_backend()
    try:
        with np.errstate(all="ignore"):
            found = cabinetry.fit.significance(*stock_model(workspace, asimov), tolerance=0.02)
    finally:
        pyhf.set_backend(*backend)
    return found.observed_significance


def run_stock(folder, *command):
    program = Path(sys.executable).with_name(command[0])
    environment = {**os.environ, "MPLBACKEND": "agg"}
    done = subprocess.run(
        [program, *command[1:]], cwd=folder, capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done


def numbers(document):
    """Every value of a JSON document by its path, so that two can be compared within a tolerance."""
    if not isinstance(document, dict | list):
        return {(): document}
    items = document.items() if isinstance(document, dict) else enumerate(document)
    return {(key, *path): value for key, item in items for path, value in numbers(item).items()}


def warned(entry, text):
    return any(text in warning for warning in entry["warnings"])


def varied(table):
    """Events with a weight systematic, a jet scale and a one-sided smearing."""
    rng = np.random.default_rng(1)
    tilt = np.where(table["process"] == "Zjets", 0.3 * np.exp(-(((table["mbb"] - 120) / 30) ** 2)), 0)
    table = table.assign(
        weight_bump_up=table["weight"] * (1 + tilt), weight_bump_down=table["weight"] * (1 - tilt)
    )
    simulated = table[table["process"] != DATA]
    factors = {"jes_up": 1.03, "jes_down": 0.97, "jer_up": rng.normal(1, 0.05, len(simulated))}
    declared = [
        WeightSystematic(name="bump", up="1", processes=("Zjets",)),
        JetScaleSystematic(name="jes", size="0.03"),
        JetResolutionSystematic(name="jer", size="0.05"),
        NormalisationSystematic(name="lumi", up=0.02),
        NormalisationSystematic(name="norm_ttbar", up=0.1, processes=("ttbar",)),
    ]
    variations = {name: simulated.assign(mbb=simulated["mbb"] * factor) for name, factor in factors.items()}
    return table, {"variations": variations, "systematics": declared}
