"""`simulate` against the loop that one would write first: Pythia, with a detector in plain Python."""

import math
import random
import tempfile
from importlib.util import find_spec

from benchmarks.timing import Ratio, interleave
from vhbb_decorr.simulation.processes import NEUTRINOS, PROCESSES
from vhbb_decorr.simulation.production import simulate


def plain_python(events: int) -> list[tuple]:
    """ZH events with smeared, labelled jets, leptons and MET. It writes no file."""
    import pythia8mc

    pythia = pythia8mc.Pythia("", False)
    common = ("Print:quiet = on", "Beams:eCM = 13000", "PartonLevel:MPI = off", "PhaseSpace:pTHatMin = 100")
    for command in (*common, *PROCESSES["ZH"].commands):
        pythia.readString(command)
    pythia.init()
    finder = pythia8mc.SlowJet(-1, 0.4, 8.0, 4.9, 2, 2)
    rows = []
    while len(rows) < events:
        if not pythia.next():
            continue
        x, y, hadrons, leptons, jets = random.gauss(0, 10), random.gauss(0, 10), [], [], []
        for particle in pythia.event.particles():
            code = particle.idAbs()
            if code in NEUTRINOS and particle.isFinal():
                x, y = x + particle.px(), y + particle.py()
            elif code in (11, 13) and 0 < particle.status() < 81 and random.random() < 0.93:
                leptons.append(particle.pT())
            elif 5 in (code // 100, code // 1000) and particle.pT() > 5:
                hadrons.append(particle.p())
        finder.analyze(pythia.event)
        for jet in map(finder.p, range(finder.sizeJet())):
            error = random.gauss(0, math.sqrt(9 / jet.pT2() + 0.6 / jet.pT() + 0.04**2))
            x, y = x - error * jet.px(), y - error * jet.py()
            is_b = any(pythia8mc.REtaPhi(jet, hadron) < 0.4 for hadron in hadrons)
            jets.append(((1 + error) * jet.pT(), jet.eta(), jet.phi(), is_b))
        rows.append((jets, leptons, x, y))
    return rows


def measure(scale: float) -> list[Ratio]:
    if find_spec("pythia8mc") is None:
        return []
    events = max(20, round(5000 * scale))

    def ours() -> None:
        with tempfile.TemporaryDirectory() as folder:
            simulate(folder, processes="ZH", events=events)

    seconds = interleave({"ours": ours, "plain": lambda: plain_python(events)}, rounds=3 if scale >= 1 else 1)
    rates = {name: events / time for name, time in seconds.items()}
    return [
        Ratio(
            "simulate ZH on one core, Pythia's start and the file included",
            "Pythia with a detector in per-particle Python",
            rates["ours"] / rates["plain"],
            target=1.0,
            detail=f"{rates['ours']:.0f} against {rates['plain']:.0f} events/s",
        )
    ]
