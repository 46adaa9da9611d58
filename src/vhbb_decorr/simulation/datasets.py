"""From the user's request to datasets and their jobs, and from finished jobs to a fileset entry."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.simulation.job import MAX_EVENTS, Job
from vhbb_decorr.simulation.les_houches import LesHouchesFile
from vhbb_decorr.simulation.madgraph.chain import Cards
from vhbb_decorr.simulation.processes import FROM_LES_HOUCHES, PROCESSES, Process

DEFAULT_EVENTS = 10_000
_MAX_LOST = 0.05  # of Les Houches events that Pythia may fail on


@dataclass(frozen=True)
class Dataset:
    """What to generate under one name."""

    name: str
    process: Process
    events: int
    seed: int
    source: LesHouchesFile | None = None
    cards: Cards | None = None  # of the madgraph back end

    def jobs(self, size: int) -> list[Job]:
        return [
            Job(self.name, self.process, self.seed, index, first, min(size, self.events - first))
            for index, first in enumerate(range(0, self.events, size))
        ]


def plan(
    names: Sequence[str],
    events: int | None,
    seed: int,
    sources: Sequence[LesHouchesFile],
    settings: SimulationSettings,
) -> list[Dataset]:
    """The datasets that `names` (all, if there are none) and the Les Houches files stand for."""
    wanted = dict.fromkeys(dataset for name in names for dataset in datasets_named(name, PROCESSES))
    supplied: dict[str, Dataset] = {}
    for source in sources:
        name, process = FROM_LES_HOUCHES[source.boson]
        if name in supplied:
            raise ConfigError(f"{source.path}: is the second Les Houches file for {name}. Merge the two.")
        count = min(events or MAX_EVENTS, source.events)
        supplied[name] = Dataset(name, process, count, seed, source)
        if events and count < events:
            _warn(f"{source.path}: holds only {count} events, and each is used once.")
        if not math.isclose(source.energy, settings.energy, rel_tol=1e-3):
            _warn(
                f"{source.path}: is for {source.energy:g} GeV, but simulation.energy is {settings.energy:g}."
            )
    showered = [
        name for name in wanted or PROCESSES if PROCESSES[name].b_from_shower and name not in supplied
    ]
    if wanted and showered and (unasked := [name for name in supplied if name not in wanted]):
        raise ConfigError(
            f"{sources[0].path}: holds {unasked[0]} events, but the process asked for is {showered[0]}. "
            f"Ask for {unasked[0]}, or for both, or give another file."
        )
    if showered:
        _warn(
            f"{' and '.join(showered)}: without a Les Houches file the b quarks come from the shower of "
            "V + jet events, which only approximates their rate and mbb shape. Give --lhe for a "
            "matrix-element sample."
        )
    return [
        supplied.get(name) or Dataset(name, PROCESSES[name], events or DEFAULT_EVENTS, seed)
        for name in PROCESSES
        if not wanted or name in wanted or name in supplied
    ]


def datasets_named(name: str, processes: Mapping[str, Process]) -> list[str]:
    """Those that have this name, or belong to a process of this name."""
    found = [
        key for key, process in processes.items() if name.lower() in (key.lower(), process.label.lower())
    ]
    if not found:
        known = [*processes, *(process.label for process in processes.values())]
        raise ConfigError(f"simulate cannot make the process '{name}'. {suggest(name, known)}")
    return found


def metadata(dataset: Dataset, records: list[dict[str, Any]], settings: SimulationSettings) -> dict[str, Any]:
    """The fileset's metadata. `xsec` is the cross section, in pb, of the events that the files hold."""
    if dataset.source is None:
        trials = sum(record["trials"] for record in records)
        value = sum(record["xsec"] * record["trials"] for record in records) / trials
        error = math.hypot(*(record["xsec_error"] * record["trials"] for record in records)) / trials
        origin = "V + jet, b quarks from the shower" if dataset.process.b_from_shower else "leading order"
    else:
        _check_losses(dataset.source, dataset.events, sum(record["events"] for record in records))
        ratio = records[0]["branching_ratio"]
        value, error = dataset.source.cross_section * ratio, dataset.source.cross_section_error * ratio
        origin = f"events of {dataset.source.path.name}, times a branching ratio of {ratio:.4g}"
    if dataset.cards:
        versions = " and ".join(sorted({record["madgraph"] for record in records}))
        factor, generator = dataset.cards.k_factor, f"MadGraph {versions}, Pythia 8 and Delphes: {origin}"
        if (made := sum(record["events"] for record in records)) < (1 - _MAX_LOST) * dataset.events:
            _warn(
                f"{dataset.name}: MadGraph made only {made} of {dataset.events} events. The yields are right."
            )
    else:
        factor, generator = getattr(settings.k_factors, dataset.name), f"Pythia 8: {origin}"
    return {
        "process": dataset.process.label,
        "xsec": float(f"{value * factor:.6g}"),
        "xsec_error": float(f"{error * factor:.2g}"),
        "k_factor_included": factor,
        "generator": generator,
    }


def _check_losses(source: LesHouchesFile, read: int, showered: int) -> None:
    message = f"{source.path}: Pythia could not shower {read - showered} of {read} events."
    if read - showered > _MAX_LOST * read:
        raise InputError(f"{message} The rest would be a biased sample. Check the momenta and colours.")
    if showered < read:
        _warn(f"{message} They are left out of the sum of weights, and the others carry the cross section.")


def _warn(message: str) -> None:
    warnings.warn(message, AnalysisWarning, stacklevel=3)
