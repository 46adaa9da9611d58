"""The report, on a run directory."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import yaml

from vhbb_decorr.assessment import study
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.pipeline import points, table_results
from vhbb_decorr.pipeline.results import all_warnings
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.rundir import STAMP, read_record


def hidden_datasets(record: dict[str, Any], results: dict[str, Any]) -> set[str]:
    """The collision datasets, until every analysis is unblinded."""
    entries = table_results.fitted(results["analyses"]).values()
    if entries and all(entry["observed"] for entry in entries):
        return set()
    return set(record["collision_datasets"])


def write_report(run: Run, results: dict[str, Any]) -> None:
    from vhbb_decorr.report import (
        analysis_sections,
        fit_tables,
        page,
        scan_sections,
        score_sections,
        score_summary,
        summary,
    )
    from vhbb_decorr.report.naming import Naming

    directory, table = run.directory, points.read_table(run)
    entries = table_results.fitted(results["analyses"])
    scored = dict(reversed(table_results.unfitted(results["analyses"]).items()))  # the newest first
    naming, baseline, like = Naming.of(run.config), run.config.fit.baseline, run.config.categories.like

    def info(folder: Path) -> dict[str, Any]:
        return read_document(folder / "model.json")["info"]

    models = directory.names("models")  # NAME@data has none of its own
    analyses = [
        analysis_sections.Fitted(
            name,
            entry,
            read_record(directory.fit(name) / "templates.json"),
            info(directory.model(name)) if entry["kind"] == "classifier" and name in models else None,
            [page.Picture(directory.fit(name) / file, f"fits/{name}/{file}") for file in entry["figures"]],
        )
        for name, entry in entries.items()
    ]
    tables = [summary.comparison(entries, baseline), summary.inference(entries)] if entries else []
    tables += fit_tables.overview(entries)
    sections = [page.Section("Significances", [block for block in tables if block])] * bool(
        entries or not scored
    )
    if (judged := score_summary.comparison(scored)).rows:
        sections.append(page.Section("Scores", [judged]))
    warnings = all_warnings(results)
    if table is not None:
        scan = scan_sections.Scan(
            table,
            lambda model: read_record(directory.root / model / "templates.json"),
            lambda model: info(directory.root / model),
            naming,
            baseline,
            like and like[1],
        )
        sections.append(scan_sections.section(scan, analyses))
        warnings += study.failures(table)
    sections += [
        analysis_sections.section(own, naming) for own in sorted(analyses, key=lambda own: not own.info)
    ]

    for name, entry in scored.items():
        stored = info(directory.model(name)) if name in models else None
        sections.append(score_sections.section(name, entry, stored, name in entries))

    if counts := read_record(directory.cutflow):
        cutflow = summary.cutflow_table(counts["cutflow"], hidden_datasets(run.record, results))
        yields = summary.yield_table(counts["yields"], results["luminosity"])
        sections.append(page.Section("Selection", [cutflow, yields]))

    settings = {"Config": run.config.model_dump(mode="json", exclude={"simulation", "cluster"})}
    settings["Datasets"] = {"fileset": run.record["fileset"], "datasets": run.record["datasets"]}
    for analysis in analyses:
        used = read_record(directory.fit(analysis.name) / STAMP)["settings"]
        if analysis.info:
            used |= {key: analysis.info.get(key) for key in ("lam", "device", "settings", "options")}
            used["schedule"] = next((history["schedule"] for history in analysis.info["history"]), None)
        settings[f"Analysis {analysis.name}"] = used
    if table is not None:
        settings["Scan"] = {"settings beside the defaults": table["settings"].unique().tolist()}
    listings = [
        page.Listing(title, yaml.safe_dump(own, sort_keys=False, allow_unicode=True))
        for title, own in settings.items()
    ]
    written = f"Written on {datetime.now(UTC):%Y-%m-%d %H:%M} UTC."
    sections.append(page.Section("Settings and versions", [written, *listings, page.versions()]))

    title = f"vhbb-decorr: {directory.root.resolve().name}"
    answer = summary.answer(entries, table, baseline) if entries or table is not None or not scored else []
    answer += [
        sentence
        for name, entry in scored.items()
        for sentence in score_summary.answer(name, entry, name in entries)
    ]
    content = page.Page(title, answer, warnings, sections, _key(run, results))
    page.write_page(content, directory.report, directory.figures)


def retire_if_stale(run: Run, results: dict[str, Any]) -> None:
    """A report that shows other results than the directory holds now is moved aside, with its figures."""
    directory = run.directory
    if not directory.report.exists():
        return
    with directory.report.open("rb") as stream:
        if _key(run, results).encode() in stream.read(200):
            return
    from vhbb_decorr.report.plates import drawn_files

    for path in [*drawn_files(directory.figures), directory.report]:
        directory.retire(path)


def _key(run: Run, results: dict[str, Any]) -> str:
    return digest(run.selection_key, results, run.directory.names("scan"))
