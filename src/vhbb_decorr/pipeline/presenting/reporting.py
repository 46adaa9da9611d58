"""The report, on a run directory."""

from typing import Any

from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.pipeline.directory import report_stamp
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.tables import table_results
from vhbb_decorr.report.figures.figure_files import drawn_files


def hidden_datasets(record: dict[str, Any], results: dict[str, Any]) -> set[str]:
    """The collision datasets, until every analysis is unblinded."""
    entries = table_results.fitted(results["analyses"]).values()
    if entries and all(entry["observed"] for entry in entries):
        return set()
    return set(record["collision_datasets"])


def write_report(run: Run, results: dict[str, Any]) -> None:
    """Bring report.html and its figures up to date. If they are, matplotlib is not even imported."""
    directory, key = run.directory, report_stamp.sources_key(run, results)
    if report_stamp.is_current(directory, key):
        return
    from vhbb_decorr.pipeline.presenting.report_content import compose
    from vhbb_decorr.report.page import write_page

    page, is_whole = compose(run, results, hidden_datasets(run.record, results), _key(run, results))
    write_page(page, directory.report, directory.figures)
    lead, picture = page.opening.lead, page.picture
    about = (lead.name, picture.caption) if lead and picture else (None, None)
    report_stamp.write_stamp(directory, key if is_whole else None, *about)


def retire_if_stale(run: Run, results: dict[str, Any]) -> None:
    """A report that shows other results than the directory holds now is moved aside, with its figures."""
    directory = run.directory
    if not directory.report.exists():
        return
    with directory.report.open("rb") as stream:
        if _key(run, results).encode() in stream.read(200):
            return
    for path in [*drawn_files(directory.figures), directory.report]:
        directory.retire(path)


def _key(run: Run, results: dict[str, Any]) -> str:
    return digest(run.selection_key, results, run.directory.names("scan"))
