"""Figures that compare analyses: significance against λ, and against flatness."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vhbb_decorr.report.figures import style
from vhbb_decorr.report.figures.drawing import Plate


def significance_against_lambda(series: Mapping[str, Any], cuts: Mapping[str, float]) -> Plate:
    """`series` maps a name to its lists `lam`, `mean` and `spread`, and to `models`: (λ, significance) pairs."""
    values = [value for own in series.values() for _, value in own["models"]] + list(cuts.values())
    span = (max(values) - min(values)) or 1
    limits = min(values) - 0.08 * span, max(values) + 0.3 * span
    panels = [
        own | {"title": style.text(name), "cuts": cuts, "limits": limits, "colour": colour}
        for (name, own), colour in zip(series.items(), cycle(style.LINES), strict=False)
    ]
    caption = (
        "Asimov significance against λ: each model, and the mean over seeds with a band of one sample "
        "standard deviation. The grey lines are the cut-based analyses."
    )
    return Plate(
        "significance_against_lambda", caption, _against_lambda, panels, 3 if len(panels) == 3 else 2
    )


def _against_lambda(axes: Axes, panel: Mapping[str, Any]) -> None:
    lam, mean, spread = (np.array(panel[key], float) for key in ("lam", "mean", "spread"))
    colour = panel["colour"]
    axes.fill_between(lam, mean - spread, mean + spread, color=colour, alpha=0.25, linewidth=0)
    axes.plot(*zip(*panel["models"], strict=True), ".", color=colour, markersize=4)
    axes.plot(lam, mean, "-o", color=colour, markerfacecolor="white", markersize=5, gid="mean over seeds")
    for (name, value), dashes in zip(panel["cuts"].items(), cycle(style.DASHES), strict=False):
        axes.axhline(value, color="#666666", linestyle=dashes, linewidth=1.2, gid=style.text(name), zorder=1)
    axes.set_xscale("symlog", linthresh=min(lam[lam > 0], default=1), linscale=0.4)
    ticks = lam[:: -(-len(lam) // 9)]
    axes.set_xticks(ticks, [f"{value:g}" for value in ticks])
    axes.set_xticks([], minor=True)
    axes.autoscale_view()
    axes.set(xlabel="λ", ylabel="Asimov significance [σ]", title=panel["title"], ylim=panel["limits"])
    style.legend(axes, 2)


def significance_against_flatness(panels: list[dict[str, Any]], columns: int) -> Plate:
    """Each panel has a title, `cuts` as {name: (significance, 1/JSD)}, and `series` as {name: [models of one λ]}."""
    caption = (
        "Binned significance against 1/JSD. Dots are models. Lines join the mean over seeds at each λ, with one "
        "standard deviation (1/JSD is averaged in its logarithm). A combination is shown at the 1/JSD of its "
        "tightest region, and each classifier region beside the cut-based region of the same rank."
    )
    return Plate("significance_against_flatness", caption, _against_flatness, panels, columns)


def _against_flatness(axes: Axes, panel: Mapping[str, Any]) -> None:
    looks = zip(cycle(style.LINES), cycle(style.MARKERS))
    for (name, by_lam), (colour, marker) in zip(panel["series"].items(), looks, strict=False):
        means = []
        for models in by_lam:
            found = np.array(models, float).reshape(-1, 2)
            x, y = found[np.isfinite(found).all(axis=1)].T
            if not len(x):
                continue
            axes.plot(x, y, ".", color=colour, markersize=3, alpha=0.5)
            centre = x.mean(), np.exp(np.log(y).mean())
            means.append(centre)
            if len(x) > 1:
                dx, factor = x.std(ddof=1), np.exp(np.log(y).std(ddof=1))
                axes.plot([centre[0] - dx, centre[0] + dx], [centre[1]] * 2, color=colour, linewidth=0.8)
                axes.plot(
                    [centre[0]] * 2, [centre[1] / factor, centre[1] * factor], color=colour, linewidth=0.8
                )
        line = np.array(means).reshape(-1, 2).T
        axes.plot(*line, marker=marker, markersize=4, color=colour, linewidth=1.6, gid=style.text(name))
    for (name, place), marker in zip(panel["cuts"].items(), cycle("X*Ph"), strict=False):
        axes.plot(*np.array(place, float), marker, color="#333333", markersize=8, gid=style.text(name))
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(low, high * (high / low) ** 0.35)
    axes.set(xlabel="Binned significance [σ]", ylabel="1/JSD", title=panel["title"])
    style.legend(axes, 2, fontsize=10.5)
