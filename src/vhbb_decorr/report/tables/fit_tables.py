"""Tables of what a fit found, for the page and the terminal."""

from collections.abc import Mapping

from vhbb_decorr.report.tables.table import MISSING, Table, number
from vhbb_decorr.statistics.results import Estimate, Interval, Parameter, Result, Toys, Yields

_SOURCES = ("statistics", "mc_statistics", "systematics")


def overview(analyses: Mapping[str, Result]) -> list[Table]:
    """The tables that have a row for each analysis, as far as they have any."""
    tables = (_uncertainties(analyses), _goodness(analyses), _injection(analyses))
    return [table.without_empty_columns() for table in tables if table.rows]


def _uncertainties(analyses: Mapping[str, Result]) -> Table:
    rows = []
    for name, entry in analyses.items():
        for kind, fit in (("expected", entry), ("observed", entry.observed)):
            if fit and (found := fit.signal_strength_minos):
                sizes = [
                    number(getattr(fit.signal_strength_breakdown, source, None) or None, 3)
                    for source in _SOURCES
                ]
                rows.append([name, kind, _interval(found), *sizes])
    caption = "The uncertainty on the signal strength in the fullest model. Its sources add in quadrature."
    if any("*" in row[2] for row in rows):
        caption += " * marks an interval that ends on a bound."
    return Table(["analysis", "data", "MINOS", "statistics", "MC statistics", "systematics"], rows, caption)


def _interval(found: Interval) -> str:
    return " ".join(f"{getattr(found, side):+.3f}{'*' * (side in found.at_bound)}" for side in ("down", "up"))


def _goodness(analyses: Mapping[str, Result]) -> Table:
    rows = []
    for name, entry in analyses.items():
        for fit, what in ((entry.sidebands, "sidebands"), (entry.observed, "all data")):
            if fit and (found := fit.goodness_of_fit):
                ratio = f"{found.deviance:.1f} / {found.degrees_of_freedom}"
                rows.append([name, what, ratio, probability(found.p_value)])
    caption = "Goodness of fit against the saturated model."
    if any(row[1] == "sidebands" for row in rows):
        caption += " The sidebands, with any control regions, are fitted without signal."
    return Table(["analysis", "fit to", "χ² / dof", "p"], rows, caption)


def _injection(analyses: Mapping[str, Result]) -> Table:
    rows = []
    for name, entry in analyses.items():
        for found in entry.injection or ():
            toys = found.toys
            rows.append(
                [
                    name,
                    f"{found.injected:g}",
                    number(found.signal_strength, 2, found.signal_strength_uncertainty),
                    number(found.significance),
                    *([number(toys.median), number(toys.spread), _coverage(toys)] if toys else [MISSING] * 3),
                ]
            )
    header = ["analysis", "injected μ", "fitted μ", "σ", "toy median", "toy spread", "covered"]
    return Table(
        header, rows, "Signal injection. The MINOS interval should cover 68% of the toys, and more near 0."
    )


def _coverage(toys: Toys) -> str:
    share = toys.coverage
    return f"{100 * share:.0f} ± {(share * (1 - share) / toys.count) ** 0.5:.0%}"


def probability(value: float | None) -> str:
    return MISSING if value is None else f"{value:.2g}"


def postfit_yields(name: str, entry: Result) -> Table | None:
    """The yields after the fit to all bins, if they were asked for or the data are unblinded."""
    if not entry.postfit_yields:
        return None
    data = "collision" if entry.observed else "Asimov"
    return yields(entry.postfit_yields, f"Yields of {name} after the fit to the {data} data.")


def yields(regions: Mapping[str, Yields], caption: str) -> Table:
    """A column for each region."""

    def cell(item: Estimate) -> str:
        return number(item.value, 1, item.uncertainty) if item.value else MISSING

    found = list(regions.values())
    rows = [[name, *(cell(item.processes[name]) for item in found)] for name in found[0].processes]
    rows.append(["total", *(cell(item.total) for item in found)])
    rows.append(["data", *(number(item.data, 0) for item in found)])
    filled = [row for row in rows if set(row[1:]) != {MISSING}]
    return Table(["process", *regions], filled, caption, has_terms=False)


def parameters(pulls: Mapping[str, Parameter], caption: str) -> Table:
    """The parameters that are not those of a single bin."""
    rows = [
        [
            name,
            number(item.value, 3, item.uncertainty),
            _interval(item.minos) if item.minos else MISSING,
        ]
        for name, item in pulls.items()
        if not (name.endswith("]") or name.startswith(("staterror_", "mcstat_")))
    ]
    return Table(["parameter", "value", "MINOS"], rows, caption).without_empty_columns()


def template_noise(entry: Result) -> Table | None:
    rows = [
        [name, number(item.raw), number(item.fitted), str(len(item.smoothed)), str(len(item.pruned))]
        for name, item in (entry.template_noise or {}).items()
    ]
    caption = (
        "The error to which the simulation's noise alone would constrain each systematic, where 1 is no constraint, "
        "and the number of templates whose change of shape was smoothed or pruned."
    )
    return Table(["systematic", "raw", "as fitted", "smoothed", "pruned"], rows, caption) if rows else None
