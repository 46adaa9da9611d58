"""Whether a Les Houches file holds V + bb events that a plain shower turns into a right sample."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError

_BOTTOM, _GLUON = 5, 21
# MadGraph's run card: ickkw is 1 for MLM, 3 for FxFx and 4 for UNLOPS; the two cuts ask for CKKW-L.
_MERGING = re.compile(r"([-+.\ded]+)\s*=\s*(ickkw|ktdurham|ptlund)\b", re.IGNORECASE)
_CLUSTERED = re.compile(r"<clustering\b|<scales\b.*pt_clust")


class HardProcess:
    """What the events of a file hold, gathered one event at a time."""

    def __init__(self) -> None:
        self._events = self._with_bottom = 0
        self._fewest_partons: dict[int, int] = {}

    def add(self, process: int, particles: Sequence[Sequence[float]]) -> None:
        outgoing = [abs(particle[0]) for particle in particles if particle[1] == 1]
        partons = sum(code <= _BOTTOM or code == _GLUON for code in outgoing)
        self._events += 1
        self._with_bottom += _BOTTOM in outgoing
        self._fewest_partons[process] = min(partons, self._fewest_partons.get(process, partons))

    def check(self, path: Path, lines: Iterable[str]) -> None:
        faults = []
        if not self._with_bottom:
            faults.append(f"none of its {self._events} events has an outgoing b quark")
        if sign := _sign_of_merging(lines):
            faults.append(
                f"it was made for jet merging ({sign}), which simulate does not do, so its cross section and "
                "its jets would be counted more than once"
            )
        if faults:
            raise InputError(
                f"{path}: {'; and '.join(faults)}. Generate V + bb at one multiplicity and without merging, "
                "as in 'p p > z b b~', or leave out --lhe to take b quarks from the shower."
            )
        if self._with_bottom < self._events:
            _warn(
                f"{path}: only {self._with_bottom} of its {self._events} events have an outgoing b quark. All "
                "become the V + bb dataset, with the whole file's cross section and the K-factor for V + bb."
            )
        if len(counts := sorted(set(self._fewest_partons.values()))) > 1:
            _warn(
                f"{path}: adds up processes with {', '.join(map(str, counts))} outgoing partons. If it was "
                "made for jet merging, which simulate does not do, the yield is too high."
            )


def _sign_of_merging(lines: Iterable[str]) -> str | None:
    """From the header and the first event."""
    for line in lines:
        if (setting := _MERGING.match(line)) and re.match(r"\+?[0.]*[1-9]", setting[1]):
            return f"{setting[2]} = {setting[1]}"
        if _CLUSTERED.match(line):
            return "its events carry clustering scales"
        if line.startswith("</event"):
            break
    return None


def _warn(message: str) -> None:
    warnings.warn(message, AnalysisWarning, stacklevel=4)
