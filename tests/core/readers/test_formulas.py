"""Lists and four-vectors in formulas, against plain loops and against ROOT."""

import math

import awkward as ak
import numpy as np
import pytest
import uproot

from vhbb_decorr import Branches, VhbbError, open_tree

NAN = math.nan
LISTS = {
    "Jet_pt": [[30.0, 50.0, 20.0], [], [70.0], [10.0, NAN]],
    "Jet_eta": [[0.0, 1.0, -3.0], [], [2.0], [0.5, 0.5]],
    "Jet_id": [[200, 0, 100], [], [6], [2, 2]],
    "Muon_jet": [[1, -1], [0], [], [0]],
    "cut": [25.0, 0.0, 80.0, 5.0],
}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("formulas") / "small.root"
    columns = {name: ak.Array(values) for name, values in LISTS.items()}
    with uproot.recreate(path) as file:
        file.mktree("Events", columns | {"Jet_id": ak.values_astype(columns["Jet_id"], np.uint8)})
    with open_tree(path) as tree:
        yield Branches(tree, 0, 4)


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("sum(Jet_pt)", [100, 0, 70, NAN]),
        ("sum(Jet_id)", [300, 0, 6, 4]),
        ("sum(Jet_pt[abs(Jet_eta) < 2.5] / 2)", [40, 0, 35, NAN]),
        ("count(Jet_pt > cut)", [2, 0, 0, 1]),
        ("count(Jet_pt) + len(Jet_id)", [6, 0, 2, 4]),
        ("max(Jet_pt)", [50, NAN, 70, NAN]),
        ("min(Jet_id)", [0, NAN, 6, 2]),
        ("any(Jet_pt > 60) | (cut == 5)", [False, False, True, True]),
        ("all(Jet_id)", [False, True, True, True]),
        ("Jet_eta[argmax(Jet_pt)]", [1, NAN, 2, NAN]),
        ("Jet_pt[Jet_id > 2][1]", [20, NAN, NAN, NAN]),
        ("Jet_eta[-1]", [-3, NAN, 2, 0.5]),
        ("Jet_pt[Muon_jet][1]", [NAN] * 4),
        ("Jet_pt[Muon_jet[0]]", [50, NAN, NAN, 10]),
        ("Jet_pt[99999999999999999999999]", [NAN] * 4),
        ("sum(Jet_pt > extra)", [3, 0, 1, 1]),
    ],
)
def test_lists(small, formula, values):
    np.testing.assert_equal(small.per_event(formula, given={"extra": np.ones(4)}), values)


def test_a_reduction_serves_each_object_and_chosen_rows(small):
    offsets = small.offsets("Jet_eta * max(Jet_id)")
    assert small.per_object("Jet_id / max(Jet_id)", offsets, np.array([0, 2, 3])).tolist() == [1, 0.5, 1]
    assert small.per_event("len(Jet_pt)", np.array([2, 0])).tolist() == [1, 3]
    assert Branches(small.tree, 1, 1).per_event("max(Jet_pt) + Jet_pt[0]").tolist() == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Jet_pt[Jet_id > 2]", "holds a list for each event"),
        ("sum(cut)", "'cut' is no list"),
        ("count(Jet_id)", r"len\(Jet_id\)"),
        ("count(Jet)", "Did you mean 'Jet_pt'"),
        ("max(cut, 1)", r"maximum\(a, b\)"),
        ("sum(Jet_pt * Muon_jet)", "differ in length"),
        ("Jet_pt[:2]", "one index"),
        ("Jet_pt[Jet_eta][0]", "whole number or a condition"),
        ("mass(Jet[0])", "no branch 'Jet_phi', 'Jet_mass'"),
        ("mass(2 * Jet[0])", "a vector is needed"),
        ("ptetaphim(1, 2, 3, 4)", "gives a vector"),
        ("sum(Jet_pt > 1 & Jet_id > 1)", "brackets"),
        ("sum(open('x'))", "not allowed"),
        ("Jet_pt" + "[0]" * 500, "nested"),
    ],
)
def test_refusals(small, formula, message):
    with pytest.raises(VhbbError, match=message):
        small.per_event(formula)


