"""Figures of mass spectra: stacked regions, and one background's shape as λ grows."""

from collections import Counter
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vhbb_decorr.report.figures import style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.naming import Naming


def stacked_regions(
    name: str, templates: Mapping[str, Any], caption: str, naming: Naming, title: str = "", folds: bool = True
) -> Plate:
    """A panel for each region of a templates.json."""
    # By the yield in all regions, so that all panels stack alike.
    yields: Counter[str] = Counter()
    for region in templates["regions"].values():
        yields.update({process: sum(own["values"]) for process, own in region["processes"].items()})
    order = sorted(yields, key=lambda process: (process == templates["signal"], yields[process]))
    panels = [
        {key: region[key] for key in ("edges", "processes", "data")}
        | {"axis": naming.axis(region["variable"]), "unit": naming.unit(region["variable"])}
        | {"labels": {process: naming.process(process) for process in region["processes"]}}
        | {
            "colours": naming.colours(list(region["processes"]), templates["signal"]),
            "order": order,
            "folds": folds,
        }
        | {"title": f"{style.text(title or name)}: {style.text(region_name)}", "signal": templates["signal"]}
        for region_name, region in templates["regions"].items()
    ]
    # One legend of the processes is enough.
    panels = [panel | {"is_first": not place} for place, panel in enumerate(panels)]
    caption += " The hatched band is the simulation's statistical uncertainty on the total."
    return Plate(f"regions_{name}", caption, _stack, panels)


def _stack(axes: Axes, panel: Mapping[str, Any]) -> None:
    edges, signal = np.array(panel["edges"], float), panel["signal"]
    values = {name: np.array(process["values"], float) for name, process in panel["processes"].items()}
    divisor = (
        style.overflow_divisor(np.sum(list(values.values()), axis=0))
        if panel["folds"]
        else np.ones(len(edges) - 1)
    )
    values = {name: own / divisor for name, own in values.items()}
    order, colours, is_first = panel["order"], panel["colours"], panel["is_first"]
    total = np.zeros(len(edges) - 1)
    for name in order:
        look = {
            "facecolor": colours[name],
            "edgecolor": "black",
            "linewidth": 0.4,
            "gid": panel["labels"][name] if is_first else None,
        }
        axes.stairs(total + values[name], edges, baseline=total, fill=True, **look)
        total = total + values[name]
    error = (
        np.sqrt(np.sum([process["variances"] for process in panel["processes"].values()], axis=0)) / divisor
    )
    axes.stairs(total + error, edges, baseline=total - error, fill=True, facecolor="none", hatch="/////",
                edgecolor="#333333", linewidth=0, gid="MC stat." if is_first else None)  # fmt: skip
    top = float((total + error).max())
    if (peak := values[signal].max()) > 0 and (factor := style.round_down(0.5 * top / peak)) > 1:
        name = f"{panel['labels'][signal]} × {factor:g}"
        axes.stairs(values[signal] * factor, edges, color="black", linestyle="--", linewidth=1.4, gid=name)
    if panel["data"] is not None:
        top = max(top, _data(axes, edges, np.array(panel["data"], float), divisor))

    columns = 3 if max(map(len, order)) < 10 and panel["data"] is None else 2
    widths = np.diff(edges)
    even = panel["unit"] and np.allclose(widths, widths[0])
    axes.set_ylabel(f"Events / {widths[0]:g} {panel['unit']}" if even else "Events / bin")
    axes.set_ylim(min(0, float(total.min())), (top or 1) * (1.2 + 0.08 * np.ceil((len(order) + 3) / columns)))
    axes.set_title(panel["title"])
    if panel["folds"]:
        style.mark_flow(axes, panel["edges"], panel["axis"], divisor[-1])
    else:
        axes.set(xlim=edges[[0, -1]], xlabel=panel["axis"])
    style.legend(axes, columns)


def _data(axes: Axes, edges: np.ndarray, counts: np.ndarray, divisor: np.ndarray) -> float:
    """Draw collision data, which is NaN where it is blinded, and return its highest point."""
    shown = np.isfinite(counts)
    centres = (edges[1:] + edges[:-1])[shown] / 2
    low, high = style.poisson_bars(counts[shown]) / divisor[shown]
    axes.vlines(centres, low, high, color="black", linewidth=1)
    name = "Data" if shown.all() else "Data (window blinded)" if shown.any() else "Data (blinded)"
    axes.plot(centres, (counts / divisor)[shown], "o", color="black", markersize=4, gid=name)
    return float(np.max(high, initial=0))


def shapes(panels: list[dict[str, Any]], caption: str) -> Plate:
    """Each panel has a title, axis, edges, `inclusive`, and the maps `lams` and `cuts` to histograms."""
    return Plate("shapes_against_lambda", caption, _shapes, panels)


def _shapes(axes: Axes, panel: Mapping[str, Any]) -> None:
    divisor = style.overflow_divisor(np.array(panel["inclusive"], float))

    def draw(values: list[float], name: str, **options: Any) -> float:
        shape = np.array(values, float) / (sum(values) or 1) / divisor
        axes.stairs(shape, panel["edges"], baseline=None, gid=name, **options)
        return float(shape.max())

    tops = [
        draw(values, f"λ = {lam}", color=colour, linewidth=1.6)
        for (lam, values), colour in zip(panel["lams"].items(), style.shades(len(panel["lams"])), strict=True)
    ]
    tops.append(draw(panel["inclusive"], "inclusive", color="black", linewidth=2.6, zorder=0.5))
    for (name, values), dashes in zip(panel["cuts"].items(), cycle(style.DASHES), strict=False):
        tops.append(draw(values, style.text(name), color="#888888", linestyle=dashes, linewidth=1.2))
    axes.set_yscale("log")  # a sculpted peak is ten times as high as the differences that matter
    axes.set_ylim(0.1 / len(divisor), (max(tops) or 1) * 4)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("Share of events / bin")
    axes.set_title(panel["title"])
    style.mark_flow(axes, panel["edges"], panel["axis"], divisor[-1])
    style.legend(axes, 3, fontsize=10.5)
