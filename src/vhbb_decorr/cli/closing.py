"""The tables that close a command."""

import shlex
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from vhbb_decorr.cli.terminal import say, show
from vhbb_decorr.pipeline.directory.rundir import RunDirectory, read_record
from vhbb_decorr.pipeline.presenting import overview
from vhbb_decorr.pipeline.presenting.reporting import hidden_datasets
from vhbb_decorr.pipeline.tables.table_results import fitted, unfitted
from vhbb_decorr.report.headline import headline
from vhbb_decorr.report.recommendation import lead
from vhbb_decorr.report.tables import fit_tables, score_summary, summary
from vhbb_decorr.statistics.results import Result

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd


def show_selection(directory: "Path", counts: dict[str, Any]) -> None:
    layout = RunDirectory(directory)
    results = read_record(layout.results)
    show(summary.cutflow_table(counts["cutflow"], hidden_datasets(read_record(layout.record), results)))
    show(summary.yield_table(counts["yields"], results["luminosity"]))


def show_results(directory: "Path", scan: "pd.DataFrame | None" = None) -> None:
    layout = RunDirectory(directory)
    # What decorrelate found before any fit is printed by that command.
    findings = replace(overview.findings(layout, read_record(layout.results)), scored={})
    analyses, first = findings.fitted, lead(findings)
    show(summary.comparison(findings, first))
    show(summary.inference(analyses))
    for table in fit_tables.overview(analyses):
        show(table)
    for name, entry in analyses.items():
        show(fit_tables.postfit_yields(name, entry))
    if scan is not None:
        show(summary.scan_table(findings))
    say("", *headline(findings, first).lines())
    if layout.report.exists():
        say(f"Report: {layout.report}")
    else:
        say(
            f"Results: {layout.results}",
            f"For a report of them: vhbb-decorr report {shlex.quote(str(directory))}",
        )


def show_score(directory: "Path", name: str, entry: dict[str, Any]) -> None:
    """One result of `decorrelate`, and its fits if it has any."""
    layout, is_fitted = RunDirectory(directory), bool(fitted({name: entry}))
    result = Result.model_validate(unfitted({name: entry})[name])
    if not is_fitted:
        show(score_summary.comparison({name: result}))
    say("", *score_summary.answer(name, result, is_fitted), f"Scores: {layout.scores(name)}")
    if is_fitted:
        show_results(directory)
    else:
        say(f"Report: {layout.report}")
