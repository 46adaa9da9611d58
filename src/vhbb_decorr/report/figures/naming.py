"""How an analysis's columns, groups and processes are written in figures."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import cycle
from typing import Any

from matplotlib.mathtext import MathTextParser

from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.naming_settings import ColumnSettings, Grouping, ProcessSettings
from vhbb_decorr.report.figures import style


@dataclass(frozen=True)
class Naming:
    columns: Mapping[str, ColumnSettings] = field(default_factory=dict)
    processes: Mapping[str, ProcessSettings] = field(default_factory=dict)
    grouping: Grouping = field(default_factory=Grouping)
    simulated: Sequence[str] = ()
    """All of the run's processes, so that each has one colour whichever of them a figure shows."""

    @classmethod
    def of(cls, config: Config, simulated: Iterable[str] = ()) -> "Naming":
        return cls(config.columns, config.processes, config.grouping, sorted(simulated))

    def unit(self, variable: str) -> str:
        return style.text(self.columns.get(variable, ColumnSettings()).unit or "")

    def column(self, variable: str) -> str:
        return _label(self.columns.get(variable, ColumnSettings()).label, variable)

    def axis(self, variable: str) -> str:
        label, unit = self.column(variable), self.unit(variable)
        return f"{label} [{unit}]" if unit else label

    def process(self, name: str) -> str:
        return _label(self.processes.get(name, ProcessSettings()).label, name)

    def colours(self, processes: Sequence[str], signal: str) -> dict[str, str]:
        names = dict.fromkeys([*self.simulated, *sorted(processes)])
        chosen = {name: own.colour for name, own in self.processes.items() if own.colour and name in names}
        known = {signal: style.RED} | chosen
        spare = cycle([colour for colour in style.SPARE if colour not in known.values()] or style.SPARE)
        return {name: known.get(name) or next(spare) for name in names}

    def within(self, title: str, group: Any) -> str:
        """A title with its group, if there are groups."""
        return title if group is None else f"{title}: {style.text(self.group(group))}"

    def group(self, value: Any) -> str:
        return self.grouping.name(value) if self.grouping.column else f"group {value}"

    def network(self, network: Mapping[str, Any]) -> str:
        group = "" if network["group"] is None else f"{self.group(network['group'])}, "
        return f"{group}fold {network['fold']}"


@cache
def _label(label: str | None, name: str) -> str:
    """A label may hold a formula. One that cannot be set is shown as it is written."""
    if label and "$" in label:
        try:
            MathTextParser("path").parse(label)
        except ValueError:
            return style.text(label)
        return label
    return style.text(label or name)
