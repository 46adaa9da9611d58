"""Fresh events beside the reference sample: yields, shapes, and the efficiencies of a trained model.

    python examples/gain_study/fresh.py FILESET... [--seeds 3]

The models train on the reference sample alone. `--seeds 0` leaves them out.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from analysis import (
    REFERENCE,
    SIGNAL,
    categories_of,
    categorised,
    markdown,
    one_worker,
    quantiles,
    scored,
    selected,
    trained,
)

from vhbb_decorr.config.fit_config import load_fit_config

MASS_EDGES = [0, 60, 100, 140, 200, np.inf]


def share(events: pd.DataFrame, passed: pd.Series) -> tuple[float, float]:
    """A weighted fraction and its statistical error."""
    weight = events.weight / events.weight.sum()
    value = weight[passed].sum()
    return value, np.sqrt(((weight * (passed - value)) ** 2).sum())


def percent(value: float, error: float) -> str:
    return f"{100 * value:.1f} ± {100 * error:.1f}"


def shapes(events: pd.DataFrame) -> dict[str, object]:
    low, median, high = quantiles(events, "mbb", [0.16, 0.5, 0.84])
    row = {
        "selected": len(events),
        "yield": f"{events.weight.sum():.1f} ± {np.linalg.norm(events.weight):.1f}",
        "median mbb": f"{median:.1f}",
        "half of 68%": f"{(high - low) / 2:.1f}",
        "median dr_bb": f"{quantiles(events, 'dr_bb', [0.5])[0]:.2f}",
        "median met": f"{quantiles(events, 'met', [0.5])[0]:.0f}",
        "3 jets, %": percent(*share(events, events.n_jets == 3)),
    }
    bins = pd.cut(events.mbb, MASS_EDGES)
    return row | {f"mbb {b}, %": percent(*share(events, bins == b)) for b in bins.cat.categories}


def efficiencies(reference: pd.DataFrame, fresh: pd.DataFrame, seeds: int) -> list[dict[str, object]]:
    """The share of each dataset in tight and in loose, with thresholds from the reference sample."""
    found = []
    for seed in range(seeds):
        model = trained(reference, seed)
        held_out = scored(reference, model)
        categories = categories_of(held_out, load_fit_config("cuts_paper"))
        for sample, table in (("reference", held_out), ("fresh", scored(fresh, model))):
            table = categorised(table, categories)
            for dataset, events in table[table.process.isin([SIGNAL, "diboson"])].groupby("dataset"):
                for name, category in (("tight", 2), ("loose", 1)):
                    found.append((dataset, name, sample, *share(events, events.category == category)))
    means = pd.DataFrame(found).groupby([0, 1, 2]).mean()
    rows = []
    for dataset, name in means.xs("fresh", level=2).index:
        old, new = (means.loc[dataset, name, sample].to_numpy() for sample in ("reference", "fresh"))
        pull = (new[0] - old[0]) / np.hypot(new[1], old[1])
        rows.append(
            {"dataset": dataset, "region": name, "reference, %": percent(*old), "fresh, %": percent(*new)}
            | {"difference, σ": f"{pull:+.1f}"}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filesets", nargs="+", type=Path, help="the models are applied to the first")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    with one_worker() as client:
        samples = {"reference": selected(REFERENCE, client)}
        samples |= {str(path.parent): selected(path, client) for path in arguments.filesets}
    rows = [
        {"dataset": dataset, "sample": name} | shapes(events)
        for name, table in samples.items()
        for dataset, events in table.groupby("dataset")
    ]
    print(markdown(sorted(rows, key=lambda row: row["dataset"])))
    if arguments.seeds:
        print("\n" + markdown(efficiencies(*list(samples.values())[:2], arguments.seeds)))


if __name__ == "__main__":
    main()
