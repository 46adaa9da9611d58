"""The report's blocks for one result of `decorrelate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml
from matplotlib.axes import Axes

from vhbb_decorr.report.figures import curves, style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.page import Block, Listing
from vhbb_decorr.report.sections.analysis_sections import checks_table
from vhbb_decorr.report.tables.table import Table
from vhbb_decorr.statistics.results import Result


def blocks_of(
    name: str, entry: Result, info: Mapping[str, Any] | None, is_fitted: bool, shapes: bool
) -> list[Block]:
    """The blocks of a fit show the training, and the efficiency against the mass."""
    parts = {"Label": entry.label, "Weight": entry.weight, "Features": ", ".join(entry.features)}
    named = " ".join(f"{part}: {value}." for part, value in parts.items() if value)
    blocks: list[Block] = [f"{entry.table}: {entry.rows:,} rows. {named}"]
    if entry.left_out:
        blocks.append(Table(["not a feature", "because it"], list(entry.left_out.items())))
    if entry.verdict and not is_fitted:
        blocks.append(entry.verdict.text)
    if entry.shapes and shapes:
        original = entry.original.shapes if entry.original else {}
        panels = [
            shape | {"variable": column, "title": style.text(name), "original": original.get(column)}
            for column, shape in entry.shapes.items()
        ]
        caption = f"Shapes before and after the cut that keeps {entry.signal_efficiency:.0%} of the signal."
        blocks.append(Plate(f"shapes_{name}", caption, _shapes, panels))
    if entry.shapes and entry.efficiency_against_mass and not is_fitted:
        blocks.append(curves.efficiency_against_mass(name, entry.efficiency_against_mass, Naming()))
    if info and not is_fitted:
        if entry.kind == "trained":
            blocks += [
                curves.training_curves(name, info["history"], Naming()),
                checks_table(info["checks"], Naming()),
            ]
        used = {
            key: info[key]
            for key in ("method", "lam", "steps", "identity", "settings", "options")
            if key in info
        }
        blocks.append(Listing("Settings", yaml.safe_dump(used, sort_keys=False, allow_unicode=True)))
    return blocks


def _shapes(axes: Axes, panel: Mapping[str, Any]) -> None:
    edges = np.array(panel["edges"], float)

    def draw(histogram: Mapping[str, Any], name: str, errors: bool = False, **look: Any) -> float:
        total = sum(histogram["values"]) or 1
        shape, error = np.array(histogram["values"]) / total, np.sqrt(histogram["variances"]) / total
        axes.stairs(shape, edges, baseline=None, gid=name, **look)
        if errors:
            axes.vlines((edges[1:] + edges[:-1]) / 2, shape - error, shape + error, color=look["color"])
        return float(shape.max())

    tops = [
        draw(panel["background"], "all background", color="black", linewidth=2.6),
        draw(panel["selected"], "background, cut", True, color=style.BLUE, linewidth=1.6),
        draw(panel["signal"], "signal, cut", color=style.RED, linestyle="--"),
    ]
    if panel["original"]:
        tops.append(
            draw(panel["original"]["selected"], "background, old cut", color=style.ORANGE, linestyle="-.")
        )
    axes.set(ylim=(0, (max(tops) or 1) * 1.35), ylabel="Share of rows / bin", title=panel["title"])
    style.mark_flow(axes, panel["edges"], style.text(panel["variable"]))
    style.legend(axes, 2, fontsize=10.5)
