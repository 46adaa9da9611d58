"""The report's sections on fitted analyses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vhbb_decorr.report.figures import curves, spectra, style
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.page import Block, Picture
from vhbb_decorr.report.sections import data_sections
from vhbb_decorr.report.tables import background_tables, fit_tables
from vhbb_decorr.report.tables.table import MISSING, Table, bias, flatness, number
from vhbb_decorr.statistics.results import Result


@dataclass(frozen=True)
class Fitted:
    """An analysis: its entry of the results, its templates.json, its model's `info`, and cabinetry's plots."""

    name: str
    entry: Result
    templates: Mapping[str, Any]
    info: Mapping[str, Any] | None
    pictures: Sequence[Picture]


def blocks_of(analysis: Fitted, naming: Naming) -> list[Block]:
    name, entry = analysis.name, analysis.entry
    blocks: list[Block] = []
    if entry.verdict:
        blocks.append(entry.verdict.text)
    if cuts := entry.cuts:
        found = (f"{key.replace('_', ' ')} {', '.join(f'{v:.6g}' for v in own)}" for key, own in cuts.items())
        blocks.append(f"The cuts, by rising slice: {'; '.join(found)}.")
    caption, folds = f"The regions of {name}, before the fit.", entry.overflow != "drop"
    blocks.append(spectra.stacked_regions(name, analysis.templates, caption, naming, folds=folds))
    blocks.append(_regions(entry))
    blocks += background_tables.tables(entry)
    if entry.efficiency_against_mass:
        blocks.append(curves.efficiency_against_mass(name, entry.efficiency_against_mass, naming))
    if analysis.info and analysis.info["history"]:  # a given score is not trained
        blocks += _training(name, analysis.info, naming)
    tables = [fit_tables.template_noise(entry), fit_tables.postfit_yields(name, entry)]
    if entry.pulls:
        tables.append(fit_tables.parameters(entry.pulls, "The fitted parameters, less those of single bins."))
    blocks += [table for table in tables if table]
    checks = data_sections.blocks(name, entry, analysis.templates, naming)
    return [*blocks, *analysis.pictures, *checks]


def _regions(entry: Result) -> Table:
    rows = []
    for region, value in entry.inverse_jsd.items():
        rows.append(
            [
                region,
                number(entry.region_significance.get(region)),
                flatness(value, entry.inverse_jsd_error.get(region)),
                flatness(entry.inverse_jsd_floor.get(region)),
                bias(entry.spurious_signal.get(region)),
                number(entry.effective_background.get(region), 0),
            ]
        )
    header = [
        "region",
        "binned σ",
        "1/JSD",
        "if independent",
        "spurious signal",
        "effective background",
    ]
    return Table(header, rows, "The regions. Errors are from the simulation's size.")


def _training(name: str, info: Mapping[str, Any], naming: Naming) -> list[Block]:
    blocks: list[Block] = [
        curves.training_curves(name, info["history"], naming),
        checks_table(info["checks"], naming),
    ]
    monitored = {naming.network(n): n["information"] for n in info["history"] if "information" in n}
    if monitored:
        caption = "Mutual information of score and mass on held-out background, by four estimators."
        panel = {"title": style.text(name), "records": monitored}
        blocks.append(curves.information(f"information_{name}", [panel], caption))
    return blocks


def checks_table(checks: Sequence[Mapping[str, Any]], naming: Naming) -> Table:
    """Each network's `info["checks"]`."""
    protected = list(dict.fromkeys(name for check in checks for name in check["flatness"]))
    rows = []
    for check in checks:
        found = check["train_against_test"]
        rows.append(
            [
                naming.network(check),
                *(number(found.get(key), 3) for key in ("auc_train", "auc_test")),
                *(
                    number(found[side]["p_value"], 3) if side in found else MISSING
                    for side in ("signal", "background")
                ),
                *(flatness(check["flatness"].get(name, {}).get("inverse_jsd")) for name in protected),
            ]
        )
    header = ["network", "AUC, train", "AUC, test", "p, signal", "p, background"]
    caption = (
        "Each network on its training events and on held-out ones. p is the Kolmogorov–Smirnov probability that the "
        "two score distributions are the same. 1/JSD is on held-out background."
    )
    return Table([*header, *(f"1/JSD in {name}" for name in protected)], rows, caption)
