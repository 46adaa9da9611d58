"""From the user's request to datasets with their cards, all checked before any job starts."""

import zlib
from collections.abc import Sequence
from pathlib import Path

from vhbb_decorr.config.simulation_settings import MadGraphProcess, SimulationSettings
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.simulation.datasets import DEFAULT_EVENTS, Dataset, datasets_named
from vhbb_decorr.simulation.job import require_generator
from vhbb_decorr.simulation.madgraph.chain import Cards, read_delphes_card
from vhbb_decorr.simulation.madgraph.process_card import read_process_card
from vhbb_decorr.simulation.madgraph.programs import find_programs
from vhbb_decorr.simulation.processes import PROCESSES, Process

CARDS = Path(__file__).with_name("cards")

K_FACTORS = {"ZH": 1.52, "WH": 1.24, "ZZ": 1.87, "WZ": 1.94, "ttbar": 1.65, "Zbb": 1.36, "Wbb": 1.29}
"""Published inclusive cross sections at 13 TeV over MadGraph's: see docs/paper_chain.md."""


def plan(names: Sequence[str], events: int | None, seed: int, settings: SimulationSettings) -> list[Dataset]:
    """The datasets that `names` stand for, or all if there are none."""
    chain = settings.madgraph
    given = {name: MadGraphProcess() for name in PROCESSES} | chain.processes
    processes = {name: _process(name, entry) for name, entry in given.items()}
    wanted = {dataset for name in names for dataset in datasets_named(name, processes)} or set(processes)
    programs = find_programs(chain)
    detector = read_delphes_card(chain.delphes_card or programs.atlas_card())
    if settings.pythia:
        _check_tune(settings)
    datasets = []
    for name, entry in given.items():
        if name in wanted:
            card = read_process_card(entry.card or CARDS / f"{name}.mg5")
            for model in card.models:
                programs.require_model(model)
            cards = Cards(card, detector, entry.k_factor or K_FACTORS.get(name, 1.0))
            datasets.append(Dataset(name, processes[name], events or DEFAULT_EVENTS, seed, cards=cards))
    return datasets


def _process(name: str, entry: MadGraphProcess) -> Process:
    where = f"simulation.madgraph.processes.{name}"
    run = 2 + zlib.crc32(name.encode()) % 2**30  # so that no two datasets share an event's identity or seed
    if name not in PROCESSES:
        if entry.card is None:
            raise ConfigError(f"{where}: needs a card, as it is none of {', '.join(PROCESSES)}.")
        return Process(0, entry.process or name, (), run=run)
    if entry.card and entry.k_factor is None:
        raise ConfigError(
            f"{where}: give a k_factor with the card. That of the built-in card is {K_FACTORS[name]}, and "
            "1 leaves the cross section at leading order."
        )
    return Process(PROCESSES[name].code, entry.process or PROCESSES[name].label, (), run=run)


def _check_tune(settings: SimulationSettings) -> None:
    """Inside Delphes, Pythia would move a value into its range without a word. So ask the Python package."""
    require_generator()
    from vhbb_decorr.simulation.generator import check_tune

    check_tune(settings)
