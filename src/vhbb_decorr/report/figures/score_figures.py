"""Figures of a score: its distribution, its ROC curve, and which inputs matter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vhbb_decorr.model.model import Model
from vhbb_decorr.report.figures import style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.held_out import HeldOut, importance
from vhbb_decorr.report.figures.naming import Naming

_MOST_INPUTS = 14


def plates(model: Model, curves: Mapping[str, HeldOut], naming: Naming) -> list[Plate]:
    """`curves` maps a name in the legend to its events. The first is the model's."""
    events = next(iter(curves.values()))
    caption = "The score of simulated events, each from a network that did not train on it."
    found = [Plate("score_distribution", caption, _distribution, [events.distribution(model.score_range)])]
    caption = (
        "The ROC curve: how much background passes a cut that keeps a share of the signal. Lower is better. AUC is "
        "the chance that a signal event scores above a background event. A score that may use the mass looks "
        "better here, but a fit uses the mass anyway."
    )
    if model.group:
        caption += " Each group is cut to the same signal efficiency."
    found.append(Plate("roc_curve", caption, _roc, [{name: own.roc() for name, own in curves.items()}]))
    if len(model.inputs) > 1:
        ranked = sorted(importance(model, events).items(), key=lambda item: -np.nan_to_num(item[1][0]))
        caption = (
            "Which inputs matter: the AUC that is lost on held-out events when one input is shuffled. Lines show "
            "the shuffle's noise. Inputs that hold the same information can hide each other, and a protected one "
            "may matter because the score uses it to stay flat."
        )
        if len(ranked) > _MOST_INPUTS:
            caption += f" These are the first {_MOST_INPUTS} of {len(ranked)}."
        rows = [[naming.column(name), *values] for name, values in ranked[:_MOST_INPUTS]]
        found.append(Plate("input_importance", caption, _importance, [rows]))
    return found


def _distribution(axes: Axes, panel: Mapping[str, Any]) -> None:
    edges = panel["edges"]
    axes.stairs(panel["background"], edges, fill=True, color=style.SKY, gid="Background")
    axes.stairs(panel["signal"], edges, color=style.RED, linewidth=2, gid="Signal")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.2 * max(*panel["signal"], *panel["background"])))
    axes.set(xlabel="Score", ylabel="Share of events / bin", title="The score")
    style.legend(axes, 2)


def _roc(axes: Axes, panel: Mapping[str, Any]) -> None:
    lowest = 0.1
    for (name, curve), colour, dashes in zip(panel.items(), style.LINES, style.DASHES, strict=False):
        signal, background = (np.array(curve[key], float) for key in ("signal", "background"))
        shown = background > 0
        label = f"{name}: AUC {curve['auc']:.3f}"
        axes.plot(signal[shown], background[shown], color=colour, linestyle=dashes, linewidth=2, gid=label)
        lowest = background[shown & (signal >= 0.1)].min(initial=lowest)
    guess = np.linspace(0.01, 1, 100)
    axes.plot(guess, guess, color=style.GREY, linestyle=":", gid="A guess")
    axes.set_yscale("log")
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    axes.set_xticks([0.2, 0.4, 0.6, 0.8])
    axes.set(xlim=(0, 1), ylim=(10 ** np.floor(np.log10(lowest)), 1), title="ROC curve")
    axes.set(xlabel="Signal kept", ylabel="Background kept")
    style.legend(axes, where="lower right")


def _importance(axes: Axes, rows: list[list[Any]]) -> None:
    lost, noise = np.nan_to_num(np.array([row[1:] for row in rows], float)).T
    places, reach = np.arange(len(rows)), max((lost + noise).max(), 0.01)
    axes.barh(places, lost, color=style.SKY)
    axes.hlines(places, lost - noise, lost + noise, color="black", linewidth=1)
    # The names stand beside their bars, and a long one inside a long bar.
    for place, (end, (name, *_)) in enumerate(zip(np.maximum(lost + noise, 0), rows, strict=True)):
        start = 0 if end > 0.6 * reach and len(name) > 16 and "$" not in name else end
        axes.text(start + 0.03 * reach, place, name, va="center", size=13, clip_on=True)
    axes.set(xlim=(min((lost - noise).min(), 0), 1.8 * reach), ylim=(len(rows) - 0.4, -0.6), yticks=[])
    axes.set(xlabel="AUC lost when shuffled", title="Which inputs matter")
