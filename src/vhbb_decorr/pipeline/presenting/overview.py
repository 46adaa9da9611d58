"""A run directory's results as the terminal, a notebook and the top of the report put them."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from html import escape
from typing import Any

from vhbb_decorr.foundation.errors import VhbbError
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.directory.report_stamp import stored_picture
from vhbb_decorr.pipeline.directory.results import all_warnings
from vhbb_decorr.pipeline.directory.rundir import STAMP, RunDirectory, read_record
from vhbb_decorr.pipeline.run import stage_config
from vhbb_decorr.pipeline.scan import points
from vhbb_decorr.pipeline.tables import table_results
from vhbb_decorr.report.first_screen import Opening
from vhbb_decorr.report.notebook import Results
from vhbb_decorr.report.recommendation import Findings
from vhbb_decorr.statistics.results import Result


def findings(directory: RunDirectory, results: Mapping[str, Any], baseline: str | None = None) -> Findings:
    """Gains are against `baseline`, by default that of the stored config."""
    analyses = results["analyses"]
    fitted, plain = _records(table_results.fitted(analyses)), set()
    if baseline is None and fitted and directory.record.exists():  # results.json may have been copied alone
        with suppress(VhbbError):
            baseline = stage_config(directory, None).fit.baseline
    for name in directory.names("models"):
        with suppress(VhbbError):  # a damaged model is reported where it is used
            plain |= set() if Model.load(directory.model(name)).is_decorrelated else {name}
    plain |= {name for name, entry in analyses.items() if entry.get("method") == "plain"}
    scored = _records(dict(reversed(table_results.unfitted(analyses).items())))
    return Findings(
        fitted, scored, points.read_table(directory), baseline, plain, _settings(directory, fitted)
    )


def _records(entries: Mapping[str, Any]) -> dict[str, Result]:
    return {name: Result.model_validate(entry) for name, entry in entries.items()}


def _settings(directory: RunDirectory, fitted: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: read_record(directory.fit(name) / STAMP).get("settings", {}).get("fit", {}) for name in fitted
    }


def displayed(directory: RunDirectory, results: dict[str, Any], baseline: str | None = None) -> Results:
    """The content of results.json. It keeps the picture that the report has now, if there is a report."""
    opening = Opening.of(findings(directory, results, baseline), all_warnings(results))
    picture = stored_picture(directory, opening.lead.name) if opening.lead else None
    return Results(results).opened_by(opening, lambda: picture)


def displayed_score(
    name: str, entry: dict[str, Any], model: Model, directory: RunDirectory | None = None
) -> Results:
    """One result of `decorrelate`, by itself."""
    if isinstance(entry, Results):
        return entry
    fitted, scored = (
        _records(table_results.fitted({name: entry})),
        _records(table_results.unfitted({name: entry})),
    )
    plain = [] if model.is_decorrelated else [name]
    settings = _settings(directory, fitted) if directory else {}
    opening = Opening.of(Findings(fitted, scored, plain=plain, settings=settings), list(entry["warnings"]))
    picture = stored_picture(directory, name) if directory else None
    drawing = (lambda: picture) if picture else partial(_drawn, name, scored[name], bool(plain))
    return Results(entry).opened_by(opening, drawing)


def _drawn(name: str, entry: Result, plain: bool) -> tuple[bytes, str] | None:
    from vhbb_decorr.report.figures.before_after import of_table
    from vhbb_decorr.report.figures.drawing import as_png

    plate = of_table(name, entry, plain)
    return (as_png(plate), plate.caption) if plate else None


def directory_html(directory: RunDirectory) -> str:
    """What a notebook shows of a run directory."""
    named = f"<p>The run directory <code>{escape(str(directory.root))}</code>"
    if not directory.results.exists():
        return f"{named} holds no results yet.</p>"
    return f"{named}:</p>{displayed(directory, read_record(directory.results))._repr_html_()}"
