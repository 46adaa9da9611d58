"""MIND's gain over cuts on altered copies of the reference sample.

    python examples/gain_study/gain.py [VARIANT...] [--seeds 3] [--steps N]

For each variant the cuts are optimised again, and tight and loose take their signal efficiencies.
"""

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import variants
from analysis import (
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
from distributed import Client

from vhbb_decorr import Config
from vhbb_decorr.config.fit_config import FitConfig, load_fit_config
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.templates.cut_search import optimise_cuts
from vhbb_decorr.templates.event_stream import Events


@dataclass(frozen=True)
class Variant:
    changes: Sequence[variants.Change] = ()
    training_share: float = 1.0  # of the events that the folds would train on; all are judged
    met_power: float = 0.0  # V + jets is weighted by this power of MET, at the same yield


VARIANTS = {
    "reference": Variant(),
    "resolution": Variant([variants.coarser_jets]),
    "tails": Variant([variants.jet_tails]),
    "met": Variant([variants.noisier_met]),
    "mpi": Variant([variants.underlying_event]),
    "all": Variant(
        [
            variants.wider_jets,
            variants.underlying_event,
            variants.coarser_jets,
            variants.jet_tails,
            variants.noisier_met,
        ]
    ),
    "harder": Variant(met_power=2),
    "third": Variant(training_share=1 / 3),
    "tenth": Variant(training_share=1 / 10),
}


def events_of(variant: Variant, client: Client) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        events = selected(variants.altered(variant.changes, Path(folder)), client)
    for process in ("Zjets", "Wjets"):
        own = events.process == process
        tilted = events.weight[own] * events.met[own] ** variant.met_power
        events.loc[own, "weight"] = tilted * events.weight[own].sum() / tilted.sum()
    return events


def study(events: pd.DataFrame, variant: Variant, seeds: int, steps: int | None) -> dict[str, str]:
    tables = []
    for seed in range(seeds):
        subset = events.sample(frac=variant.training_share, random_state=seed).sort_index()
        tables.append(scored(events, trained(subset, seed, method="mind", steps=steps)))
    cuts, mind = compared(
        tables,
        optimise_cuts(Events.of(events), SIGNAL, load_fit_config("cuts_paper"), Config().cut_search)[0],
    )
    low, median, high = quantiles(events[events.process == SIGNAL], "mbb", [0.16, 0.5, 0.84])
    flatness = [min(found["inverse_jsd"][region] for region in found["tight_regions"]) for found in mind]
    return {
        "signal's mbb": f"{median:.0f} ± {(high - low) / 2:.0f}",
        "cuts, σ": f"{cuts['asimov_significance']:.2f}",
        "gain, %": gain(cuts, mind),
        "binned gain, %": gain(cuts, mind, "binned_significance"),
        "1/JSD": f"{np.median(flatness):.0f}",
        "gain at the paper's cuts, %": gain(*compared(tables, load_fit_config("cuts_paper"))),
    }


def compared(tables: list[pd.DataFrame], cuts: FitConfig) -> tuple[dict, list[dict]]:
    """The figures of the cuts, and those of each seed's scores at the same signal efficiencies."""
    regions = load_fit_config("classifier")
    mind = [
        quick_figures(Events.of(categorised(table, categories_of(table, cuts))), regions, SIGNAL)
        for table in tables
    ]
    return quick_figures(Events.of(tables[0]), cuts, SIGNAL), mind


def gain(cuts: dict, mind: list[dict], key: str = "asimov_significance") -> str:
    gains = [100 * (found[key] / cuts[key] - 1) for found in mind]
    return f"{np.median(gains):+.1f} ({min(gains):+.1f} to {max(gains):+.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", help=f"of {', '.join(VARIANTS)}; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.variants) - set(VARIANTS):
        parser.error(f"unknown variants: {', '.join(sorted(unknown))}")
    names = arguments.variants or list(VARIANTS)
    with one_worker() as client:
        tables = {name: events_of(VARIANTS[name], client) for name in names}
    for name in names:
        row = {"variant": name} | study(tables[name], VARIANTS[name], arguments.seeds, arguments.steps)
        print(markdown([row], header=name == names[0]), flush=True)


if __name__ == "__main__":
    main()
