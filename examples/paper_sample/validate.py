"""What the built-in cards' cuts, and multiple interactions, do to each process; and the signal's efficiencies.

    python examples/paper_sample/validate.py DIR [--process NAME...] [--times N] [--workers N]

Each process is generated with looser cuts, and the cards' cuts are then applied to the stored partons. The same
hard events are also showered without multiple interactions, so both comparisons are within one sample.
Jets are counted as the authors count them. Run it again to resume, or with --times for more events.
"""

import argparse
import re
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import uproot

import vhbb_decorr
from vhbb_decorr.simulation.madgraph.request import CARDS, K_FACTORS

EVENTS = {"ZH": 10_000, "WH": 10_000, "ZZ": 5000, "WZ": 10_000, "ttbar": 10_000, "Zbb": 10_000, "Wbb": 10_000}
# These need more selected events for the second comparison, so it uses a sample with the cards as they are.
WITH_CARDS = {"ZH": 10_000, "ttbar": 10_000}
LOOSE = {"misset": 80, "ptllmin": 120, "ptb": 8, "etab": 3.0, "drbb": 0.25}  # other cuts are dropped
LOOSE_TOP = {
    **{"least_met": 80, "least_dphi_met_bb": 0, "most_dphi_bb": 4, "least_b_pt": 0, "most_b_eta": 99},
    **{"jet_pt": 60, "jet_eta": 4, "jet_dr": 1.2},
}
AUTHORS = {2: (0.394, 0.916), 3: (0.360, 0.862)}  # the signal's share in high_met, and in both regions
AUTHORS_JETS = {"forward_jet_pt": 20, "forward_jet_eta": 5}  # they count every jet that Delphes finds
_CUT = re.compile(r"(?m)^set (misset|ptllmin|ptb|xptb|etab|drbb) (\S+).*$")
_TOP_CUT = re.compile(r"(\w+) = ([\d.]+)d0(?=[,)])")


