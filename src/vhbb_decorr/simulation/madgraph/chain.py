"""One job of the paper's chain, from its cards and seeds to the bytes of its file."""

import re
from dataclasses import dataclass
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.simulation.job import Job
from vhbb_decorr.simulation.les_houches import Extract, GeneratorOutput, read_output
from vhbb_decorr.simulation.madgraph.process_card import EVENTS, SCRIPT, ProcessCard, read_text
from vhbb_decorr.simulation.madgraph.programs import Programs, Workplace, find_programs, workplace
from vhbb_decorr.simulation.nanoaod import encode

_MOMENTUM = {"pt": "PT", "eta": "Eta", "phi": "Phi"}
_BRANCHES = {  # NanoAOD's names, and Delphes's
    "Jet": ("Jet", _MOMENTUM | {"mass": "Mass", "partonFlavour": "Flavor", "btag": "BTag"}),
    "Electron": ("Electron", _MOMENTUM | {"charge": "Charge"}),
    "Muon": ("Muon", _MOMENTUM | {"charge": "Charge"}),
    "MET": ("MissingET", {"pt": "MET", "phi": "Phi"}),
}
_SOURCE = re.compile(r'(?m)^[ \t]*source[ \t]+"?([^"\s]+)"?.*$')
_WRITTEN = re.compile(r"(?m)^[ \t]*add[ \t]+Branch[ \t]+\S+[ \t]+(\w+).*$")
_SEEDS = 900_000_000  # both MadGraph and Pythia take none above this
_SEED_STEP = 1000  # MadGraph counts its seed up as it works, so neighbouring seeds would repeat each other
_MAX_LOST = 0.05


@dataclass(frozen=True)
class Cards:
    """What decides a dataset's events, and the factor on their cross section."""

    process: ProcessCard
    detector: str
    k_factor: float


def read_delphes_card(path: Path) -> str:
    """The card with the files that it includes, and without the branches that are not kept."""
    text = _with_sources(path, path.parent, ())
    kept = {name for name, _ in _BRANCHES.values()}
    if missing := sorted(kept - set(_WRITTEN.findall(text))):
        raise ConfigError(
            f"{path}: writes no branch {' or '.join(missing)}. Add it to the card's TreeWriter."
        )
    return _WRITTEN.sub(lambda line: line[0] if line[1] in kept else "", text)


def _with_sources(path: Path, folder: Path, parents: tuple[Path, ...]) -> str:
    if path in parents:
        raise ConfigError(f"{path}: includes itself.")
    return _SOURCE.sub(
        lambda line: _with_sources(folder / line[1], folder, (*parents, path)), read_text(path)
    )


def seed_of(job: Job) -> int:
    """The seed of all three programs, whose generators are started from it in different ways."""
    start = int(np.random.SeedSequence([job.seed, job.process.run]).generate_state(1, np.uint64)[0])
    return 1 + (start + _SEED_STEP * job.index) % _SEEDS


def run_chain(job: Job, cards: Cards, settings: SimulationSettings) -> bytes:
    """Run the three programs, and return the job's ROOT file."""
    programs = find_programs(settings.madgraph)
    with workplace() as place:
        hard = _generate(place, programs, cards.process, job, settings.energy)
        positions, collections = _measure(place, programs, cards.detector, hard, job, settings)
    version = re.search(r"<MGVersion>[\s#]*(\S+)", hard.header)
    record = {
        "requested": job.events,
        "trials": len(hard.weights),
        "events": len(positions),
        "xsec": hard.cross_section,
        "xsec_error": hard.cross_section_error,
        "madgraph": version[1] if version else "",
    }
    collections["LHEPart"] = hard.outgoing[positions]
    weights = hard.weights[positions] / hard.weights.mean()
    return encode(job.process.run, job.event_numbers(positions), job.index + 1, weights, collections, record)


def _generate(
    place: Workplace, programs: Programs, card: ProcessCard, job: Job, energy: float
) -> GeneratorOutput:
    for model in card.models:
        programs.require_model(model)
    inputs = card.inputs(place.folder, job.events, seed_of(job), energy)
    _, log = place.run(inputs, programs.madgraph, SCRIPT)  # its exit code is 0 whatever happens
    if not (place.folder / EVENTS).exists():
        raise ConfigError(
            f"{card.source}: MadGraph made no events. Check the card, and that gfortran and make are "
            f"installed. Its output ends:\n{log}"
        )
    hard = read_output(place.folder / EVENTS)
    card.check_applied(hard.header)
    return hard


def _measure(
    place: Workplace,
    programs: Programs,
    card: str,
    hard: GeneratorOutput,
    job: Job,
    settings: SimulationSettings,
) -> tuple[np.ndarray, dict[str, ak.Array]]:
    """The positions of the events that Pythia could shower, and what the detector saw of them."""
    seed, events = seed_of(job), min(job.events, len(hard.weights))
    commands = {
        **settings.tuning(),
        "Main:numberOfEvents": events,
        "Main:timesAllowErrors": events,
        "Print:quiet": "on",
        "Beams:frameType": 4,
        "Beams:LHEF": "events.lhe",
        "Random:setSeed": "on",
        "Random:seed": seed,
        "PartonLevel:MPI": settings.madgraph.multiple_interactions,
    }
    inputs = {
        "events.lhe": hard.numbered,
        "pythia.cmnd": "".join(f"{key} = {value}\n" for key, value in commands.items()),
        "delphes.tcl": f"{card}\nset RandomSeed {seed}\n",
    }
    ended_well, log = place.run(inputs, programs.delphes, "delphes.tcl", "pythia.cmnd", "delphes.root")
    if not ended_well:
        raise ConfigError(f"{job.path}: Delphes failed. Check its card. Its output ends:\n{log}")
    with uproot.open(place.folder / "delphes.root") as file:
        tree = file["Delphes"]
        if tree.num_entries < (1 - _MAX_LOST) * events:
            raise ConfigError(
                f"{job.path}: Pythia showered only {tree.num_entries} of {events} events, which would be a "
                f"biased sample. Check the process card. Its output ends:\n{log}"
            )
        positions = Extract.positions(ak.to_numpy(tree["Event.Weight"].array()[:, 0]))
        collections = {
            name: ak.zip({field: tree[f"{branch}.{leaf}"].array() for field, leaf in leaves.items()})
            for name, (branch, leaves) in _BRANCHES.items()
        }
    wanted = positions < job.events  # beyond them lie the next job's event numbers
    return positions[wanted], {name: values[wanted] for name, values in _as_nanoaod(collections).items()}


def _as_nanoaod(collections: dict[str, ak.Array]) -> dict[str, ak.Array]:
    flavour = collections["Jet"].partonFlavour
    heavy = ak.values_astype(ak.where((flavour == 4) | (flavour == 5), flavour, 0), np.uint8)
    return {
        "Jet": ak.with_field(collections["Jet"], heavy, "hadronFlavour"),
        "MET": collections["MET"][:, 0],
        **{
            name: ak.with_field(collections[name], ak.zeros_like(collections[name].pt), "mass")
            for name in ("Electron", "Muon")
        },
    }
