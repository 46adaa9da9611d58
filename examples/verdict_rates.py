"""How often the verdict is `flat` where it should be, and where it should not: the table of docs/statistics.md.

    python examples/verdict_rates.py DIR --model NAME [--trials 30] [--scale 1]

DIR is a run of the 0-lepton analysis, and NAME one of its models with a transform. Each trial splits the 2-jet
events at random, fits the quantile transform anew to the networks' scores in one half, and judges both halves.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from vhbb_decorr import Analysis, AnalysisWarning, Model, decorrelate, event_keys

ROLES = {"label": "label", "weight": "weight"}
FLATTEN = ROLES | {"protect": "mbb", "folds": 2}


def trial(events, seed):
    """The results of each case. Half of the sample has half the yields, so the fit's error grows with its own."""
    rng = np.random.default_rng(seed)
    two_jets, first = events["n_jets"] == 2, rng.random(len(events)) < 0.5
    # Folds are drawn anew in each trial.
    events = events.assign(number=rng.permutation(len(events)))
    own = decorrelate(events[two_jets & first], score="network", identity="number", **FLATTEN)
    unseen = decorrelate(events[two_jets & ~first], model=own.model, **ROLES)
    found = {"own events": own.results, "unseen events": unseen.results}

    # Shuffled among the background, a score is independent of the mass by construction.
    is_signal = events["label"] == 1
    events.loc[~is_signal, "score"] = rng.permutation(events.loc[~is_signal, "score"])
    bump = events[is_signal].assign(label=0, weight=lambda table: 0.5 * table["weight"])
    for name, table in {"independent": events, "bump of 0.5": pd.concat([events, bump])}.items():
        found[name] = decorrelate(table, score="score", **FLATTEN).results["original"]
    return found


def scored_events(directory, name, scale):
    """With the model's `score`, and that of its networks before their transforms."""
    table, model = Analysis(directory).events(), Model.load(directory / "models" / name)
    keys = event_keys(table["run"], table["luminosityBlock"], table["event"])
    return table[["mbb", "n_jets"]].assign(
        score=model.score(table, keys),
        network=model.without_transforms().score(table, keys),
        label=(table["process"] == "VH").astype(int),
        weight=scale * table["weight"],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("directory", type=Path)
    parser.add_argument("--model", required=True)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the luminosity")
    options = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)
    events = scored_events(options.directory, options.model, options.scale)

    results = defaultdict(list)
    for seed in range(options.trials):
        for name, entry in trial(events, seed).items():
            results[name].append(entry)
    for name, entries in results.items():
        levels = Counter(entry["verdict"]["level"] for entry in entries)
        figures = {
            "spurious signal": [entry["spurious_signal"]["mbb"] for entry in entries],
            "closure": [entry["closure"] for entry in entries],
        }
        pulls = {key: [own["value"] / own["error"] for own in found] for key, found in figures.items()}
        print(
            f"{name}: {dict(levels)}; median 1/JSD {np.median([e['inverse_jsd']['mbb'] for e in entries]):.0f};",
            *(f"{key} pull {np.mean(own):+.2f} ± {np.std(own):.2f};" for key, own in pulls.items()),
        )


if __name__ == "__main__":
    main()
