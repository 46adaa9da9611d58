"""Make the paper's sample with MadGraph, Pythia 8 and Delphes, and pack its selected events into one table.

    python examples/paper_sample/make.py DIR [--core-hours N] [--multiple-interactions] [--workers N]

One job of each process comes first. Their yields and selected shares decide how the other jobs are shared out.
Run it again to resume. It writes DIR/paper_sample.parquet, and from that DIR/sample/fileset.json.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import vhbb_decorr
from vhbb_decorr.simulation.packing import pack, unpack

SEED = 2
JOB = 50_000
SELECTED = {"signal": 100_000, "background": 300_000}
MARGIN = 1.002  # packing rounds the momenta, which moves a few events across a cut
MOST_BYTES = 20e6
SIGNAL = ["ZH", "WH"]
# CPU milliseconds for a generated event, with and without multiple interactions: see docs/paper_chain.md.
# WH, ZZ and WZ are taken to cost what ZH does.
COST = {
    **dict.fromkeys(("ZH", "WH", "ZZ", "WZ"), (13, 5)),
    **{"ttbar": (21, 14), "Zbb": (19, 10), "Wbb": (17, 8)},
}


def shared_out(yields: pd.Series, seconds: pd.Series, events: float, budget: float = math.inf) -> pd.Series:
    """The numbers of selected events, `events` in all, that give the most effective events within `budget`.

    The variance is Σ yield² / n. With `seconds` for a selected event, it is least at n ∝ yield / √(seconds + c),
    where c follows from the budget. Without a budget c = 0, which is the best use of the time that it takes.
    """

    def numbers(offset: float) -> pd.Series:
        shares = yields / np.sqrt(seconds + offset)
        return events * shares / shares.sum()

    def excess(offset: float) -> float:
        return numbers(offset) @ seconds - budget

    if excess(0) <= 0:
        return numbers(0)
    if excess(lowest := -(1 - 1e-6) * seconds.min()) > 0:
        raise SystemExit("So many events cannot be made in that time. Give more --core-hours.")
    return numbers(brentq(excess, lowest, 0))


def next_request(found: pd.DataFrame, core_hours: float) -> pd.Series:
    """Events to generate, in whole jobs, from each dataset's generated and selected events, yield and cost."""
    share = found.selected.clip(lower=1) / found.generated
    seconds, wanted = found.cost / 1000 / share, 1.02 * pd.Series(SELECTED)
    signal = shared_out(found["yield"][SIGNAL], seconds[SIGNAL], wanted.signal)
    budget = 3600 * core_hours - signal @ seconds[SIGNAL]
    background = shared_out(found["yield"].drop(SIGNAL), seconds.drop(SIGNAL), wanted.background, budget)
    jobs = np.ceil(pd.concat([signal, background]) / share / JOB).astype(int)
    return np.maximum(JOB * jobs[found.index], found.generated)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--core-hours", type=float, default=math.inf, help="a limit on the time")
    parser.add_argument("--multiple-interactions", action="store_true", help="about twice as slow")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    arguments = parser.parse_args()
    folder, cluster = arguments.folder, {"workers": arguments.workers, "scheduler": arguments.scheduler}
    chain = {"multiple_interactions": arguments.multiple_interactions, "events_per_job": JOB}
    config = {"simulation": {"backend": "madgraph", "madgraph": chain}}
    analysis = vhbb_decorr.Analysis(folder / "selected", **cluster)

    found = pd.DataFrame(
        {"cost": {name: cost[not arguments.multiple_interactions] for name, cost in COST.items()}}
    )
    found["generated"] = JOB
    while True:
        for count, names in found.groupby("generated").groups.items():
            request = {"processes": list(names), "events": int(count), "seed": SEED, "config": config}
            fileset = vhbb_decorr.simulate(folder / "events", **request, **cluster)
        analysis.select(fileset)
        datasets = analysis.events().groupby("dataset", observed=True)
        found["selected"] = datasets.size().reindex(found.index, fill_value=0)
        found["yield"] = datasets.weight.sum().reindex(found.index, fill_value=0)
        found["effective"] = found["yield"] ** 2 / datasets.weight.agg(lambda weight: weight @ weight)
        print(found.round().to_string(), flush=True)
        have = {"signal": found.selected[SIGNAL].sum(), "background": found.selected.drop(SIGNAL).sum()}
        if all(have[kind] >= MARGIN * SELECTED[kind] for kind in SELECTED):
            break
        found["generated"] = next_request(found, arguments.core_hours)

    table = folder / "paper_sample.parquet"
    pack(fileset, {name: rows.event.to_numpy() for name, rows in datasets}, table)
    print(f"Table: {table}, {table.stat().st_size / 1e6:.1f} MB\nFileset: {unpack(table, folder / 'sample')}")
    if table.stat().st_size > MOST_BYTES:
        raise SystemExit(f"The table is too large to ship: the limit is {MOST_BYTES / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
