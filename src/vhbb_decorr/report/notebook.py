"""Results that are a plain dict to a program, and the opening of their report in a notebook."""

from collections.abc import Callable
from typing import Any

import ruamel.yaml
import yaml

from vhbb_decorr.report.first_screen import Opening, address, render

Drawing = Callable[[], tuple[bytes, str] | None]
"""Gives a PNG and its caption."""


class Results(dict[str, Any]):
    """`print` gives the whole dict. A copy or a pickle is a plain dict, and needs nothing of ours."""

    _opening: Opening | None = None
    _drawing: Drawing | None = None

    def opened_by(self, opening: Opening, drawing: Drawing | None) -> "Results":
        self._opening, self._drawing = opening, drawing
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __str__(self) -> str:
        return super().__repr__()

    def __repr__(self) -> str:
        if self._opening is None:
            return str(self)
        headline, count = self._opening.headline, len(self._opening.warnings)
        figures = "".join(f"{own.label}: {own.value}. " for own in headline.figures)
        return f"<{headline.answer}\n {figures}Warnings: {count}.\n A dict with the keys {', '.join(map(str, self))}>"

    def _repr_html_(self) -> str | None:
        if self._opening is None:
            return None
        drawn = self._drawing() if self._drawing else None
        picture = drawn and {"address": address(drawn[0]), "caption": drawn[1]}
        return render("card.html", opening=self._opening, picture=picture)


# YAML writers look a type up exactly. A class without a table of its own reads its parent's.
_WRITERS: tuple[Any, ...] = (
    *(yaml.representer.SafeRepresenter, yaml.representer.Representer, yaml.SafeDumper, yaml.Dumper),
    *(ruamel.yaml.SafeRepresenter, ruamel.yaml.Representer, ruamel.yaml.RoundTripRepresenter),
)
for _writer in _WRITERS:
    if "yaml_representers" in vars(_writer):
        _writer.add_representer(Results, _writer.yaml_representers[dict])
