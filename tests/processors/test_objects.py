"""NanoAOD's standard objects, and formats that hold them in other ways."""

import re

import awkward as ak
import numpy as np
import pytest
import uproot
import vector

from tests.core.selection.toys import assert_same_physics, dataset, events, write
from tests.processors.test_real_files import by, two_b_jets
from vhbb_decorr import Branches, InputError, load_config, open_tree
from vhbb_processors.nanoaod.layouts import recognise
from vhbb_processors.nanoaod.objects import Objects

TOP_PAIRS = "nanoAOD_2015_CMS_Open_Data_ttbar.root"


def objects_of(path, **inputs):
    with open_tree(path) as tree:
        layout = recognise(tree.names, load_config({"input": inputs}).input)
        objects = Objects(Branches(tree, 0, tree.entries), layout)
        return {
            key: ak.unflatten(getattr(objects, key).pt, np.diff(getattr(objects, key).offsets))
            for key in ("jets", "electrons", "muons")
        }


@pytest.mark.parametrize(
    ("name", "without", "lost", "passing"),
    [(TOP_PAIRS, 104, [0, 9], 159), ("nano_genmodel.root", 18, [1, 11], 17)],
)
def test_the_veto_spares_events_without_a_prompt_lepton(select, real_file, name, without, lost, passing):
    path = real_file(name)
    with uproot.open(path) as file:
        a = file["Events"].arrays(filter_name="/^GenPart_(pt|eta|pdgId|status|statusFlags)$/")
    code = abs(a.GenPart_pdgId)
    # The flags 1 and 4 mark prompt particles, and the products of prompt taus.
    prompt = ((code == 11) | (code == 13)) & (a.GenPart_status == 1) & (a.GenPart_statusFlags & 5 > 0)
    none = ~ak.any(prompt & (a.GenPart_pt > 7) & (abs(a.GenPart_eta) < 2.5), axis=1)
    found = [objects_of(path, objects=kind) for kind in ("standard", "stored")]
    vetoed = [ak.any(one["electrons"] > 7, axis=1) | ak.any(one["muons"] > 7, axis=1) for one in found]
    assert (ak.sum(none), [ak.sum(mask[none]) for mask in vetoed]) == (without, lost)
    outcome = select(dataset(path))
    assert outcome.cutflow["lepton_veto"] == passing
    assert "Electron_cutBased >= 1" in outcome.selection.applied[0]


def test_a_flag_that_was_never_filled_is_reported_with_its_cure(select, real_file):
    fileset = dataset(real_file(TOP_PAIRS))
    cure = re.search(r"NO muon is identified or vetoed.*require to '(.*?)'", select(fileset).notes)[1]
    outcome = select(fileset, input={"muons": {"require": cure}})
    assert outcome.cutflow["lepton_veto"] == 123 and "NO muon" not in outcome.notes


@pytest.mark.parametrize("name", [TOP_PAIRS, "nano_dy.root", "nano_dy.parquet", "nano_dimuon.root"])
def test_standard_objects_equal_their_twin(real_file, name):
    with uproot.open(real_file(name.replace(".parquet", ".root"))) as file:
        a = file["Events"].arrays(
            filter_name="/^(Jet|Electron|Muon)_(pt|eta|phi|.*Id|cutBased|pfRelIso04_all)$/"
        )
    jets, electrons, muons = (
        vector.zip({field: a[f"{key}_{field}"] for field in ("pt", "eta", "phi")})
        for key in ("Jet", "Electron", "Muon")
    )
    electrons, muons = (
        electrons[a.Electron_cutBased >= 1],
        muons[a.Muon_looseId & (a.Muon_pfRelIso04_all < 0.25)],
    )
    leptons = ak.concatenate([electrons, muons], axis=1)
    jet, lepton = ak.unzip(ak.cartesian([jets, leptons[leptons.pt > 7]], nested=True))
    apart = ak.all(jet.deltaR(lepton) >= 0.4, axis=2)
    assert ak.sum(~apart & (a.Jet_jetId >= 2)) > 5
    expected = {"jets": jets[apart & (a.Jet_jetId >= 2)], "electrons": electrons, "muons": muons}
    found = objects_of(real_file(name))
    assert {key: pt.tolist() for key, pt in found.items()} == {k: v.pt.tolist() for k, v in expected.items()}


