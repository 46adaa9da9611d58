"""The example's significances over several seeds, which unblinds it: python seeds.py OUT [SEEDS]"""

import sys
from pathlib import Path

import pandas as pd

from vhbb_decorr import Analysis

HERE = Path(__file__).parent
METHODS = ("plain", "mind+quantile")


def main(out, seeds=5):
    analysis = Analysis(out, HERE / "config.yml", workers=1)
    analysis.select(HERE / "fileset.yml")
    for method in METHODS:
        for seed in range(int(seeds)):
            analysis.train(method=method, seed=seed, name=f"{method}_{seed}")
    analysis.score()
    rows = [
        {
            "analysis": name.partition("_")[0],
            "expected": entry["asimov_significance"],
            "observed": entry["observed"]["significance"],
        }
        for name, entry in analysis.fit(unblind=True)["analyses"].items()
    ]
    print(pd.DataFrame(rows).groupby("analysis").agg(["median", "min", "max"]).round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
