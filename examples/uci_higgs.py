"""Decorrelate m_bb in the UCI HIGGS table, beside hep_ml's flatness boosting.

    python examples/uci_higgs.py TABLE.csv [--seeds 5]

The table is HIGGS (D. Whiteson, UCI Machine Learning Repository, CC BY 4.0), or a part of it, with a
header that names `label` and `m_bb`. Needs `pip install hep_ml`.

Each seed halves the table anew. Every classifier learns from one half and scores the other, and then
the other way round, so all are trained on the same rows and judged on rows that they did not see.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from hep_ml.gradientboosting import UGradientBoostingClassifier
from hep_ml.losses import BinFlatnessLossFunction
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import KFold

from vhbb_decorr import DecorrelatedClassifier, decorrelate

MASS = "m_bb"


def flatness_boosting(strength, seed):
    loss = BinFlatnessLossFunction([MASS], uniform_label=0, n_bins=12, fl_coefficient=strength)
    trees = {"n_estimators": 100, "max_depth": 4, "min_samples_leaf": 20, "max_features": 8}
    return UGradientBoostingClassifier(loss, learning_rate=0.1, subsample=0.5, random_state=seed, **trees)


CLASSIFIERS = {
    "BDT": lambda seed: HistGradientBoostingClassifier(max_depth=4, random_state=seed),
    **{f"hep_ml, fl_coefficient={k}": partial(flatness_boosting, k) for k in (3, 15, 30, 60)},
    "DecorrelatedClassifier": lambda seed: DecorrelatedClassifier(MASS, random_state=seed),
}


def held_out_scores(make, table, seed):
    X, y = table.drop(columns="label"), table["label"].to_numpy()
    scores = np.empty(len(table))
    for train, test in KFold(2, shuffle=True, random_state=seed).split(X):
        scores[test] = make(seed).fit(X.iloc[train], y[train]).predict_proba(X.iloc[test])[:, 1]
    return scores


def compare(table, seed):
    """A row of figures for each classifier. `decorrelate` judges a given score, and then flattens it."""
    for name, make in CLASSIFIERS.items():
        scored = table.assign(given=held_out_scores(make, table, seed))
        flattened = decorrelate(scored, label="label", protect=MASS, score="given").results
        yield figures(name, flattened["original"])
        if name == "BDT":
            yield figures("BDT, then --score", flattened)


def figures(name, results):
    return {
        "classifier": name,
        "AUC": results["auc"],
        "background kept": results["background_efficiency"],
        "1/JSD": results["inverse_jsd"][MASS],
        "if independent": results["inverse_jsd_floor"][MASS],
        "flat": results["verdict"]["level"] == "flat",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("table")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    higgs = pd.read_csv(arguments.table)
    rows = pd.DataFrame(row for seed in range(arguments.seeds) for row in compare(higgs, seed))
    groups = rows.groupby("classifier", sort=False)
    print(f"Medians of {arguments.seeds} seeds, at 40% signal efficiency:")
    print(groups.median().assign(flat=groups["flat"].sum()).round(3).to_string())
