"""A table's results in words and figures, for the page and the terminal alike."""

from collections.abc import Iterator, Mapping

from vhbb_decorr.report.recommendation import Lead, in_order
from vhbb_decorr.report.tables.table import MISSING, Table, bias, flatness, number
from vhbb_decorr.statistics.results import Result


def answer(name: str, entry: Result, is_fitted: bool = False) -> list[str]:
    """What one result comes to. A fit has its own verdict, on its own categories."""
    entry = Result.model_validate(entry)
    if entry.auc is None:
        return [f"{name}: scored {entry.rows:,} rows. Without a label there is nothing to judge them by."]
    area = number(entry.auc, 3, entry.auc_error)
    before = f" (as given, {number(entry.original.auc, 3)})" if entry.original else ""
    rows = "rows" if entry.kind == "applied" else "held-out rows"
    return [
        f"{name}: AUC {area}{before} on {entry.rows:,} {rows}. A cut that keeps "
        f"{entry.signal_efficiency:.0%} of the signal keeps {entry.background_efficiency:.1%} of the background.",
        *([entry.verdict.text] if entry.verdict and not is_fitted else []),
    ]


def _judged(analyses: Mapping[str, Result]) -> Iterator[tuple[str, Result]]:
    for name, entry in analyses.items():
        if entry.original:
            yield f"{entry.features[0]}, as given", entry.original
        if entry.auc is not None:
            yield name, entry


def comparison(analyses: Mapping[str, Result], lead: Lead | None = None) -> Table:
    """A row for each score and protected column, the `lead` first."""
    analyses = in_order({name: Result.model_validate(entry) for name, entry in analyses.items()}, lead)
    rows = [
        [
            name,
            column,
            number(entry.auc, 3, entry.auc_error),
            MISSING if place else entry.level or MISSING,
            number(None if place else entry.bound),
            flatness(value, entry.inverse_jsd_error[column]),
            flatness(entry.inverse_jsd_floor[column]),
            bias(entry.spurious_signal[column]),
            number(None if place else entry.asimov_significance),
        ]
        for name, entry in _judged(analyses)
        for place, (column, value) in enumerate(entry.inverse_jsd.items())
    ]
    header = ["score", "protected", "AUC", "mass shape", "bias bound", "1/JSD", "if independent"]
    header += ["spurious signal", "σ, stat. only"]
    caption = "1/JSD and the spurious signal are those of the background after the cut."
    if any(entry.asimov_significance is not None for _, entry in _judged(analyses)):
        caption += " The significance is that of this one cut, and takes the weights for expected yields."
    marked = lead.name if lead and lead.is_recommended else None
    return Table(header, rows, caption, marked).without_empty_columns()