def one_event(path, **branches):
    """Four jets with a pT of 1, 2, 3 and 4, and two muons and electrons with 10 and 20."""
    lists = {"Jet_pt": [1, 2, 3, 4], "Jet_eta": [0, 2.65, 2.8, 4], "Jet_phi": [0] * 4}
    lists |= {"Muon_pt": [10, 20], "Electron_pt": [10, 20]} | branches
    return write(
        path,
        {name: ak.Array([values]) for name, values in lists.items()}
        | {name: ak.Array([0.0]) for name in ("MET_pt", "MET_phi")},
    )


FRACTIONS = {"Jet_neHEF": [0.5, 0.95, 0.5, 0.5], "Jet_neEmEF": [0.5] * 4, "Jet_chHEF": [0.1] * 4}
COUNTS = {"Jet_chMultiplicity": [2] * 4, "Jet_neMultiplicity": [2] * 4}
RUN_3 = FRACTIONS | {"Jet_btagPNetB": [0] * 4, "Jet_jetId": [0, 6, 2, 6]}
MUONS = {"Muon_looseId": [True, False], "Muon_pfRelIso04_all": [0.1, 0.2]}


@pytest.mark.parametrize(
    ("branches", "inputs", "key", "expected"),
    [
        ({"Jet_jetId": [1, 3, 7, 0]}, {}, "jets", [2, 3]),
        (RUN_3 | {"Jet_puId": [0] * 4}, {}, "jets", [2, 3, 4]),
        (RUN_3, {}, "jets", [2, 3]),
        (RUN_3 | COUNTS, {}, "jets", [1, 3]),
        (FRACTIONS | COUNTS, {}, "jets", [1, 3]),
        (RUN_3, {"objects": "stored"}, "jets", [1, 2, 3, 4]),
        (RUN_3, {"jets": {"require": "pt > 2"}}, "jets", [3]),
        (RUN_3, {"jets": {"require": "Jet_jetId == 6"}}, "jets", [2, 4]),
        ({"Muon_isPFcand": [0, 1], "Muon_isGlobal": [1, 1], "Muon_isTracker": [0, 0]}, {}, "muons", [20]),
        (MUONS, {}, "muons", [10]),
        (MUONS | {"Muon_softId": [False, True]}, {"muons": {"require": "Muon_softId"}}, "muons", [20]),
        (MUONS | {"own": [5, 6]}, {"muons": {"pt": "own"}}, "muons", [5, 6]),
        ({"Electron_cutBased": [0, 1], "Electron_mvaIso_WP90": [1, 0]}, {}, "electrons", [20]),
        ({"Electron_mvaIso_WP90": [1, 0]}, {}, "electrons", [10]),
    ],
)
def test_each_version_gets_its_own_rules(tmp_path, branches, inputs, key, expected):
    assert objects_of(one_event(tmp_path / "a.root", **branches), **inputs)[key].tolist() == [expected]


def test_leptons_without_identification_remove_no_jet_and_are_reported(select, clean, tmp_path):
    branches = events(Jet_jetId=ak.full_like(events()["Jet_pt"], 6))
    outcome = select(dataset(write(tmp_path / "a.root", branches, [1000])))
    assert outcome.table.equals(clean.table)
    assert "the muons have no branch for their identification" in outcome.notes
    assert "used as stored" in clean.selection.applied[0] and not clean.notes


@pytest.mark.parametrize("where", ["Events/total", "total", None])
def test_a_sum_of_weights_in_every_event_counts_once(select, clean, tmp_path, where):
    total = {"total" if where else "SumWeights": np.full(200, 1000, "f4")}
    paths = [write(tmp_path / f"{start}.root", events(start, start + 200, **total)) for start in (0, 200)]
    assert select(dataset(*paths), input={"sumw": where}).table.equals(clean.table)


