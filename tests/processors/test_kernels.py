"""The compiled selection against a slow, obvious twin on four-vectors of the `vector` package."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import vector
from hypothesis import given
from hypothesis import strategies as st

from vhbb_decorr import load_config
from vhbb_processors import ZeroLepton
from vhbb_processors.nanoaod.objects import jet_kinds, jets_of

LOOSE = {"max_jets": 6, "jet_pt": 25, "met": 100, "lepton_pt": 10, "ht_3jet": 220, "dphi_bb_degrees": 170}


def twin(jets, leptons, met, cuts):
    jets = [
        (p, tagged and abs(p.eta) < cuts.jet_eta)
        for p, tagged in sorted(jets, key=lambda jet: -jet[0].pt)
        if (p.pt > cuts.jet_pt and abs(p.eta) < cuts.jet_eta)
        or (p.pt > cuts.forward_jet_pt and abs(p.eta) < cuts.forward_jet_eta)
    ]
    b, other = [p for p, is_b in jets if is_b], [p for p, is_b in jets if not is_b]
    ht = sum(p.pt for p, _ in jets)

    def degrees(first, second):
        return math.degrees(abs(first.deltaphi(second)))

    tests = [
        lambda: all(pt <= cuts.lepton_pt for pt in leptons),
        lambda: met.pt > cuts.met,
        lambda: len(b) == 2,
        lambda: b[0].pt > cuts.leading_b_pt,
        lambda: len(jets) <= cuts.max_jets,
        lambda: ht > (cuts.ht_2jet if len(jets) == 2 else cuts.ht_3jet),
        lambda: all(degrees(met, p) > cuts.dphi_met_jets_degrees for p, _ in jets),
        lambda: degrees(met, b[0] + b[1]) > cuts.dphi_met_bb_degrees,
        lambda: degrees(b[0], b[1]) < cuts.dphi_bb_degrees,
    ]
    for passed, test in enumerate(tests):
        if not test():
            return passed, None
    bb = b[0] + b[1]
    return 9, {
        "n_jets": len(jets),
        "mbb": bb.mass,
        "dr_bb": b[0].deltaR(b[1]),
        "deta_bb": abs(b[0].eta - b[1].eta),
        "met": met.pt,
        "pt_b1": b[0].pt,
        "pt_b2": b[1].pt,
        "ht": ht,
        "dphi_met_bb": abs(met.deltaphi(bb)),
        "pt_j3": other[0].pt if other else 0,
        "mbbj": (bb + other[0]).mass if other else bb.mass,
        "meff": ht + met.pt,
    }


class RandomObjects:
    """Unsorted jets, with many values exactly on a cut and azimuths outside ±π."""

    def __init__(self, random, size, dtype):
        def collection(counts, **draws):
            arrays = {name: draw(counts.sum()).astype(dtype) for name, draw in draws.items()}
            return SimpleNamespace(offsets=np.cumsum([0, *counts]), **arrays)

        self.jets = collection(
            random.choice([0, 2, 3, 3, 4, 5], size),
            pt=lambda n: 5 * np.ceil(3 + random.exponential(9, n)),
            eta=lambda n: np.round(random.normal(0, 3.5, n)) / 2,
            phi=lambda n: random.normal(0, 1.1, n) + 2 * np.pi * random.integers(-1, 2, n),
            mass=lambda n: random.uniform(1, 20, n),
        )
        self.tagged = random.random(len(self.jets.pt)) < 0.75
        self.electrons, self.muons = (
            collection(random.poisson(0.2, size), pt=lambda n: random.integers(4, 12, n)) for _ in range(2)
        )
        self.met = (10 * random.integers(10, 40, size)).astype(dtype)
        self.met_phi = random.normal(np.pi, 0.7, size).astype(dtype)

    def __len__(self):
        return len(self.met)

    def event(self, index):
        def own(particles):
            return range(*particles.offsets[index : index + 2])

        fields = ("pt", "eta", "phi", "mass")
        jets = [
            (vector.obj(**{f: float(getattr(self.jets, f)[j]) for f in fields}), self.tagged[j])
            for j in own(self.jets)
        ]
        leptons = [particles.pt[j] for particles in (self.electrons, self.muons) for j in own(particles)]
        return jets, leptons, vector.obj(pt=float(self.met[index]), phi=float(self.met_phi[index]))


def compare(seed, size, dtype, selection):
    processor = ZeroLepton(load_config({"selection": selection}))
    objects = RandomObjects(np.random.default_rng(seed), size, dtype)
    objects.jets.kind = jet_kinds(objects.jets, objects.tagged, processor.settings)
    passed, columns = processor.apply_cuts(objects)
    slow = [twin(*objects.event(index), processor.settings) for index in range(size)]
    assert passed.tolist() == [count for count, _ in slow]
    rows = [row for _, row in slow if row]
    for name, values in columns.items():
        assert values == pytest.approx([row[name] for row in rows], rel=1e-9, abs=1e-9), name
    return passed


@given(
    st.integers(0, 2**32),
    st.integers(0, 60),
    st.sampled_from([np.float32, float]),
    st.sampled_from([{}, LOOSE]),
)
def test_kernel_equals_its_twin(seed, size, dtype, selection):
    compare(seed, size, dtype, selection)


def test_the_random_events_fail_every_cut_and_pass_all():
    assert set(compare(1, 2000, np.float32, {})) == set(range(10))


@given(st.lists(st.tuples(st.booleans(), st.lists(st.integers(0, 2), max_size=4))), st.sampled_from([1, 2]))
def test_jets_of_equals_its_twin(events, least):
    offsets = np.cumsum([0, *(len(kinds) for _, kinds in events)])
    kinds = np.array([kind for _, kinds in events for kind in kinds], np.uint8)
    rows = np.flatnonzero([chosen for chosen, _ in events])
    slow = [
        (j, place)
        for place, row in enumerate(rows)
        for j in range(*offsets[row : row + 2])
        if kinds[j] >= least
    ]
    assert list(zip(*jets_of(offsets, kinds, rows, least), strict=True)) == slow
