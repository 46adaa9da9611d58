"""Whether the default is flat on events that had no part in its training, over many toy samples.

    python examples/unseen_pulls.py --out FILE.csv [--trials 30]

Each trial trains on 20,000 events, and gives the pull of the spurious signal on those and on 20,000 new ones.
Without a residual, pulls have a mean of zero. Finished trials are kept in the file.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from vhbb_decorr import AnalysisWarning, decorrelate


def toy(seed: int, count: int = 20_000) -> pd.DataFrame:
    """Two inputs tell the signal apart, and one of them follows the mass. Three more are noise."""
    rng = np.random.default_rng(seed)
    label = rng.random(count) < 0.4
    mass = np.where(label, rng.normal(125, 12, count), rng.uniform(50, 200, count))
    noise = {f"noise{index}": rng.normal(size=count) for index in range(3)}
    separating = {"x": rng.normal(1.2 * label), "y": rng.normal(0.7 * label + mass / 50)}
    return pd.DataFrame({"label": label.astype(int), "mass": mass, **separating, **noise})


def trial(seed: int) -> dict[str, float]:
    own = decorrelate(toy(seed), label="label", protect="mass", seed=seed)
    unseen = decorrelate(toy(1000 + seed), label="label", model=own.model)
    fakes = {
        "own": own.results["spurious_signal"]["mass"],
        "unseen": unseen.results["spurious_signal"]["mass"],
    }
    return {name: fake["value"] / fake["error"] for name, fake in fakes.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--trials", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)
    rows = pd.read_csv(arguments.out).to_dict("records") if arguments.out.exists() else []
    for seed in range(len(rows), arguments.trials):
        rows.append(trial(seed))
        pd.DataFrame(rows).to_csv(arguments.out, index=False)
    print(pd.DataFrame(rows).agg(["mean", "sem", "std"]).round(2))
