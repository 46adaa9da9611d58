"""Run the benchmarks and print a Markdown table: `python -m benchmarks [AREA...] [--scale X]`."""

import argparse
import importlib
import os
import platform
from pathlib import Path

from benchmarks.timing import Ratio

SPEED = ("commands", "selection", "nanoaod", "mind_step")
AREAS = (
    *SPEED,
    "selection_limits",
    "training",
    "training_runs",
    "scan_memory",
    "scale",
    "fit",
    "simulation",
    "export",
)


def row(ratio: Ratio) -> str:
    target = "" if ratio.target is None else f"{'≥' if ratio.higher_is_better else '≤'} {ratio.target:g}"
    verdict = {None: "", True: "met", False: "**missed**"}[ratio.met]
    by_cpu = "" if ratio.by_cpu is None else f"{ratio.by_cpu:.3g}"
    cells = ratio.what, ratio.baseline, f"{ratio.value:.3g}", by_cpu, target, verdict, ratio.detail
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "areas",
        nargs="*",
        metavar="AREA",
        help=f"of {', '.join(AREAS)}; 'speed' is the first {len(SPEED)}; default: all",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full sizes")
    rates = parser.add_argument_group(
        "calibration", "The area 'calibration' stands alone, and prints its own table."
    )
    rates.add_argument(
        "--only", nargs="+", default=(), metavar="WORDS", help="the scenarios that have these in their names"
    )
    rates.add_argument(
        "--keep", type=Path, metavar="DIR", help="store the trials here, and go on where they end"
    )
    rates.add_argument("--workers", type=int, help="default: one for each core")
    arguments = parser.parse_args()
    if arguments.areas == ["calibration"]:
        from benchmarks.calibration import table

        for line in table(arguments.scale, arguments.only, arguments.keep, arguments.workers):
            print(line, flush=True)
        return
    areas = [area for name in arguments.areas for area in (SPEED if name == "speed" else [name])]
    if unknown := set(areas) - set(AREAS):
        parser.error(f"unknown area {', '.join(sorted(unknown))}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, scale {arguments.scale:g}\n")
    print(
        "| what | baseline | ratio | by CPU time | target | | measured |\n|---|---|---|---|---|---|---|",
        flush=True,
    )
    for area in areas or AREAS:
        for ratio in importlib.import_module(f"benchmarks.{area}").measure(arguments.scale):
            print(row(ratio), flush=True)


if __name__ == "__main__":
    main()
