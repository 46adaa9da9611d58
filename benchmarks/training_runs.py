"""Whole commands on the reference sample: a run, a scan, and hep_ml's boosting beside them."""

import subprocess
import sys
import tempfile
import warnings
from importlib.resources import files
from itertools import count
from pathlib import Path

import pandas as pd

from benchmarks.timing import Ratio, interleave
from benchmarks.training import plain_loop, toy
from vhbb_decorr import TrainingData, TrainingSettings, event_keys, train
from vhbb_decorr.model.identity import folds

_INPUTS = ["mbb", "dr_bb", "deta_bb", "met", "pt_b1", "pt_b2", "ht", "dphi_met_bb"]


def _command(*arguments: object) -> None:
    program = [sys.executable, "-c", "from vhbb_decorr.cli.main import main; main()"]
    subprocess.run([*program, *map(str, arguments)], check=True, capture_output=True)


def _boost(events: pd.DataFrame, trees: int) -> None:
    from hep_ml.gradientboosting import UGradientBoostingClassifier
    from hep_ml.losses import BinFlatnessLossFunction

    fold = folds(event_keys(events["run"], events["luminosityBlock"], events["event"]), 2)
    for _, part in events.groupby([events["n_jets"], fold]):
        loss = BinFlatnessLossFunction(["mbb"], uniform_label=0, n_bins=20, fl_coefficient=10)
        booster = UGradientBoostingClassifier(loss, n_estimators=trees, max_depth=5, subsample=0.7)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="hep_ml|sklearn")
            booster.fit(part[_INPUTS], (part["process"] == "VH").astype(int), part["weight"].to_numpy())


def measure(scale: float) -> list[Ratio]:
    steps = None if scale >= 1 else max(round(3000 * scale), 2)
    short = [] if steps is None else ["--steps", steps]
    repeats, trees = max(round(8 * scale), 2), max(round(200 * scale), 1)
    fileset = files("vhbb_decorr") / "sample" / "fileset.json"
    loop = plain_loop(toy(25_000))
    loop(1)
    with tempfile.TemporaryDirectory() as scratch:
        folder, seeds = Path(scratch) / "run", count(1, repeats)
        (untuned := Path(scratch) / "untuned.yml").write_text(
            "training: {tuned: false}"
        )  # the baseline's four

        def scan(models: int) -> None:
            options = ["--lam", 5, "--repeats", models, "--seed", next(seeds), "--workers", min(models, 2)]
            _command("scan", folder, "--method", "mind", *options, *short)

        def half_of_the_baseline() -> None:
            loop(2 * (steps or 3000))

        seconds = interleave(
            {
                "before": half_of_the_baseline,
                "run": lambda: _command("run", fileset, "--out", folder, "--config", untuned, *short),
                "after": half_of_the_baseline,
                "alone": lambda: _command("train", folder, "--method", "mind", *short),
                "scan": lambda: scan(repeats),
            },
            1,
        )
        events = pd.read_parquet(folder / "events")

    data = TrainingData.from_columns(
        events,
        inputs=_INPUTS,
        protect=["mbb"],
        labels=events["process"] == "VH",
        weights=events["weight"],
        group="n_jets",
    )
    settings = TrainingSettings(steps=steps, threads=1)
    seconds |= interleave({"ours": lambda: train(data, settings), "hep_ml": lambda: _boost(events, trees)}, 1)

    def compare(what: str, baseline: str, ours: float, theirs: float, target: float | None) -> Ratio:
        return Ratio(what, baseline, theirs / ours, target, detail=f"{ours:.1f} against {theirs:.1f} s")

    return [
        compare(
            "a whole `run` with `tuned: false`",
            "the plain loop: four models, 3000 steps, one core",
            seconds["run"],
            seconds["before"] + seconds["after"],
            1,
        ),
        compare(
            f"`scan` of {repeats} MIND models, for each",
            "`train` of one",
            seconds["scan"] / repeats,
            seconds["alone"],
            2,
        ),
        compare(
            "default training with compilation, one core",
            f"hep_ml's flatness boosting, {trees} trees of depth 5",
            seconds["ours"],
            seconds["hep_ml"],
            None,
        ),
    ]
