"""Public files of CMS, ATLAS and Delphes."""

import awkward as ak
import numpy as np
import pytest
import uproot

from tests.core.selection.toys import collisions, dataset
from vhbb_decorr import InputError

OPEN = {"met": 0, "leading_b_pt": 0, "ht_2jet": 0, "ht_3jet": 0, "max_jets": 50, "lepton_pt": 1e4}
OPEN |= {"dphi_met_jets_degrees": 0, "dphi_met_bb_degrees": 0, "dphi_bb_degrees": 180}


def by(discriminant, working_point):
    return OPEN | {"tagging": "discriminant", "discriminant": discriminant, "working_point": working_point}


def test_known_cutflows(select, real_file):
    outcome = select(dataset(real_file("nano_genmodel.root")), input={"objects": "stored"})
    assert list(outcome.cutflow.values()) == [20, 7, 7, 2, 2, 2, 2, 2, 2, 2]
    assert "were summed" in outcome.notes
    outcome = select(dataset(real_file("nanoAOD_2015_CMS_Open_Data_ttbar.root")), input={"objects": "stored"})
    assert list(outcome.cutflow.values()) == [200, 104, 1, 0, 0, 0, 0, 0, 0, 0]


def test_one_sample_as_ttree_rntuple_and_parquet(select, real_file):
    sumw = {"sumw": 15166686735.858717}  # only the first has it, under the old spelling
    files = {"nano_dy.root": {}, "nano_dy_rntuple.root": sumw, "nano_dy.parquet": sumw}
    fileset = {name: dataset(real_file(name), **metadata) for name, metadata in files.items()}
    fileset["empty"] = dataset(real_file("nano_dy_empty.root"))
    table = select(fileset, selection=by("Jet_btagDeepFlavB", 0.01)).table
    first, *others = (
        table[table.dataset == name].drop(columns="dataset").to_numpy().tolist() for name in files
    )
    assert len(first) > 3
    assert others == [first, first]


def test_collision_data(select, real_file):
    path = real_file("nano_dimuon.root")
    with pytest.raises(InputError, match=r"nano_dimuon\.root: collision data has no truth flavour"):
        select(collisions(path))
    inputs = {"triggers": ["HLT_Mu17_TrkIsoVVL_Mu8_TrkIsoVVL_DZ_Mass3p8"], "flags": ["Flag_goodVertices"]}
    outcome = select({"muon": [path]}, selection=by("Jet_btagDeepFlavB", 0.01), input=inputs)
    with uproot.open(path) as file:
        assert outcome.cutflow["trigger"] == ak.sum(file["Events"][inputs["triggers"][0]].array())
    assert (set(outcome.table.process), set(outcome.table.weight)) == ({"data"}, {1})


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("scouting_nano.root", "no branch 'Jet_pt'"),
        ("PHYSLITE_example.root", "PHYSLITE stores no final MET"),
        ("uproot-issue513.root", "no branch 'MissingET.MET', 'MissingET.Phi', 'Electron.PT', 'Muon.PT'"),
        ("uproot-HZZ.root", "no branch 'Jet_pt'.*input.jets"),
    ],
)
def test_refusals(select, real_file, name, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        select(dataset(real_file(name)))


def two_b_jets(pt, eta, tagged):
    """The leading pT, rising, of the events with two b-jets."""
    b = pt[(pt > 20) & (abs(eta) < 2.5) & tagged]
    leading = np.sort(ak.to_numpy(ak.max(b[ak.num(b) == 2], axis=1)))
    assert len(leading) > 1
    return pytest.approx(leading.tolist(), rel=1e-6)


def test_physlite_with_a_named_met(select, real_file):
    path, tagger = real_file("PHYSLITE_example.root"), "BTagging_AntiKt4EMPFlowAuxDyn.DL1dv01_pb"
    inputs = {"met": {f"p{axis}": f"MET_Core_AnalysisMETAuxDyn.mp{axis}[1]" for axis in "xy"}}
    with uproot.open(path) as file:
        tree = file["CollectionTree"]
        fields = ("pt", "eta", "btaggingLink.m_persIndex")
        pt, eta, link = (tree[f"AnalysisJetsAuxDyn.{field}"].array() for field in fields)
        scores = tree[tagger].array()[link]
    table = select(dataset(path), input=inputs, selection=by(tagger, 0.2)).table
    assert sorted(table.pt_b1) == two_b_jets(pt / 1000, eta, scores > 0.2)
    assert list(select(dataset(path), input=inputs, selection=OPEN).cutflow.values())[:4] == [
        100,
        100,
        100,
        0,
    ]


def test_a_flat_tree_with_cartesian_momenta(select, real_file):
    path = real_file("uproot-HZZ.root")
    inputs = {"met": {"px": "MET_px", "py": "MET_py"}, "weight": "EventWeight"}
    for key, name in {"jets": "Jet", "electrons": "Electron", "muons": "Muon"}.items():
        inputs[key] = {"px": f"{name}_Px", "py": f"{name}_Py", "pz": f"{name}_Pz", "energy": f"{name}_E"}
    table = select(dataset(path), input=inputs, selection=by("Jet_btag", 0)).table
    with uproot.open(path) as file:
        x, y, z, tag = (file["events"][f"Jet_{name}"].array() for name in ("Px", "Py", "Pz", "btag"))
    assert sorted(table.pt_b1) == two_b_jets(np.hypot(x, y), np.arcsinh(z / np.hypot(x, y)), tag > 0)


def test_delphes_with_its_gaps_filled(select, real_file):
    path = real_file("uproot-issue513.root")
    inputs = {"met": {"pt": 200, "phi": 0}, "electrons": {"absent": True}, "muons": {"absent": True}}
    table = select(dataset(path), input=inputs, selection=by("Jet.PT", 55)).table
    with uproot.open(path) as file:
        pt, eta = (file["Delphes"][name].array() for name in ("Jet.PT", "Jet.Eta"))
    assert sorted(table.pt_b1) == two_b_jets(pt, eta, pt > 55)
