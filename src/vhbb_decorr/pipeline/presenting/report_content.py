"""What the report of a run directory holds, in its order."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import yaml

from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.pipeline.directory.results import all_warnings
from vhbb_decorr.pipeline.directory.rundir import STAMP, read_record
from vhbb_decorr.pipeline.presenting import overview
from vhbb_decorr.pipeline.presenting.report_figures import LeadFigures, lead_figures
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.first_screen import Opening
from vhbb_decorr.report.page import Block, Listing, Page, Picture, Section, versions
from vhbb_decorr.report.recommendation import Findings, Lead, base_name, in_order
from vhbb_decorr.report.sections import analysis_sections, scan_sections, score_sections
from vhbb_decorr.report.sections.analysis_sections import Fitted
from vhbb_decorr.report.tables import fit_tables, score_summary, summary
from vhbb_decorr.statistics.results import Result

_SHARED = ("efficiency_against_mass", "data_against_simulation", "sideband_flatness")
_HINTS = {"cuts": "regions", "classifier": "regions, flatness, training"}


def compose(run: Run, results: dict[str, Any], hidden: set[str], key: str) -> tuple[Page, bool]:
    """The page, and whether every figure could be made. The counts of the `hidden` datasets are blinded."""
    directory, counts = run.directory, read_record(run.directory.cutflow)
    naming = Naming.of(run.config, counts.get("yields", {}).keys() - {DATA})
    findings = overview.findings(directory, results, run.config.fit.baseline)
    opening = Opening.of(findings, all_warnings(results))
    lead = opening.lead
    figures = lead_figures(run, findings, lead, naming) if lead else LeadFigures()
    fits = {name: _fitted(run, name, entry) for name, entry in _each_figure_once(findings, lead)}

    sections = []
    for name in in_order({**findings.scored, **findings.fitted}, lead):
        blocks = []
        if name in fits:
            blocks = analysis_sections.blocks_of(fits[name], naming)
        if entry := findings.scored.get(name):
            # Its first picture has the same histograms, if that is not from events.
            is_shown = bool(lead and name == lead.name and not figures.plates and len(entry.protected) == 1)
            info = _info(directory.model(name)) if name in directory.names("models") else None
            blocks += score_sections.blocks_of(name, entry, info, name in fits, not is_shown)
        sections.append(Section(name, _HINTS[fits[name].entry.kind] if name in fits else "flatness", blocks))
    if findings.scan is not None:
        sections.insert(0 if lead and lead.choice else len(sections), _scan(run, findings, opening, fits))
    if lead:
        first = sections[0]
        sections[0] = Section(
            f"{first.title} (recommended)" if lead.is_recommended and not lead.choice else first.title,
            f"score, ROC curve, {'inputs, ' * (len(figures.plates) > 2)}" * bool(figures.plates) + first.hint,
            [*filter(None, [figures.fault]), *figures.plates, *first.blocks],
        )
    sections.append(
        Section("More results", "the other tables that compare analyses", _further_tables(findings, opening))
    )
    if counts:
        cutflow = summary.cutflow_table(counts["cutflow"], hidden)
        yields = summary.yield_table(counts["yields"], results["luminosity"])
        sections.append(Section("Selection", "cutflow, yields", [cutflow, yields]))
    sections.append(_settings(run, findings, list(fits.values())))
    title = f"vhbb-decorr: {directory.root.resolve().name}"
    return Page(title, opening, figures.picture, sections, key), figures.fault is None


def _each_figure_once(findings: Findings, lead: Lead | None) -> Iterator[tuple[str, Result]]:
    """The fits of one model share figures that do not depend on the background. The first keeps them."""
    seen = set()
    for name, entry in in_order(findings.fitted, lead).items():
        for key in _SHARED:
            if figure := getattr(entry, key):
                # The fits may name their regions differently.
                mark = digest(
                    base_name(name, entry), list(figure.values()) if isinstance(figure, dict) else figure
                )
                entry = entry.but(**{key: None}) if mark in seen else entry
                seen.add(mark)
        yield name, entry


def _info(folder: Path) -> dict[str, Any]:
    return read_document(folder / "model.json")["info"]


def _fitted(run: Run, name: str, entry: Result) -> Fitted:
    directory = run.directory
    has_model = entry.kind == "classifier" and name in directory.names("models")  # NAME@data has none
    return Fitted(
        name,
        entry,
        read_record(directory.fit(name) / "templates.json"),
        _info(directory.model(name)) if has_model else None,
        [Picture(directory.fit(name) / file, f"fits/{name}/{file}") for file in entry.figures],
    )


def _scan(run: Run, findings: Findings, opening: Opening, fits: Mapping[str, Fitted]) -> Section:
    root, like = run.directory.root, run.config.categories.like
    scan = scan_sections.Scan(
        findings.scan,
        lambda model: read_record(root / model / "templates.json"),
        lambda model: _info(root / model),
        Naming.of(run.config),
        like and like[1],
    )
    tables = [table for table in [summary.scan_table(findings)] if table != opening.table]
    blocks = [*tables, *scan_sections.blocks_of(scan, list(fits.values()))]
    return Section("Scan", "significance and flatness against λ", blocks)


def _further_tables(findings: Findings, opening: Opening) -> list[Block]:
    tables = [
        summary.comparison(findings, opening.lead),
        summary.inference(findings.fitted),
        *fit_tables.overview(findings.fitted),
        score_summary.comparison(findings.scored, opening.lead),
    ]
    return [table for table in tables if table and table.rows and table != opening.table]


def _settings(run: Run, findings: Findings, fits: Sequence[Fitted]) -> Section:
    settings = {"Config": run.config.model_dump(mode="json", exclude={"simulation", "cluster"})}
    settings["Datasets"] = {"fileset": run.record["fileset"], "datasets": run.record["datasets"]}
    for analysis in fits:
        used = read_record(run.directory.fit(analysis.name) / STAMP)["settings"]
        if analysis.info:
            used |= {key: analysis.info.get(key) for key in ("lam", "seed", "device", "settings", "options")}
            used["schedule"] = next((history["schedule"] for history in analysis.info["history"]), None)
        settings[f"Analysis {analysis.name}"] = used
    if findings.scan is not None:
        settings["Scan"] = {"settings beside the defaults": findings.scan["settings"].unique().tolist()}
    listings = [
        Listing(title, yaml.safe_dump(own, sort_keys=False, allow_unicode=True))
        for title, own in settings.items()
    ]
    written = f"Written on {datetime.now(UTC):%Y-%m-%d %H:%M} UTC."
    return Section("Settings and versions", "", [written, *listings, versions()])
