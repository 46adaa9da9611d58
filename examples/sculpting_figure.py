"""The README's picture, from the histograms of a finished run.

python examples/sculpting_figure.py vhbb-demo/fits/plain vhbb-demo/fits/mind+quantile --out sculpting.png
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

REGION = "2jet_tight"


def draw(axes: Axes, fit: Path) -> None:
    templates = json.loads((fit / "templates.json").read_text())
    region, signal = templates["regions"][REGION], templates["signal"]
    values = {name: np.array(process["values"]) for name, process in region["processes"].items()}
    background = sum(own for name, own in values.items() if name != signal)
    inclusive = sum(np.array(own) for name, own in region["inclusive"].items() if name != signal)
    inclusive *= background.sum() / inclusive.sum()
    edges, inner = region["edges"][1:-1], slice(1, -1)  # the end bins hold the under- and overflow
    axes.stairs((background + values[signal])[inner], edges, fill=True, color="#D55E00", label="Higgs signal")
    axes.stairs(background[inner], edges, fill=True, color="#9CC9E8", label="background")
    axes.stairs(inclusive[inner], edges, baseline=None, color="black", label="its shape before the cut")
    axes.set(xlabel="$m_{bb}$ [GeV]", ylabel="Events / 10 GeV", xlim=(edges[0], edges[-1]))
    axes.set_title("Plain classifier" if fit.name == "plain" else "Decorrelated classifier", loc="left")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("fits", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    figure = Figure(figsize=(4.5 * len(arguments.fits), 2.7), layout="constrained")
    for axes, fit in zip(
        figure.subplots(1, len(arguments.fits), squeeze=False)[0], arguments.fits, strict=True
    ):
        draw(axes, fit)
    figure.axes[0].legend(frameon=False, fontsize=8, loc="upper left")
    figure.savefig(arguments.out, dpi=130)
