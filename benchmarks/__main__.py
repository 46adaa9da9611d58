"""Run the benchmarks and print a Markdown table: `python -m benchmarks [AREA...] [--scale X]`."""

import argparse
import importlib
import os
import platform

from benchmarks.timing import Ratio

AREAS = ("selection", "training", "training_runs", "scan_memory", "fit", "simulation", "tables")


def row(ratio: Ratio) -> str:
    target = "" if ratio.target is None else f"{'≥' if ratio.higher_is_better else '≤'} {ratio.target:g}"
    verdict = {None: "", True: "met", False: "**missed**"}[ratio.met]
    return f"| {ratio.what} | {ratio.baseline} | {ratio.value:.3g} | {target} | {verdict} | {ratio.detail} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("areas", nargs="*", metavar="AREA", help=f"of {', '.join(AREAS)}; default: all")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full sizes")
    arguments = parser.parse_args()
    if unknown := set(arguments.areas) - set(AREAS):
        parser.error(f"unknown area {', '.join(sorted(unknown))}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, scale {arguments.scale:g}\n")
    print("| what | baseline | ratio | target | | measured |\n|---|---|---|---|---|---|", flush=True)
    for area in arguments.areas or AREAS:
        for ratio in importlib.import_module(f"benchmarks.{area}").measure(arguments.scale):
            print(row(ratio), flush=True)


if __name__ == "__main__":
    main()
