"""Tables of what a fit found, for the page and the terminal."""

from collections.abc import Mapping
from typing import Any

from vhbb_decorr.report.tables.table import MISSING, Table, number

Entry = Mapping[str, Any]
_SOURCES = ("statistics", "mc_statistics", "systematics")


def overview(analyses: Mapping[str, Entry]) -> list[Table]:
    """The tables that have a row for each analysis, as far as they have any."""
    tables = (_uncertainties(analyses), _goodness(analyses), _injection(analyses))
    return [table.without_empty_columns() for table in tables if table.rows]


def _uncertainties(analyses: Mapping[str, Entry]) -> Table:
    rows = []
    for name, entry in analyses.items():
        for kind, own in (("expected", entry), ("observed", entry.get("observed") or {})):
            if found := own.get("signal_strength_minos"):
                parts = own["signal_strength_breakdown"] or {}
                sizes = [number(parts.get(source) or None, 3) for source in _SOURCES]
                rows.append([name, kind, _interval(found), *sizes])
    caption = "The uncertainty on the signal strength in the fullest model. Its sources add in quadrature."
    if any("*" in row[2] for row in rows):
        caption += " * marks an interval that ends on a bound."
    return Table(["analysis", "data", "MINOS", "statistics", "MC statistics", "systematics"], rows, caption)


def _interval(found: Entry) -> str:
    return " ".join(f"{found[side]:+.3f}{'*' * (side in found['at_bound'])}" for side in ("down", "up"))


def _goodness(analyses: Mapping[str, Entry]) -> Table:
    rows = []
    for name, entry in analyses.items():
        for key, what in (("sidebands", "sidebands"), ("observed", "all data")):
            if found := (entry.get(key) or {}).get("goodness_of_fit"):
                ratio = f"{found['deviance']:.1f} / {found['degrees_of_freedom']}"
                rows.append([name, what, ratio, probability(found["p_value"])])
    caption = "Goodness of fit against the saturated model."
    if any(row[1] == "sidebands" for row in rows):
        caption += " The sidebands, with any control regions, are fitted without signal."
    return Table(["analysis", "fit to", "χ² / dof", "p"], rows, caption)


def _injection(analyses: Mapping[str, Entry]) -> Table:
    rows = []
    for name, entry in analyses.items():
        for found in entry.get("injection") or ():
            toys = found["toys"] or {}
            rows.append(
                [
                    name,
                    f"{found['injected']:g}",
                    number(found["signal_strength"], 2, found["signal_strength_uncertainty"]),
                    number(found["significance"]),
                    number(toys.get("median")),
                    number(toys.get("spread")),
                    _coverage(toys) if toys else MISSING,
                ]
            )
    header = ["analysis", "injected μ", "fitted μ", "σ", "toy median", "toy spread", "covered"]
    return Table(
        header, rows, "Signal injection. The MINOS interval should cover 68% of the toys, and more near 0."
    )


def _coverage(toys: Entry) -> str:
    share = toys["coverage"]
    return f"{100 * share:.0f} ± {(share * (1 - share) / toys['count']) ** 0.5:.0%}"


def probability(value: float | None) -> str:
    return MISSING if value is None else f"{value:.2g}"


def postfit_yields(name: str, entry: Entry) -> Table | None:
    """The yields after the fit to all bins, if they were asked for or the data are unblinded."""
    if not entry.get("postfit_yields"):
        return None
    data = "collision" if entry["observed"] else "Asimov"
    return yields(entry["postfit_yields"], f"Yields of {name} after the fit to the {data} data.")


def yields(regions: Mapping[str, Entry], caption: str) -> Table:
    """A column for each region."""

    def cell(own: Entry) -> str:
        return number(own["value"], 1, own["uncertainty"]) if own["value"] else MISSING

    found = list(regions.values())
    rows = [[name, *(cell(own["processes"][name]) for own in found)] for name in found[0]["processes"]]
    rows.append(["total", *(cell(own["total"]) for own in found)])
    rows.append(["data", *(number(own["data"], 0) for own in found)])
    filled = [row for row in rows if set(row[1:]) != {MISSING}]
    return Table(["process", *regions], filled, caption, has_terms=False)


def parameters(pulls: Mapping[str, Entry], caption: str) -> Table:
    """The parameters that are not those of a single bin."""
    rows = [
        [
            name,
            number(own["value"], 3, own["uncertainty"]),
            _interval(own["minos"]) if "minos" in own else MISSING,
        ]
        for name, own in pulls.items()
        if not (name.endswith("]") or name.startswith(("staterror_", "mcstat_")))
    ]
    return Table(["parameter", "value", "MINOS"], rows, caption).without_empty_columns()


def template_noise(entry: Entry) -> Table | None:
    rows = [
        [name, number(own["raw"]), number(own["fitted"]), str(len(own["smoothed"])), str(len(own["pruned"]))]
        for name, own in (entry.get("template_noise") or {}).items()
    ]
    caption = (
        "The error to which the simulation's noise alone would constrain each systematic, where 1 is no constraint, "
        "and the number of templates whose change of shape was smoothed or pruned."
    )
    return Table(["systematic", "raw", "as fitted", "smoothed", "pruned"], rows, caption) if rows else None
