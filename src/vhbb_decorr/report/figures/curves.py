"""Figures of single trainings: their curves, their mutual information and their efficiency."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vhbb_decorr.report.figures import style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.naming import Naming

_ESTIMATORS = {
    "mine": ("MINE", "-"),
    "tukey_mosteller": ("Tukey–Mosteller", "--"),
    "bendat_piersol": ("Bendat–Piersol", ":"),
    "cellucci": ("Cellucci–Albano–Rapp", "-."),
}


def training_curves(name: str, history: Sequence[Mapping[str, Any]], naming: Naming) -> Plate:
    """Loss and penalty against the step, from a model's `info["history"]`."""
    panels = [
        {
            "title": style.text(name),
            "label": label,
            "curves": {
                "all events" if group is None else naming.group(group): [
                    [network["step"], network[key]] for network in history if network["group"] == group
                ]
                for group in dict.fromkeys(network["group"] for network in history)
            },
        }
        for key, label in (("loss", "Cross-entropy"), ("penalty", "Penalty, before λ"))
        if any(any(network[key]) for network in history)
    ]
    caption = (
        f"Training of {name}, on its training batches, with a line for each fold. The cross-entropy falls as "
        "signal and background are told apart. A penalty measures how much the score depends on the mass."
    )
    return Plate(f"training_{name}", caption, _training, panels)


def _training(axes: Axes, panel: Mapping[str, Any]) -> None:
    for (name, folds), colour in zip(panel["curves"].items(), cycle(style.LINES), strict=False):
        # One line with gaps, which is drawn at once.
        steps, values = (np.array([v for fold in folds for v in (*fold[i], None)], float) for i in (0, 1))
        marker = "o" if len(folds[0][0]) < 3 else ""
        axes.plot(steps, values, color=colour, linewidth=0.9, alpha=0.8, marker=marker, gid=style.text(name))
    axes.set(xlabel="Training step", ylabel=panel["label"], title=panel["title"])
    axes.margins(y=0.15)
    style.legend(axes, 4)


def information(name: str, panels: list[dict[str, Any]], caption: str) -> Plate:
    """Each panel has a title, and `records`: for each line's name, a network's `information`."""
    return Plate(name, caption, _information, panels)


def _information(axes: Axes, panel: Mapping[str, Any]) -> None:
    records = panel["records"]
    for (name, record), colour in zip(records.items(), style.shades(len(records)), strict=True):
        for key, (_, dashes) in _ESTIMATORS.items():
            gid = style.text(name) if key == "mine" else None
            axes.plot(record["step"], np.array(record[key], float), color=colour, ls=dashes, lw=1.4, gid=gid)
    for name, dashes in _ESTIMATORS.values():
        axes.plot([], [], color="black", linestyle=dashes, gid=name)
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.6)
    axes.set_ylim(-0.003, 30)
    axes.set_yticks([0, 0.01, 0.1, 1], ["0", "0.01", "0.1", "1"])
    axes.set(xlabel="Training step", ylabel="Mutual information [nats]", title=panel["title"])
    style.legend(axes, 2, fontsize=10.5)


def efficiency_against_mass(name: str, regions: Mapping[str, Any], naming: Naming) -> Plate:
    """From the `efficiency_against_mass` of an analysis's results."""
    panels = [
        region
        | {"title": naming.within(style.text(name), region["group"]), "axis": naming.axis(region["variable"])}
        for region in regions.values()
    ]
    caption = (
        f"The share of the background that passes cuts on the score of {name}, in each mass bin. A flat score "
        "follows the dotted lines."
    )
    return Plate(f"efficiency_{name}", caption, _efficiency, panels)


def _efficiency(axes: Axes, panel: Mapping[str, Any]) -> None:
    edges = np.array(panel["edges"], float)
    centres = (edges[1:] + edges[:-1]) / 2
    looks = zip(cycle(style.LINES), cycle(style.MARKERS))
    top = 0.0
    for curve, (colour, marker) in zip(panel["curves"], looks, strict=False):
        values, errors = np.array(curve["efficiency"], float), np.array(curve["error"], float)
        mean, signal = curve["background_efficiency"] or 0, curve["signal_efficiency"] or 0
        axes.vlines(centres, values - errors, values + errors, color=colour, linewidth=1)
        name = f"{mean:.0%} (signal {signal:.0%})"
        axes.plot(centres, values, marker=marker, markersize=4, linewidth=1, color=colour, gid=name)
        axes.axhline(mean, color=colour, linestyle=":", linewidth=1)
        top = max(top, float(np.nanmax([0, *values])))
    axes.set(ylabel="Background efficiency", title=panel["title"], ylim=(0, (top or 1) * 1.4))
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= min(1, axes.get_ylim()[1])])
    style.mark_flow(axes, panel["edges"], panel["axis"])
    style.legend(axes, 2)
