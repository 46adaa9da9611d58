import math

import awkward as ak
import pytest
import pythia8mc

from vhbb_decorr.simulation.detector import truth_of


def slow_truth(event, jets):
    """The same objects by Pythia's own particle methods, one particle at a time."""
    particles = event.particles()

    def heaviest(particle):
        return abs(particle.particleDataEntry().heaviestQuark(particle.id())) if particle.isHadron() else 0

    def from_hadron(particle):
        return particle.mother1() > 2 and (
            particles[particle.mother1()].isHadron() or from_hadron(particles[particle.mother1()])
        )

    flavours = [0] * len(jets)
    for p in particles[3:]:
        quark = heaviest(p)
        if quark in (4, 5) and p.pT() > 5 and all(heaviest(particles[i]) != quark for i in p.daughterList()):
            distances = [
                math.hypot(p.eta() - jet["eta"], math.remainder(p.phi() - jet["phi"], math.tau))
                for jet in jets
            ]
            if min(distances, default=9) < 0.4:
                nearest = distances.index(min(distances))
                flavours[nearest] = max(flavours[nearest], quark)
    final = [p for p in particles if p.isFinal()]
    leptons = [p.id() for p in final if p.idAbs() in (11, 13) and p.pT() > 3 and not from_hadron(p)]
    unseen = [p for p in final if not p.isVisible()]
    return flavours, leptons, math.hypot(sum(p.px() for p in unseen), sum(p.py() for p in unseen))


def test_truth_equals_a_walk_through_the_particles():
    def top_pairs():
        pythia = pythia8mc.Pythia("", False)
        for command in ("Print:quiet = on", "Top:gg2ttbar = on", "PartonLevel:MPI = off"):
            pythia.readString(command)
        pythia.init()
        return pythia

    pythia, finder = top_pairs(), pythia8mc.SlowJet(-1, 0.4, 8.0, 4.9, 2, 2)
    jets, slow = [], []
    for _ in range(120):
        assert pythia.next()
        finder.analyze(pythia.event)
        momenta = map(finder.p, range(finder.sizeJet()))
        jets.append([{"pt": p.pT(), "eta": p.eta(), "phi": p.phi()} for p in momenta])
        slow.append(slow_truth(pythia.event, jets[-1]))
    flavours, leptons, met = map(list, zip(*slow, strict=True))

    truth = truth_of(top_pairs().nextBatch(120).prt, ak.Array(jets), 0.4)
    assert truth.GenJet.hadronFlavour.tolist() == flavours
    assert truth.GenLepton.pdgId.tolist() == leptons
    assert truth.GenMET.pt.tolist() == pytest.approx(met, rel=1e-5)
    assert {flavour for event in flavours for flavour in event} == {0, 4, 5}
    assert sum(map(len, leptons)) > 40