def test_weights_are_added_even_if_all_are_equal_and_mixed_samples_are_refused(select, tmp_path):
    branches = events(genWeight=np.full(400, 2.0), total=np.repeat([1000.0, 3000.0], 200))
    fileset, selection = dataset(write(tmp_path / "a.root", branches)), {"efficiency": 1}
    table = select(fileset, selection=selection, input={"sumw": "Events/genWeight"}).table
    np.testing.assert_allclose(table.weight, 2 * 140_000 / 400)
    with pytest.raises(InputError, match="2 different sums of weights"):
        select(fileset, input={"sumw": "Events/total"})


def test_a_runs_tree_that_counts_too_few_events(select, tmp_path):
    path = write(tmp_path / "a.root", events(), {"genEventSumw": [200], "genEventCount": [200]})
    with pytest.raises(InputError, match="holds 400 events, but its Runs tree counts only 200"):
        select(dataset(path))


def test_a_skim_of_pocket_coffea(select, clean, tmp_path):
    factor = np.full(400, 1000 / np.sum(events()["genWeight"].to_numpy(), dtype=float))
    table = select(dataset(write(tmp_path / "a.root", events(skimRescaleGenWeight=factor)))).table
    np.testing.assert_allclose(table.weight, clean.table.weight)


def test_physlite_as_an_rntuple(select, clean, tmp_path):
    nano = {name: ak.values_astype(array, float) for name, array in events().items()}
    names = {
        "pt": "pt",
        "eta": "eta",
        "phi": "phi",
        "mass": "m",
        "hadronFlavour": "HadronConeExclTruthLabelID",
    }
    fields = {f"AnalysisJetsAuxDyn:{new}": nano[f"Jet_{old}"] for old, new in names.items()}
    fields |= {f"Analysis{name}sAuxDyn:pt": nano[f"{name}_pt"] for name in ("Electron", "Muon")}
    fields |= {"MET:met": nano["MET_pt"], "MET:phi": nano["MET_phi"]}
    fields = {n: a * 1000 if n.endswith((":pt", ":m", ":met")) else a for n, a in fields.items()}
    fields["EventInfoAuxDyn:mcEventWeights"] = ak.singletons(nano["genWeight"])
    fileset = dataset(write(tmp_path / "a.root", fields, tree="EventData", rntuple=True), sumw=1000)
    inputs = {"met": {"pt": "MET:met", "phi": "MET:phi"}}
    inputs["columns"] = {"lead": "AnalysisJetsAuxDyn:pt[0]", "missing": "MET:met"}
    outcome = select(fileset, input=inputs, systematics=[{"type": "jet_scale", "name": "jes", "size": 0.05}])
    assert_same_physics(outcome, clean, 1e-9)
    both = outcome.variations["jes_up"].merge(outcome.table, on="event")
    np.testing.assert_allclose(both.lead_x, 1.05 * both.lead_y)
    np.testing.assert_allclose(both.missing_x, 1000 * both.met_x)


def test_jets_as_vector_objects(select, real_file):
    absent = {"electrons": {"absent": True}, "muons": {"absent": True}}
    path = real_file("uproot-HZZ-objects.root")
    jets = {"px": "jetp4.fP.fX", "py": "jetp4.fP.fY", "pz": "jetp4.fP.fZ", "energy": "jetp4.fE"}
    inputs = absent | {"jets": jets, "met": {"px": "MET.fX", "py": "MET.fY"}}
    table = select(dataset(path), input=inputs, selection=by("jetbtag", 0)).table
    with uproot.open(path) as file:
        p, tag = file["events/jetp4"].array().fP, file["events/jetbtag"].array()
    pt = np.hypot(p.fX, p.fY)
    assert sorted(table.pt_b1) == two_b_jets(pt, np.arcsinh(p.fZ / pt), tag > 0)

    path = real_file("treemaker_rntuple.root")
    jets = {key: f"Jets.fCoordinates.f{key.title()}" for key in ("pt", "eta", "phi")}
    inputs = absent | {
        "jets": jets | {"energy": "Jets.fCoordinates.fE"},
        "met": {"pt": "MET", "phi": "METPhi"},
    }
    table = select(dataset(path), input=inputs, selection=by(jets["pt"], 150)).table
    with uproot.open(path) as file:
        p = file["PreSelection"].arrays("Jets").Jets.fCoordinates
    assert sorted(table.pt_b1) == two_b_jets(p.fPt, p.fEta, p.fPt > 150)
