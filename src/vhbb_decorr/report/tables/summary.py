"""The tables that compare analyses, and those of the selection."""

from collections.abc import Mapping

from vhbb_decorr.assessment import study
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.report.recommendation import Analyses, Findings, Lead, fullest, in_order
from vhbb_decorr.report.tables.table import MISSING, Table, flatness, gain, number
from vhbb_decorr.statistics.results import Observed, Result

_NOT_QUOTED = "not quoted"


def tight_flatness(entry: Result) -> float | None:
    """The lowest 1/JSD of the tight regions; for cuts, of all regions."""
    values = [entry.inverse_jsd[name] for name in entry.tight_regions or entry.inverse_jsd]
    return min((value for value in values if value is not None), default=None)


def _reference(findings: Findings) -> tuple[float | None, str]:
    """The baseline's significance, and a sentence that names it."""
    if (name := findings.baseline) is None:
        return None, ""
    return findings.fitted[name].asimov_significance, f"Gains are against {name}. "


def comparison(findings: Findings, lead: Lead | None) -> Table:
    """A row for each analysis, the `lead` first."""
    reference, against = _reference(findings)
    header = ["analysis", "σ, stat. only", "gain", "with MC stat.", "with syst.", "mass shape", "bias bound"]
    header += ["1/JSD", "error on μ", "regions", "trust"]
    rows = [
        [
            name,
            number(entry.asimov_significance, 2, entry.asimov_significance_error),
            gain(entry.asimov_significance, reference) if entry.background == SIMULATION else MISSING,
            number(entry.asimov_significance_mcstat),
            number(entry.asimov_significance_systematics),
            entry.level or MISSING,
            number(entry.bound),
            flatness(tight_flatness(entry)),
            number(entry.uncertainty(fullest(entry))),
            str(len(entry.region_significance)),
            _NOT_QUOTED if entry.objections else MISSING,
        ]
        for name, entry in in_order(findings.fitted, lead).items()
    ]
    caption = (
        f"Expected significances; ± is the error from the simulation's size. {against}"
        "1/JSD is the lowest among each group's highest-score regions; for cuts, among all regions."
    )
    marked = lead.name if lead and lead.is_recommended else None
    return Table(header, rows, caption, marked).without_empty_columns()


def inference(analyses: Analyses) -> Table | None:
    """Observed results and limits, where there are any."""
    rows = []
    for name, entry in analyses.items():
        if entry.observed or entry.limit:
            seen = entry.observed or Observed(
                significance=None, signal_strength=None, signal_strength_uncertainty=None
            )
            band = entry.limit and entry.limit.expected
            rows.append(
                [
                    name,
                    _NOT_QUOTED if entry.observed and entry.objections else number(seen.significance),
                    number(seen.signal_strength, 2, seen.signal_strength_uncertainty),
                    f"{number(band[2])} ({number(band[1])} to {number(band[3])})" if band else MISSING,
                    number(entry.limit.observed if entry.limit else None),
                    "toys"
                    if any(part and part.method == "toys" for part in (seen, entry.limit))
                    else MISSING,
                ]
            )
    header = ["analysis", "observed σ", "signal strength", "expected limit (±1σ)", "observed limit", "from"]
    caption = (
        "Limits are 95% CLs upper limits on the signal strength."
        if any(r[3] != MISSING for r in rows)
        else ""
    )
    return Table(header, rows, caption).without_empty_columns() if rows else None


def scan_table(findings: Findings) -> Table:
    """A row for each method and λ of a scan."""
    reference, against = _reference(findings)
    rows = [
        [
            point["series"],
            f"{point['lam']:g}",
            number(point["median"]),
            number(point["spread"]),
            gain(point["median"], reference),
            flatness(point["inverse_jsd"]),
            *(str(point[key] or MISSING) for key in ("seeds", "warned", "failed")),
        ]
        for point in study.over_seeds(findings.scan).to_dict("records")
    ]
    header = ["method", "λ", "σ, stat. only", "spread", "gain", "1/JSD", "seeds", "warned", "failed"]
    caption = (
        f"Medians over seeds; the spread is their standard deviation. {against}"
        "1/JSD is the lower of the tight regions."
    )
    return Table(header, rows, caption).without_empty_columns()


def cutflow_table(cutflow: Mapping[str, Mapping[str, int]], blinded: set[str]) -> Table:
    """The last count of a `blinded` dataset, less the sidebands in the plots, would give the window away.

    So would a count that is hardly larger.
    """
    cuts = list(next(iter(cutflow.values())))
    # A trigger stream that another holds wholly ends at 0, and what it had before is the other's count.
    last = [cut for cut in cuts if cut != "distinct"][-1]
    rows = [[cut, *(f"{counts[cut]:,}" for counts in cutflow.values())] for cut in cuts]
    for place, (name, counts) in enumerate(cutflow.items(), 1):
        for row, cut in zip(rows, cuts, strict=True):
            if name in blinded and counts[cut] - counts[last] <= 3 * counts[last] ** 0.5:
                row[place] = "blinded"
    return Table(["cut", *cutflow], rows, "Unweighted events left after each cut.", has_terms=False)


def yield_table(yields: Mapping[str, Mapping[str, float]], luminosity: float | None) -> Table:
    groups = list(next(iter(yields.values())))
    rows = [
        [name, *(number(own[group], 1) for group in groups)] for name, own in yields.items() if name != DATA
    ]
    basis = f"at {luminosity:g} fb⁻¹" if luminosity else "as the weights in the files give them"
    return Table(["process", *groups], rows, f"Expected events {basis}.", has_terms=False)
