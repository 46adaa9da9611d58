"""What a report shows before anything is unfolded. A notebook shows the same."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vhbb_decorr.assessment import study
from vhbb_decorr.report.headline import Headline, headline
from vhbb_decorr.report.recommendation import Findings, Lead, lead
from vhbb_decorr.report.tables import score_summary, summary
from vhbb_decorr.report.tables.glossary import Glossary
from vhbb_decorr.report.tables.table import Table


@dataclass(frozen=True, eq=False)
class Opening:
    lead: Lead | None
    headline: Headline
    warnings: Sequence[str]
    table: Table
    """It has no rows if there is nothing to compare."""

    @classmethod
    def of(cls, findings: Findings, warnings: Sequence[str]) -> "Opening":
        first = lead(findings)
        if first and first.choice:
            table = summary.scan_table(findings)
        elif findings.fitted and not (first and first.name not in findings.fitted):
            table = summary.comparison(findings, first)
        else:
            table = score_summary.comparison(findings.scored, first)
        every = [*warnings, *([] if findings.scan is None else study.failures(findings.scan))]
        every.sort(key=lambda text: not (first and text.startswith(f"{first.name}: ")))
        return cls(first, headline(findings, first), every, table)


def render(template: str, **values: Any) -> str:
    """One of this package's HTML templates. All text is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("vhbb_decorr.report", ""),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals["new_terms"] = Glossary().new_terms
    return environment.get_template(template).render(**values)


def address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