def loose_card(name: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    functions = _TOP_CUT.sub(lambda cut: f"{cut[1]} = {LOOSE_TOP[cut[1]]}d0", (CARDS / "ttbar.f").read_text())
    (folder / "ttbar.f").write_text(functions)
    text = (CARDS / f"{name}.mg5").read_text()
    (folder / f"{name}.mg5").write_text(
        _CUT.sub(lambda cut: f"set {cut[1]} {LOOSE[cut[1]]}" if cut[1] in LOOSE else "", text)
    )
    return folder / f"{name}.mg5"


def cuts_of(name: str) -> dict[str, float]:
    pattern, file = (_TOP_CUT, "ttbar.f") if name == "ttbar" else (_CUT, f"{name}.mg5")
    return {key: float(value) for key, value in pattern.findall((CARDS / file).read_text())}


def passes(partons: ak.Array, cuts: dict[str, float]) -> np.ndarray:
    """Which events MadGraph keeps under the cuts of a card, or of ttbar.f."""
    code = abs(partons.pdgId)
    vector = partons.pt * np.exp(1j * partons.phi)
    rapidity = np.arcsinh(partons.pt * np.sinh(partons.eta) / np.hypot(partons.pt, partons.mass))
    partons = ak.zip({"pt": partons.pt, "y": rapidity, "phi": partons.phi, "code": code})
    b = partons[code == 5]
    neutrinos = ak.sum(vector[(code > 10) & (code % 2 == 0)], axis=1)
    leptons = ak.fill_none(ak.pad_none(vector[(code > 10) & (code % 2 == 1)], 2), 0)
    kept = ak.all(b.pt > cuts.get("ptb", cuts.get("least_b_pt", 0)), axis=1)
    kept = kept & ak.all(abs(b.y) < cuts.get("etab", cuts.get("most_b_eta", np.inf)), axis=1)
    if "least_met" not in cuts:
        boson = abs(neutrinos + leptons[:, 0]) > cuts.get("misset", cuts.get("ptllmin"))
        pair = (ak.max(b.pt, axis=1) > cuts.get("xptb", 0)) & (
            _distance(b[:, 0], b[:, 1]) > cuts.get("drbb", 0)
        )
        return ak.to_numpy(kept & boson & pair)

    light = partons[code < 5]
    distances = _distance(*ak.unzip(ak.cartesian([light, partons[code <= 5]], nested=True)))
    apart = ak.sum(distances < cuts["jet_dr"], axis=2) == 1  # near only to itself
    jets = ak.sum(apart & (light.pt > cuts["jet_pt"]) & (abs(light.y) < cuts["jet_eta"]), axis=1)
    bb = np.angle(ak.to_numpy(ak.sum(vector[code == 5], axis=1)))
    recoils = np.zeros(len(partons), bool)
    for lost in (0, leptons[:, 0], leptons[:, 1], leptons[:, 0] + leptons[:, 1]):
        met = ak.to_numpy(neutrinos + lost)
        recoils |= (abs(met) > cuts["least_met"]) & (_dphi(np.angle(met), bb) >= cuts["least_dphi_met_bb"])
    return ak.to_numpy(kept & (jets < 2) & (_dphi(b.phi[:, 0], b.phi[:, 1]) < cuts["most_dphi_bb"])) & recoils


def _dphi(one, other):
    return abs((one - other + np.pi) % (2 * np.pi) - np.pi)


def _distance(one, other):
    return np.hypot(one.y - other.y, _dphi(one.phi, other.phi))


def selected(folder: Path, workers: int | None) -> pd.DataFrame:
    """The selected events of a simulated folder. `kept` says whether they pass the built-in card's cuts."""
    analysis = vhbb_decorr.Analysis(folder / "selected", {"selection": AUTHORS_JETS}, workers=workers)
    analysis.select(folder / "fileset.json")
    events = analysis.events().assign(kept=False)
    for name, rows in events.groupby("dataset", observed=True):
        for chunk in uproot.iterate(dict.fromkeys((folder / name).glob("*.root"), "Events"), how="zip"):
            numbers = ak.to_numpy(chunk.event)[passes(chunk.LHEPart, cuts_of(name))]
            events.loc[rows.index[rows.event.isin(numbers)], "kept"] = True
    return events


def summary(events: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
    """The yield, the median mbb and the share above 140 GeV, for each row of weights."""
    order = np.argsort(events.mbb.to_numpy())
    mbb, below = events.mbb.to_numpy()[order], np.cumsum(weights[:, order], axis=1)
    total = below[:, -1]
    median = mbb[(below < total[:, None] / 2).sum(axis=1)]
    return np.array([total, median, weights @ (events.mbb > 140).to_numpy() / total])


def change(before: pd.DataFrame, after: pd.DataFrame) -> str:
    """The errors come from resampling the hard events, which both samples share."""
    numbers = np.union1d(before.event, after.event)
    counts = np.random.default_rng(0).poisson(size=(500, len(numbers)))
    counts[0] = 1
    old, new = (
        summary(rows, counts[:, np.searchsorted(numbers, rows.event)] * rows.weight.to_numpy())
        for rows in (before, after)
    )
    shifts = (100 * (new[0] / old[0] - 1), new[1] - old[1], 100 * (new[2] - old[2]))
    return " | ".join(f"{shift[0]:+.1f} ± {np.nanstd(shift[1:]):.1f}" for shift in shifts)


def share(events: pd.DataFrame, passed: pd.Series) -> str:
    weight = events.weight / events.weight.sum()
    value = weight[passed].sum()
    return f"{value:.3f} ± {np.linalg.norm(weight * (passed - value)):.3f}"


def print_efficiencies(title: str, events: pd.DataFrame) -> None:
    print(f"\n| jets, {title} | high_met | both regions | the authors |\n|---|---|---|---|")
    for jets, rows in events[events.process == "VH"].groupby("n_jets"):
        high, low = (rows.met > 191) & (rows.dr_bb < 1.2), (rows.met <= 191) & (rows.dr_bb < 5)
        print(f"| {jets} | {share(rows, high)} | {share(rows, high | low)} | {AUTHORS[jets]} |")


def sample(arguments: argparse.Namespace, kind: str, counts: dict[str, int]) -> pd.DataFrame:
    """Generate and select the datasets of `counts` that were asked for."""
    names = [name for name in arguments.process if name in counts]
    for name in names:
        chain = {"multiple_interactions": not kind.endswith("no_mpi"), "events_per_job": 10_000}
        if kind.startswith("loose"):
            card = loose_card(name, arguments.folder / "loose_cards")
            chain["processes"] = {name: {"card": card, "k_factor": K_FACTORS[name]}}
        vhbb_decorr.simulate(
            arguments.folder / kind,
            processes=name,
            events=round(arguments.times * counts[name]),
            seed=1,
            config={"simulation": {"backend": "madgraph", "madgraph": chain}},
            workers=arguments.workers,
        )
    if not names:
        return pd.DataFrame()
    return selected(arguments.folder / kind, arguments.workers).query("dataset in @names")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--process", nargs="+", choices=EVENTS, default=list(EVENTS))
    parser.add_argument("--times", type=float, default=1, help="a factor on the numbers of events")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    others = {name: count for name, count in EVENTS.items() if name not in WITH_CARDS}
    loose = sample(arguments, "loose", EVENTS)
    usual = pd.concat([sample(arguments, "cards", WITH_CARDS), loose[loose.dataset.isin(others)]]).query(
        "kept"
    )
    without = pd.concat(
        [sample(arguments, "cards_no_mpi", WITH_CARDS), sample(arguments, "loose_no_mpi", others)]
    )
    without = without.query("kept")

    for title, before, after in (("cuts", loose, loose[loose.kept]), ("no interactions", usual, without)):
        print(
            f"\n| {title} | events | yield | median mbb | its change, % | of the median | of the share above 140 |"
        )
        print("|---" * 7 + "|")
        for name, rows in before.groupby("dataset", observed=True):
            total, median, _ = summary(rows, rows.weight.to_numpy()[None])[:, 0]
            start = f"{name} | {len(rows)} | {total:.0f} ± {np.linalg.norm(rows.weight):.0f} | {median:.0f}"
            print(f"| {start} | {change(rows, after[after.dataset == name])} |")
    print_efficiencies("with interactions", usual)
    print_efficiencies("without", without)


if __name__ == "__main__":
    main()
