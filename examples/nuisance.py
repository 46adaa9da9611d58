"""What `nuisance` gains in a fit whose systematic is the choice of generator: `python examples/nuisance.py`.

Of two inputs that separate the signal, a second generator shifts one. Each seed has its own training sample,
and its templates come from new events.
"""

import argparse

import cabinetry
import numpy as np
import pandas as pd
import pyhf

from vhbb_decorr import TrainingData, TrainingSettings, train

INPUTS = ["mass", "x", "y"]
MASS_EDGES = np.linspace(50, 200, 11)
SIGNAL_EVENTS = (100, 2000)  # each over 20 times as much background


def generate(count, rng):
    label, other = rng.random((2, count)) < 0.5
    mass = np.where(label, rng.normal(125, 10, count), rng.uniform(50, 200, count))
    x, y = rng.normal(1.0 * label), rng.normal(1.2 * label + 0.5 * other)
    return pd.DataFrame({"mass": mass, "x": x, "y": y, "label": label, "other": other})


def templates(events, score):
    """By class and generator: the share in each of three score categories and ten mass bins."""
    cuts = np.quantile(score[events["label"] & ~events["other"]], [1 / 3, 2 / 3])
    cell = np.digitize(score, cuts) * 10 + np.digitize(events["mass"], MASS_EDGES[1:-1])
    groups = events.groupby(["label", "other"]).indices
    return {key: np.bincount(cell[rows], minlength=30) / len(rows) for key, rows in groups.items()}


def error_on_mu(shares, signal_events, with_systematic):
    """In a fit to Asimov data. The background's yield is free, and each class has its own generator parameter."""
    samples = []
    for label, name, total in (True, "mu", signal_events), (False, "background", 20 * signal_events):
        nominal, varied = total * shares[label, False], total * shares[label, True]
        both_ways = {"hi_data": list(varied), "lo_data": list(2 * nominal - varied)}
        modifiers = [{"name": name, "type": "normfactor", "data": None}]
        modifiers += [{"name": f"generator_{name}", "type": "histosys", "data": both_ways}] * with_systematic
        samples.append({"name": name, "data": list(nominal), "modifiers": modifiers})
    model = pyhf.Model({"channels": [{"name": "all", "samples": samples}]}, poi_name="mu")
    return cabinetry.fit.fit(model, cabinetry.model_utils.asimov_data(model)).uncertainty[
        model.config.poi_index
    ]


def trial(seed, steps):
    rng = np.random.default_rng(seed)
    known, new = generate(30_000, rng), generate(300_000, rng)
    for name, nuisance in ("without", []), ("with", ["other"]):
        data = TrainingData.from_columns(
            known, inputs=INPUTS, protect=["mass"], labels=known["label"], nuisance=nuisance
        )
        model = train(data, TrainingSettings(seed=seed, split="none", steps=steps))
        shares = templates(new, model.score(new[INPUTS], np.arange(len(new)), unseen=True))
        for count in SIGNAL_EVENTS:
            errors = {
                "statistical": error_on_mu(shares, count, False),
                "total": error_on_mu(shares, count, True),
            }
            yield {"signal events": count, "nuisance": name} | errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, help="default: the tuned number")
    arguments = parser.parse_args()
    rows = pd.DataFrame([row for seed in range(arguments.seeds) for row in trial(seed, arguments.steps)])
    print("The error on μ: its mean over the seeds, and the error of that mean.")
    print(rows.groupby(["signal events", "nuisance"]).agg(["mean", "sem"]).round(4))


if __name__ == "__main__":
    main()
