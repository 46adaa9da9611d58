"""How do cuts, a plain classifier and MIND compare once there are systematics?

python examples/systematics/compare.py sample/fileset.json --out systematics --seeds 3
"""

import argparse
import statistics
from pathlib import Path

from vhbb_decorr import Analysis, show_progress

METHODS = ("plain", "mind", "mind+quantile")
COLUMNS = {
    "Z, data only": "asimov_significance",
    "Z, + MC statistics": "asimov_significance_mcstat",
    "Z, + systematics": "asimov_significance_systematics",
    "σ(μ), + systematics": "signal_strength_uncertainty_systematics",
}


def summary(values: list[float | None]) -> str:
    """The median, and the range if there are several seeds."""
    fitted = [value for value in values if value is not None]
    if len(fitted) < len(values):
        return "a fit failed"
    text = f"{statistics.median(fitted):.2f}"
    return f"{text} ({min(fitted):.2f} to {max(fitted):.2f})" if len(fitted) > 1 else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fileset", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, help="training steps; by default each method's own")
    arguments = parser.parse_args()

    analysis = Analysis(arguments.out, Path(__file__).with_name("config.yml"))
    names = {method: [f"{method}_{seed}" for seed in range(arguments.seeds)] for method in METHODS}
    with show_progress():
        analysis.select(arguments.fileset)
        for method in METHODS:
            for seed, name in enumerate(names[method]):
                analysis.train(name=name, method=method, seed=seed, steps=arguments.steps)
        results = analysis.fit()["analyses"]

    print("| analysis |", " | ".join(COLUMNS), "|\n|" + "---|" * (1 + len(COLUMNS)))
    for label, members in {"cuts_paper": ["cuts_paper"], **names}.items():
        cells = (summary([results[name][key] for name in members]) for key in COLUMNS.values())
        print(f"| `{label}` |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
