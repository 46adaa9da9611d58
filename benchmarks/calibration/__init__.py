"""How often a quoted result is wrong, in repeated searches without a signal. Each trial has a new simulation."""

import json
import multiprocessing
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.calibration.scenarios import SCENARIOS
from benchmarks.calibration.trials import trial

SIMULATIONS, DATA_SETS = 20, 50
# What is counted, out of what, and the range that it must lie in.
RATES = {
    "quoted": ("quoted", "data_sets", 0.0, 1.0),
    "over 2σ": ("above_2", "quoted", 0.0, 0.04),
    "over 3σ": ("above_3", "quoted", 0.0, 0.006),
    "limit covers": ("covered", "limits", 0.93, 1.0),
    "bound holds": ("bounds_held", "bounds", 0.9, 1.0),
    "flat": ("verdict flat", "simulations", 0.0, 1.0),
}
_WHEN_AMPLE = {"quoted": 0.9, "flat": 0.8}


def table(scale: float, only: Sequence[str], keep: Path | None, workers: int | None) -> Iterator[str]:
    """The lines of a Markdown table. Trials that are stored in the folder `keep` are not made again."""
    yield f"| scenario | simulations | data sets | {' | '.join(RATES)} |"
    yield "|---" * (3 + len(RATES)) + "|"
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        jobs = {
            name: [
                pool.submit(_kept_trial, name, seed, keep)
                for seed in range(max(round(scale * SIMULATIONS), 1))
            ]
            for name in SCENARIOS
            if not only or any(word in name for word in only)
        }
        for name, trials in jobs.items():
            found = sum((Counter(job.result()) for job in trials), Counter())
            cells = [_cell(found, label, SCENARIOS[name].is_ample) for label in RATES]
            yield f"| {name} | {found['simulations']} | {found['data_sets']} | {' | '.join(cells)} |"


def _kept_trial(name: str, seed: int, keep: Path | None) -> dict[str, int]:
    path = keep and keep / f"{name}, {seed}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    found = trial(name, seed, DATA_SETS)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return found


def _cell(found: Counter[str], label: str, is_ample: bool) -> str:
    """A rate that misses its target is bold."""
    counted, out_of, lowest, highest = RATES[label]
    if not found[out_of] or (label == "flat" and found["verdict None"]):
        return "–"
    rate = found[counted] / found[out_of]
    text = f"{rate:.1%}" if highest < 1 or label == "limit covers" else f"{rate:.0%}"
    return text if max(lowest, is_ample * _WHEN_AMPLE.get(label, 0)) <= rate <= highest else f"**{text}**"
