"""CMS's ψ(2S) → μμ peak, with no simulated background: the example of docs/sidebands.md.

    python examples/psi2s.py peakdata6.csv --out psi2s

The file holds 4,106 muon pairs of CMS Open Data (CC BY 4.0), from the teaching materials of cms-opendata-education.
There is no simulation of them, so the signal is a stand-in: muons from the core of the peak, with a Gaussian
mass. The classifier therefore shows the route, and not what it can gain.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from vhbb_decorr import Analysis, AnalysisWarning

NOMINAL = 1000
"""The signal's weights add up to this, so the peak holds that many times the signal strength."""
WINDOW = (3.6, 3.78)


def main(source: Path, out: Path) -> None:
    data, rng = pd.read_csv(source)[["M", "pt1", "pt2"]], np.random.default_rng(0)
    muons = data[data["M"].between(3.66, 3.705)].sample(8000, replace=True, random_state=rng)
    tables = {
        "signal": muons.assign(M=rng.normal(3.682, 0.032, len(muons)), weight=NOMINAL / len(muons)),
        "sidebands": data[~data["M"].between(*WINDOW)].assign(weight=1.0),
        "data": data,
    }
    out.mkdir(parents=True, exist_ok=True)
    fileset = {}
    for name, table in tables.items():
        table.to_parquet(out / f"{name}.parquet", index=False)
        fileset[name] = {"files": [str(out / f"{name}.parquet")], "metadata": {"isMC": name != "data"}}
    config = {
        "processor": "table",
        "input": {"weight": "weight"},
        "training": {"protect": ["M"], "inputs": ["pt1", "pt2"], "steps": 200, "trees": 0},
        "fit": {
            "binning": {"bins": 20, "range": [3.5, 3.9]},
            "blind": WINDOW,
            "cuts": {"inclusive": "inclusive"},
        },
    }
    warnings.simplefilter("ignore", AnalysisWarning)
    results = Analysis(out / "run", config, workers=1).run(fileset, background="smooth", unblind=True)
    for name, entry in results["analyses"].items():
        seen, doubts = (
            entry["observed"],
            [doubt["kind"] for doubt in entry["trust"]["doubts"] if doubt["withholds"]],
        )
        size = "no yield"
        if seen["signal_strength"] is not None:
            value, error = (NOMINAL * seen[key] for key in ("signal_strength", "signal_strength_uncertainty"))
            size = f"{value:.0f} ± {error:.0f} events"
        significance = f"no significance ({', '.join(doubts)})" if doubts else f"{seen['significance']:.1f}σ"
        print(f"{name}: {size}, {significance}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    main(**vars(parser.parse_args()))
