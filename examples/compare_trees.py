"""The default training against tuned boosted trees followed by the same transform.

    python examples/compare_trees.py --out DIR [--higgs TABLE.csv] [--h4l SIGNAL.root ZZ.root] [--fileset FILESET]

The trees are scikit-learn's, on five folds. Their settings are the best of a grid by the held-out figure
itself, which favours them. Finished figures are kept in DIR, so a second call goes on where the first stopped.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import uproot
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import KFold

from vhbb_decorr import Analysis, AnalysisWarning, decorrelate

GRID = [
    {"max_depth": depth, "max_iter": trees, "learning_rate": rate}
    for depth, trees, rate in [(3, 200, 0.1), (4, 120, 0.07), (5, 200, 0.05), (8, 150, 0.04)]
]
TUNING_SEED = 100


def boosted(table: pd.DataFrame, mass: str, settings: dict, seed: int) -> np.ndarray:
    """Held-out scores of the trees, flattened."""
    # Ranks change no tree, and spare scikit-learn its slow weighted binning.
    X = np.floor(table.drop(columns=["label", "weight"]).rank(method="min", pct=True).to_numpy() * 250)
    weight = (table.weight / table.groupby("label").weight.transform("sum")).to_numpy() * len(table) / 2
    fixed = {"min_samples_leaf": 40, "l2_regularization": 10, "max_features": 0.4, "early_stopping": False}
    score = np.empty(len(table))
    for train, test in KFold(5, shuffle=True, random_state=seed).split(X):
        trees = HistGradientBoostingClassifier(random_state=seed, **fixed, **settings)
        score[test] = trees.fit(X[train], table.label.iloc[train], weight[train]).decision_function(X[test])
    return decorrelate(table.assign(bdt=score), score="bdt", **roles(mass)).scores


def roles(mass: str) -> dict[str, str]:
    return {"label": "label", "weight": "weight", "protect": mass}


def figures(table: pd.DataFrame, mass: str, score: np.ndarray) -> dict[str, float]:
    """At 40% signal efficiency. The pull is the signal that the passing background fakes, over its error.

    "Near" is the background within the central 95% of the signal's masses. A flat score keeps as much of it
    as of all, so a score that keeps more there owes its rejection to masses that do not matter.
    """
    found = decorrelate(table.assign(given=score), score="given", **roles(mass)).results["original"]
    fake, is_background = found["spurious_signal"][mass], table.label == 0
    is_near = is_background & table[mass].between(*table[mass][~is_background].quantile([0.025, 0.975]))
    entry = {}
    for name, error, rows in ("kept, %", "error", is_background), ("near, %", "near error", is_near):
        weight = table.weight[rows]
        kept = weight @ (score[rows] >= found["threshold"]) / weight.sum()
        entry[name] = 100 * kept
        entry[error] = 100 * np.sqrt(kept * (1 - kept) * (weight @ weight)) / weight.sum()
    return entry | {"pull": fake["value"] / fake["error"]}


def compare(name: str, table: pd.DataFrame, mass: str, ours: Callable, seeds: int, folder: Path) -> dict:
    def kept(tag: str, score: Callable[[], np.ndarray]) -> dict[str, float]:
        path = folder / f"{name} {tag}.json"
        if not path.exists():
            path.write_text(json.dumps(figures(table, mass, score())))
        return json.loads(path.read_text())

    tried = [kept(f"grid {i}", partial(boosted, table, mass, own, TUNING_SEED)) for i, own in enumerate(GRID)]
    best = GRID[int(np.argmin([found["kept, %"] for found in tried]))]
    return {
        (name, who): pd.DataFrame(kept(f"{who} {s}", partial(score, s)) for s in range(seeds)).median()
        for who, score in {"default": ours, "trees": partial(boosted, table, mass, best)}.items()
    }


def default_scores(table: pd.DataFrame, mass: str, seed: int) -> np.ndarray:
    features = list(table.columns.drop(["label", "weight"]))
    return decorrelate(table, features=features, seed=seed, **roles(mass)).scores


def cases(arguments: argparse.Namespace):
    if arguments.higgs:
        table = pd.read_csv(arguments.higgs).assign(weight=1.0)
        yield "HIGGS", table, "m_bb", partial(default_scores, table, "m_bb")
    if arguments.h4l:
        sides = [pd.DataFrame(uproot.open(path)["Events"].arrays(library="np")) for path in arguments.h4l]
        table = pd.concat([sides[0].assign(label=1), sides[1].assign(label=0)], ignore_index=True)
        table = table.drop(columns="run").rename(columns={"Weight": "weight"})
        yield "four leptons", table, "Higgs_mass", partial(default_scores, table, "Higgs_mass")
    if arguments.fileset:
        analysis = Analysis(arguments.out / "run")
        analysis.select(arguments.fileset)

        def model(seed: int):
            return analysis.train(name=f"default_{seed}", seed=seed)

        for jets, events in analysis.events().groupby("n_jets"):
            table = events[[*model(0).inputs, "weight"]].assign(label=(events.process == "VH").astype(int))
            yield f"{jets} jets", table, "mbb", lambda seed, events=events: model(seed).score(events)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--higgs", type=Path)
    parser.add_argument("--h4l", type=Path, nargs=2)
    parser.add_argument("--fileset", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for case in cases(arguments):
        print(pd.DataFrame(compare(*case, arguments.seeds, arguments.out)).T.round(2), flush=True)
