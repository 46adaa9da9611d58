"""The report's first picture: the background's spectrum after a cut, before and after decorrelation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vhbb_decorr.report.figures import style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.figure_files import HEADLINE
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.statistics.results import Result

Templates = Mapping[str, Any]
"""The content of templates.json, or of one of its regions."""

READING = "Where the points follow the grey shape, the selection has kept the spectrum."


def picture(panels: Mapping[str, Mapping[str, Any]], axis: str, caption: str, folds: bool = False) -> Plate:
    """`panels` maps each title to what `HeldOut.after_cut` gives.

    Each has its own scale: beside a sculpted peak, any spectrum would look flat.
    """
    shown = []
    for title, own in panels.items():
        widths = np.diff(own["edges"])
        even = bool(np.allclose(widths, widths[0]))
        per = (own["total"] if own["total"] > 0 else np.inf) * (np.ones(len(widths)) if even else widths)
        shrunk = style.overflow_divisor(np.nan_to_num(own["flat"] / per)) if folds else np.ones(len(widths))
        arrays = {"selected": own["selected"], "flat": own["flat"], "error": np.sqrt(own["variances"])}
        shown.append(
            {key: values / per / shrunk for key, values in arrays.items()}
            | {"signal": own["signal"] / widths, "edges": own["edges"], "title": title, "axis": axis}
            | {"per": "bin" if even else "unit", "shrunk": shrunk[-1] if folds else None}
            | {"name": own.get("name", "Background"), "note": _kept(own)}
        )
    return Plate(HEADLINE, caption, _spectrum, shown)


def _kept(own: Mapping[str, Any]) -> str:
    if "signal_efficiency" not in own:
        return ""
    return f"keeps {own['signal_efficiency']:.0%} of the signal, {own['background_efficiency']:.1%} of the background"


def _spectrum(axes: Axes, panel: Mapping[str, Any]) -> None:
    edges, selected, error, flat, signal = (
        np.array(panel[key], float) for key in ("edges", "selected", "error", "flat", "signal")
    )
    centres, top = (edges[1:] + edges[:-1]) / 2, np.nanmax([0, *(selected + error), *flat]) or 1
    axes.vlines(centres, selected - error, selected + error, color=style.BLUE, linewidth=1.4, zorder=3)
    name = f"{panel['name']}, selected"
    axes.plot(centres, selected, "o", color=style.BLUE, markersize=5, zorder=3, gid=name)
    axes.stairs(np.nan_to_num(flat), edges, fill=True, color="#d0d0d0", gid="Its shape without the selection")
    if signal.max() > 0:
        shape = signal / signal.max() * top
        axes.stairs(
            shape, edges, color=style.RED, linestyle="--", linewidth=1.2, gid="Signal, on its own scale"
        )
    axes.set(ylim=(0, 1.42 * top), ylabel=f"Share of the selected events / {panel['per']}")
    axes.set_title(panel["title"], fontweight="normal", pad=20 if panel["note"] else None)
    axes.text(0, 1.02, panel["note"], transform=axes.transAxes, color="#444444", size=12.5)
    if panel["shrunk"]:
        style.mark_flow(axes, panel["edges"], panel["axis"], panel["shrunk"])
    else:
        axes.set(xlim=edges[[0, -1]], xlabel=panel["axis"])
    style.legend(axes, where="upper right")


def of_table(name: str, entry: Result, is_plain: bool) -> Plate | None:
    """From the histograms in a result of `decorrelate`, in its first protected column."""
    if not entry.shapes:
        return None
    column = next(iter(entry.shapes))

    def panel(result: Result) -> dict[str, Any]:
        shape = result.shapes[column]
        selected, everything = (np.array(shape[key]["values"], float) for key in ("selected", "background"))
        return {
            "signal_efficiency": result.signal_efficiency,
            "background_efficiency": result.background_efficiency,
            "edges": shape["edges"],
            "selected": selected,
            "variances": shape["selected"]["variances"],
            "flat": everything * selected.sum() / (everything.sum() or 1),
            "signal": np.array(shape["signal"]["values"], float),
            "total": selected.sum(),
        }

    panels = {}
    if entry.original:
        panels[f"Before: {style.text(entry.features[0])}, as given"] = panel(entry.original)
    panels[title_after(name, is_plain, bool(panels))] = panel(entry)
    caption = f"The background after a cut on the score. {READING}"
    return picture(panels, style.text(column), caption, folds=True)


def title_after(name: str, is_plain: bool, has_before: bool) -> str:
    start = "Not decorrelated" if is_plain else "After" if has_before else "Decorrelated"
    return f"{start}: {style.text(name)}"


def of_templates(
    name: str, entry: Result, templates: Templates, names: Sequence[str], naming: Naming
) -> Plate | None:
    """From the histograms of a fit's regions of these `names`: their simulated background."""
    regions, signal = _alike(templates, names), templates["signal"]
    parts = []
    for region in regions:
        own = [process for label, process in region["processes"].items() if label != signal]
        selected, variances = (np.sum([p[key] for p in own], axis=0) for key in ("values", "variances"))
        everything = np.sum([v for label, v in region["inclusive"].items() if label != signal], axis=0)
        parts.append((selected, variances, everything))
    caption = f"The simulated background of {name} in {', '.join(r['name'] for r in regions)}. {READING}"
    return _summed(name, entry, regions, parts, signal, naming, caption, "Background")


def of_collisions(
    name: str, entry: Result, templates: Templates, names: Sequence[str], naming: Naming
) -> Plate | None:
    """From the collision data of those regions, which are missing in the templates where they are blinded."""
    regions = [region for region in _alike(templates, names) if region["data"] is not None]
    parts = []
    for region in regions:
        family = [
            r["data"] for r in _alike(templates, [region["name"], *templates["regions"]]) if _kin(r, region)
        ]
        counts = np.array(region["data"], float)
        parts.append((counts, counts, np.array(family, float).sum(axis=0)))
    caption = (
        f"There is no simulated background, so these are the collision data in the highest category of {name}, "
        f"beside their shape in all its categories. {READING} "
    ) + ("The blinded window is left out." if entry.blinded else "The data hold any signal too.")
    return _summed(name, entry, regions, parts, templates["signal"], naming, caption, "Data")


def _kin(region: Templates, other: Templates) -> bool:
    return region["group"] == other["group"]


def _alike(templates: Templates, names: Sequence[str]) -> list[dict[str, Any]]:
    """Those of the regions that are binned like the first."""
    regions = [templates["regions"][name] | {"name": name} for name in dict.fromkeys(names)]
    return [
        r for r in regions if (r["variable"], r["edges"]) == (regions[0]["variable"], regions[0]["edges"])
    ]


def _summed(
    name: str,
    entry: Result,
    regions: Sequence[Templates],
    parts: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    signal: str,
    naming: Naming,
    caption: str,
    what: str,
) -> Plate | None:
    total = sum(np.nansum(selected) for selected, _, _ in parts)
    if not total > 0:
        return None
    panel = {
        "edges": regions[0]["edges"],
        "selected": sum(selected for selected, _, _ in parts),
        "variances": sum(variances for _, variances, _ in parts),
        "flat": sum(whole * np.nansum(selected) / (np.nansum(whole) or 1) for selected, _, whole in parts),
        "signal": np.sum([region["processes"][signal]["values"] for region in regions], axis=0),
        "total": total,
        "name": what,
    }
    axis = naming.axis(regions[0]["variable"])
    return picture({style.text(name): panel}, axis, caption, folds=entry.overflow != "drop")
