"""The report's section on a scan: the figures of arXiv:1907.02098, from the user's own models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vhbb_decorr.assessment import study
from vhbb_decorr.report.figures import comparisons, curves, spectra, style
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.page import Block
from vhbb_decorr.report.sections.analysis_sections import Fitted

_MOST_LINES = 8
_MOST_MONITORED = 4


@dataclass(frozen=True)
class Scan:
    """scan.parquet, and readers of a row's `model`. Only a few are read, however large the scan."""

    table: pd.DataFrame
    templates: Callable[[str], Mapping[str, Any]]
    info: Callable[[str], Mapping[str, Any]]
    naming: Naming
    tight_ending: str | None
    """How the name of a cut-based analysis's tightest region ends."""


def first_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each series and λ. Single models are shown at their lowest seed, never at their best."""
    done = study.with_series(table).query("status == 'ok'").sort_values("seed")
    return done.groupby(["series", "lam"], as_index=False).head(1).sort_values(["series", "lam"])


def blocks_of(scan: Scan, analyses: Sequence[Fitted]) -> list[Block]:
    done = study.with_series(scan.table).query("status == 'ok'")
    if done.empty:
        return []
    cuts = [analysis for analysis in analyses if analysis.entry.kind == "cuts"]
    first = first_seeds(scan.table)
    plates = [
        _against_lambda(done, scan.table, cuts),
        _against_flatness(done, first, scan, cuts),
        _shapes(first, scan, cuts),
        _information(first, scan),
        _recommended(first, scan),
    ]
    return [plate for plate in plates if plate and plate.panels]


def _against_lambda(done: pd.DataFrame, table: pd.DataFrame, cuts: Sequence[Fitted]) -> Plate:
    series = {
        name: {key: own[key].tolist() for key in ("lam", "mean", "spread")}
        | {"models": done[done["series"] == name][["lam", "asimov_significance"]].to_numpy().tolist()}
        for name, own in study.over_seeds(table).query("seeds > 0").groupby("series")
    }
    return comparisons.significance_against_lambda(
        series, {c.name: c.entry.asimov_significance or 0.0 for c in cuts}
    )


def _by_group(templates: Mapping[str, Any], ending: str | None = None) -> dict[Any, list[str]]:
    """The regions of each group, from loosest to tightest."""
    groups: dict[Any, list[str]] = {}
    for name, region in templates["regions"].items():
        groups.setdefault(region["group"], []).append(name)
    tight = templates.get("tight_regions", ())
    return {
        group: sorted(names, key=lambda n: n in tight or n.endswith(ending or ()))
        for group, names in groups.items()
    }


def _against_flatness(done: pd.DataFrame, first: pd.DataFrame, scan: Scan, cuts: Sequence[Fitted]) -> Plate:
    def panel(title: str, group: Any, names: list[str], places: slice) -> dict[str, Any]:
        own = names[places]
        x = np.sqrt(sum(done[f"binned_significance_{name}"] ** 2 for name in own))
        points = done.assign(x=x, y=done[f"inverse_jsd_{own[-1]}"]).dropna(subset="x")
        series = {
            name: [models[["x", "y"]].to_numpy() for _, models in rows.groupby("lam")]
            for name, rows in points.groupby("series")
        }
        marks = {}
        for cut in cuts:
            if len(theirs := _by_group(cut.templates, scan.tight_ending).get(group, [])) == len(names):
                combined = np.linalg.norm(
                    [cut.entry.region_significance[name] or 0.0 for name in theirs[places]]
                )
                marks[cut.name] = [combined, cut.entry.inverse_jsd[theirs[places][-1]]]
        return {"title": style.text(title), "series": series, "cuts": marks}

    panels = []
    layouts = [_by_group(scan.templates(model)) for model in first.groupby("series").head(1)["model"]]
    for group, names in dict.fromkeys((g, tuple(names)) for layout in layouts for g, names in layout.items()):
        panels += [panel(name, group, list(names), slice(i, i + 1)) for i, name in enumerate(names)]
        panels.append(
            panel(
                "combined" if group is None else f"{scan.naming.group(group)}, combined",
                group,
                list(names),
                slice(None),
            )
        )
    return comparisons.significance_against_flatness(panels, 3)


def _spaced(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))]


def _shapes(first: pd.DataFrame, scan: Scan, cuts: Sequence[Fitted]) -> Plate:
    panels = []
    for series, rows in first.groupby("series"):
        shown = {f"{row.lam:g}": scan.templates(row.model) for row in _spaced(rows, _MOST_LINES).itertuples()}
        templates = next(iter(shown.values()))
        group, names = next(iter(_by_group(templates).items()))
        region = templates["regions"][names[-1]]
        backgrounds = {
            name: sum(values) for name, values in region["inclusive"].items() if name != templates["signal"]
        }
        process = max(backgrounds, key=backgrounds.__getitem__)
        theirs = {
            c.name: c.templates["regions"][own[-1]]
            for c in cuts
            if (own := _by_group(c.templates, scan.tight_ending).get(group))
        }
        panels.append(
            {
                "title": f"{style.text(series)}: {scan.naming.process(process)} in {style.text(names[-1])}",
                "axis": scan.naming.axis(region["variable"]),
                "edges": region["edges"],
                "inclusive": region["inclusive"][process],
                "lams": {
                    lam: own["regions"][names[-1]]["processes"][process]["values"]
                    for lam, own in shown.items()
                },
                "cuts": {
                    name: own["processes"][process]["values"]
                    for name, own in theirs.items()
                    if (own["edges"], own["variable"]) == (region["edges"], region["variable"])
                    and process in own["processes"]
                },
            }
        )
    caption = (
        "The largest background's shape in a tight region as λ grows, at the first seed, beside its shape in all "
        "events of that group and in the tightest region of each cut-based analysis."
    )
    return spectra.shapes(panels, caption)


def _information(first: pd.DataFrame, scan: Scan) -> Plate:
    panels = []
    for series, rows in first.groupby("series"):
        networks = {
            f"λ = {r.lam:g}": scan.info(r.model)["history"][0]
            for r in _spaced(rows, _MOST_MONITORED).itertuples()
        }
        if records := {
            name: network["information"] for name, network in networks.items() if "information" in network
        }:
            network = style.text(scan.naming.network(next(iter(networks.values()))))
            panels.append({"title": f"{style.text(series)}: {network}", "records": records})
    caption = (
        "Mutual information of score and mass on held-out background during training, at the first seed and before "
        "any transform. The binned estimators are biased upward, so they stay above zero for an independent score."
    )
    return curves.information("information_against_step", panels, caption)


def _recommended(first: pd.DataFrame, scan: Scan) -> Plate | None:
    if not (choice := study.recommend(scan.table)):
        return None
    row = first[(first["series"] == choice.series) & (first["lam"] == choice.lam)].iloc[0]
    caption = (
        f"The regions of {choice.series} at λ = {choice.lam:g}, seed {row['seed']}, stored in {row['model']}."
    )
    return spectra.stacked_regions(
        "scan", scan.templates(row["model"]), caption, scan.naming, f"{row['method']}, λ = {choice.lam:g}"
    )