WRITE = """
import ROOT
ROOT.gInterpreter.Declare('''
using namespace ROOT::VecOps; using P4 = ROOT::Math::PtEtaPhiMVector;
RVec<float> drawn(int n, double low, double high) {
  RVec<float> values(n); for (auto &value : values) value = gRandom->Uniform(low, high); return values; }
''')
columns = {
    "n": "int(gRandom->Integer(5))",
    "Jet_pt": "drawn(n, 20, 200)", "Jet_eta": "drawn(n, -3, 3)", "Jet_phi": "drawn(n, -3.14, 3.14)",
    "Jet_mass": "drawn(n, 0, 20)", "MET_pt": "drawn(1, 0, 99)[0]", "MET_phi": "drawn(1, -3.14, 3.14)[0]",
    "p4": "Construct<P4>(Jet_pt, Jet_eta, Jet_phi, Jet_mass)",
    **{f"B_P{axis}": f"return Map(p4, [](P4 p) {{ return p.{axis}(); }});" for axis in "XYZE"},
    "all": "Sum(p4, P4()).M()", "central": "Sum(p4[abs(Jet_eta) < 2], P4()).M()",
    "pair": "n > 1 ? (p4[0] + p4[1]).M() : NAN", "pair_pt": "n > 1 ? (p4[0] + p4[1]).Pt() : NAN",
    "pair_eta": "n > 1 ? (p4[0] + p4[1]).Eta() : NAN", "first_E": "n ? p4[0].E() : NAN",
    "apart": "n > 1 ? DeltaR<double>(Jet_eta[0], Jet_eta[1], Jet_phi[0], Jet_phi[1]) : NAN",
    "nearest": "n ? Min(abs(DeltaPhi(Jet_phi, MET_phi))) : NAN",
}
frame = ROOT.RDataFrame(200)
for name, code in columns.items():
    frame = frame.Define(name, code)
frame.Snapshot("Events", "jets.root", [name for name in columns if name != "p4"])
"""
AS_ROOT = {
    "mass(sum(Jet))": "all",
    "mass(sum(B))": "all",
    "mass(sum(pxpypze(B_PX, B_PY, B_PZ, B_PE)))": "all",
    "mass(sum(Jet[abs(eta(Jet)) < 2]))": "central",
    "mass(Jet[0] + B[1])": "pair",
    "mass(ptetaphie(Jet_pt, Jet_eta, Jet_phi, B_PE)[0] + pxpypzm(B_PX, B_PY, B_PZ, Jet_mass)[1])": "pair",
    "pt(Jet[0] + ptetaphim(Jet_pt[1], Jet_eta[1], Jet_phi[1], 0))": "pair_pt",
    "eta(Jet[0] + Jet[1])": "pair_eta",
    "energy(Jet[0])": "first_E",
    "delta_r(Jet[0], B[1])": "apart",
    "delta_r(Jet, ptetaphim(1, Jet_eta[0], Jet_phi[0], 0))[1]": "apart",
    "min(delta_phi(Jet, MET))": "nearest",
}


def test_four_vectors_are_roots(root, tmp_path):
    root.python(WRITE, cwd=tmp_path)
    with open_tree(tmp_path / "jets.root") as tree:
        branches = Branches(tree, 0, tree.entries)
        for formula, name in AS_ROOT.items():
            found, expected = branches.per_event(formula), branches.per_event(name)
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=formula)
        assert set(branches.needs("min(delta_phi(Jet, MET))")) == {"Jet_pt", "Jet_phi", "MET_pt", "MET_phi"}


def test_the_mass_of_four_leptons(real_file):
    with open_tree(real_file("data_D.4lep.root")) as tree:
        found = Branches(tree, 0, tree.entries).per_event("mass(sum(lep))")
        lep = tree.directory[tree.name].arrays(["lep_pt", "lep_eta", "lep_phi", "lep_E"])
    pt, eta, phi, energy = (ak.values_astype(lep[name], float) for name in lep.fields)
    x, y, z, t = (ak.sum(v, axis=1) for v in (pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta), energy))
    np.testing.assert_allclose(found, np.sqrt(t**2 - x**2 - y**2 - z**2), rtol=1e-9)


def test_vectors_stored_as_objects(real_file):
    masses = []
    for name, collection in ("uproot-HZZ.root", "Muon"), ("uproot-HZZ-objects.root", "muonp4"):
        with open_tree(real_file(name)) as tree:
            masses.append(Branches(tree, 0, 500).per_event(f"mass({collection}[0] + {collection}[1])"))
    np.testing.assert_allclose(*masses, rtol=1e-6)
    assert np.nanmedian(masses[0]) == pytest.approx(91, abs=1.5)
