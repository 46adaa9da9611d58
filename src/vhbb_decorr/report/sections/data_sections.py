"""The report's checks against collision data before unblinding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vhbb_decorr.report.figures import style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.page import Block
from vhbb_decorr.report.tables import fit_tables
from vhbb_decorr.statistics.results import Drawing, Result


def blocks(name: str, entry: Result, templates: Mapping[str, Any], naming: Naming) -> list[Block]:
    """Whichever of the checks the analysis has."""
    found: list[Block] = []

    def styled(own: Drawing) -> dict[str, Any]:
        colours = naming.colours(list(own["processes"]), templates["signal"])
        return {**own, "colours": colours, "labels": {p: naming.process(p) for p in own["processes"]}}

    if sidebands := entry.sidebands:
        panels = [
            styled(own)
            | {"title": f"{style.text(name)}: {style.text(region)}", "per_width": False}
            | {"axis": naming.axis(templates["regions"].get(region, {}).get("variable", ""))}
            for region, own in sidebands.regions.items()
        ]
        quality = fit_tables.probability(sidebands.goodness_of_fit.p_value)
        caption = (
            f"{name} after the fit without signal to the sidebands and control regions (p = {quality}). The hatched "
            "band is the uncertainty after the fit."
        )
        caption += " The end bins hold underflow and overflow." * (entry.overflow != "drop")
        pulls = sidebands.pulls
        found.append(Plate(f"sidebands_{name}", caption, _against_model, panels))
        found.append(fit_tables.yields(sidebands.yields, "Yields in the fitted bins after that fit."))
        found.append(fit_tables.parameters({n: pulls[n] for n in sidebands.factors}, "Its free factors."))
        if names := sidebands.systematics:
            pages = [
                [[n, pulls[n].document()] for n in names[start : start + 15]]
                for start in range(0, len(names), 15)
            ]
            found.append(Plate(f"sideband_pulls_{name}", "The systematics after that fit.", _pulls, pages))
    if comparisons := entry.data_against_simulation:
        panels = [
            styled(own)
            | {"title": _title(naming, own, f"data / sim. = {own['data_over_simulation']:.2f}, ")}
            | {"axis": naming.axis(own["variable"]), "per_width": True}
            for own in comparisons
        ]
        caption = (
            "The score and its inputs outside the window, with the simulated background scaled to the data. The band "
            "and p count statistical errors only. The end bins hold the tails."
        )
        found.append(Plate(f"data_against_simulation_{name}", caption, _against_model, panels, 3))
    if flatness := entry.sideband_flatness:
        panels = [
            {**own, "title": _title(naming, own), "axis": naming.axis(own["variable"])} for own in flatness
        ]
        caption = (
            "Each category's share of the events in the sidebands, over its mean share. Points are data and lines "
            "simulation. A flat score gives 1, and p is the probability of the data if it is flat."
        )
        found.append(Plate(f"sideband_flatness_{name}", caption, _shares, panels))
    return found


def _title(naming: Naming, own: Drawing, more: str = "") -> str:
    group = "" if own["group"] is None else f"{style.text(naming.group(own['group']))}: "
    return f"{group}{more}p = {fit_tables.probability(own['p_value'])}"


def _against_model(frame: Axes, panel: Drawing) -> None:
    """A stack with data, over their ratio. Hidden bins are NaN."""
    frame.set_axis_off()
    axes, ratio = frame.inset_axes((0, 0.29, 1, 0.71)), frame.inset_axes((0, 0, 1, 0.26))
    edges, counts = np.array(panel["edges"], float), np.array(panel["data"], float)
    shown, centres = np.isfinite(counts), (edges[1:] + edges[:-1]) / 2
    per = np.diff(edges)
    if not panel["per_width"]:
        per = style.overflow_divisor(
            np.nan_to_num(np.array([*panel["processes"].values()], float)).sum(axis=0)
        )
        if per[-1] > 1:
            axes.text(0.99, 0.74, f"last bin ÷ {per[-1]:g}", transform=axes.transAxes, ha="right", size=10)
    stack = {name: np.nan_to_num(np.array(own, float)) / per for name, own in panel["processes"].items()}
    total = np.zeros(len(counts))
    for name in sorted((name for name in stack if stack[name].any()), key=lambda name: stack[name].sum()):
        look = {"color": panel["colours"][name], "gid": panel["labels"][name], "linewidth": 0}
        axes.stairs(total + stack[name], edges, baseline=total, fill=True, **look)
        total = total + stack[name]
    error = np.nan_to_num(np.array(panel["uncertainty"], float)) / per
    low, high = style.poisson_bars(counts[shown]) / per[shown]
    hatched: dict[str, Any] = {"fill": True, "facecolor": "none", "hatch": "/////", "edgecolor": "#333333"}
    for own, unit in ((axes, np.ones(len(total))), (ratio, np.where(total > 0, total, np.inf))):
        own.stairs((total + error) / unit, edges, baseline=(total - error) / unit, linewidth=0, **hatched)
        own.vlines(centres[shown], low / unit[shown], high / unit[shown], color="black", linewidth=1)
        own.plot(centres[shown], (counts / per / unit)[shown], "o", color="black", markersize=3.5, gid="Data")
        for start in np.flatnonzero(~shown):
            own.axvspan(edges[start], edges[start + 1], color="#eeeeee", linewidth=0, zorder=0)
        own.set_xlim(edges[0], edges[-1])
    if not shown.all():
        ratio.text(np.median(centres[~shown]), 1, "blinded", ha="center", va="bottom", size=11)
    axes.set_ylim(0, 1.45 * max(high.max(initial=0), total.max(), 1e-9))
    axes.set_ylabel("Events / unit" if panel["per_width"] else "Events / bin")
    axes.tick_params(labelbottom=False)
    axes.locator_params("y", prune="lower")  # its 0 would touch the ratio's highest tick
    axes.set_title(panel["title"])
    style.legend(axes, 3, fontsize=10.5)
    filled = shown & (total > 0)
    reach = float(np.clip(1.5 * np.abs((counts / per)[filled] / total[filled] - 1).max(initial=0), 0.2, 1))
    ratio.axhline(1, color="black", linewidth=0.6)
    ratio.set(ylim=(1 - reach, 1 + reach), ylabel="Ratio", xlabel=panel["axis"])


def _pulls(axes: Axes, panel: list[list[Any]]) -> None:
    for width, colour in ((2, style.YELLOW), (1, style.GREEN)):
        axes.axvspan(-width, width, color=colour, alpha=0.3, linewidth=0)
    values = np.array([own["value"] for _, own in panel])
    errors = [own["uncertainty"] or 0 for _, own in panel]
    axes.errorbar(values, range(len(panel)), xerr=errors, fmt="o", color="black", markersize=4)
    reach = max(3, np.abs(values).max() + 1)
    for row, (name, _) in enumerate(panel):
        axes.text(0.02, row, style.text(name), transform=axes.get_yaxis_transform(), va="center", size=11)
    axes.set(xlim=(-2 * reach, reach), ylim=(len(panel) - 0.4, -0.6), yticks=[], xlabel="Pull [σ]")


def _shares(axes: Axes, panel: Drawing) -> None:
    def relative(counts: np.ndarray) -> np.ndarray:
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        return np.where(expected > 0, expected, np.nan)

    spans, data = np.array(panel["bins"], float), np.array(panel["data"], float)
    expected, count = relative(data), len(data)
    # Bins of equal width, whatever they span, with a gap for the window.
    gap = np.append(0, np.cumsum(spans[1:, 0] > spans[:-1, 1]))
    starts = np.arange(len(spans)) + gap
    axes.set_xlabel(panel["axis"])
    values = spans.T.ravel() / style.factor_in_label(axes, np.abs(spans).max())
    edges = dict(zip([*starts, *(starts + 1)], values, strict=True))
    axes.set_xticks(
        list(edges),
        [np.format_float_positional(e, 3, fractional=False, trim="-") for e in edges.values()],
        size=11,
    )
    for place in np.flatnonzero(np.diff(gap)):
        axes.axvspan(starts[place] + 1, starts[place + 1], color="#eeeeee", linewidth=0, zorder=0)
    errors = np.sqrt((1 - data.sum(axis=1, keepdims=True) / data.sum()) / expected)
    for row, category in enumerate(panel["categories"]):
        colour = style.LINES[row % len(style.LINES)]
        places = starts + (row + 1) / (count + 1)
        points = axes.errorbar(
            places, data[row] / expected[row], errors[row], fmt="o", color=colour, markersize=4
        )
        points.lines[0].set_gid(f"category {category}")
        if panel["simulation"]:
            simulated = np.array(panel["simulation"], float)
            axes.hlines((simulated / relative(simulated))[row], starts, starts + 1, color=colour, linewidth=1)
    axes.axhline(1, color="black", linewidth=0.6)
    low, high = axes.get_ylim()
    axes.set(ylim=(low, high + 0.25 * (high - low)), ylabel="Share / mean share")
    axes.set_title(panel["title"])
    style.legend(axes, 3)
