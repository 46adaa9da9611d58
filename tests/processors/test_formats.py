"""The same events, however they are stored, give the same table."""

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.core.selection.toys import assert_same_physics, dataset, events, write
from vhbb_decorr import ConfigError, InputError

MOMENTA = ("MET_pt", "Jet_pt", "Jet_mass", "Electron_pt", "Muon_pt")


def test_nanoaod_v15_in_an_awkward_folder(select, clean, tmp_path):
    old = events()
    branches = events(MET_pt=None, MET_phi=None, PFMET_pt=old["MET_pt"], PFMET_phi=old["MET_phi"])
    folder = tmp_path / "é [v15] a:b %20"
    folder.mkdir()
    outcome = select(dataset(write(folder / "a.root", branches, [1000])), tmp_path / "out é [1] %41")
    assert outcome.table.equals(clean.table)


def test_rntuple_with_records(select, clean, tmp_path):
    branches = events()
    jets = {name[4:]: branches.pop(name) for name in list(branches) if name.startswith("Jet_")}
    path = write(tmp_path / "a.root", branches | {"Jet": ak.zip(jets)}, [1000], rntuple=True)
    names = {field: f"Jet.{field}" for field in ("pt", "eta", "phi", "mass")} | {
        "flavour": "Jet.hadronFlavour"
    }
    assert select(dataset(path), input={"jets": names}).table.equals(clean.table)


def test_rntuple(select, clean, tmp_path):
    path = write(tmp_path / "a.root", events(), [400, 600], rntuple=True)
    assert select(dataset(path), input={"chunksize": 150}).table.equals(clean.table)


@pytest.mark.parametrize("writer", ["awkward", "arrow", "pandas", "records"])
def test_parquet(select, clean, tmp_path, writer):
    branches, path = events(), tmp_path / "a.parquet"
    if writer == "awkward":
        ak.to_parquet(ak.Array(branches), path, row_group_size=90)
    elif writer == "records":
        jets = {name[4:]: branches.pop(name) for name in list(branches) if name.startswith("Jet_")}
        met = {name: branches.pop(f"MET_{name}") for name in ("pt", "phi")}
        ak.to_parquet(ak.Array(branches | {"Jet": ak.zip(jets), "MET": ak.zip(met)}), path)
    else:
        lists = {name: array.tolist() for name, array in branches.items()} | {"remark": ["text"] * 400}
        lists["Muon_pt"] = [muons or None for muons in lists["Muon_pt"]]
        pd.DataFrame(lists).to_parquet(path) if writer == "pandas" else pq.write_table(pa.table(lists), path)
    assert select(dataset(path, sumw=1000), input={"chunksize": 150}).table.equals(clean.table)


def test_other_number_types_and_unsorted_jets(select, clean, tmp_path):
    branches = {
        name: array[:, ::-1] if name.startswith("Jet_") else array for name, array in events().items()
    }
    for name, dtype in {
        "Jet_pt": float,
        "Jet_hadronFlavour": np.float32,
        "event": np.int32,
        "run": float,
    }.items():
        branches[name] = ak.values_astype(branches[name], dtype)
    assert_same_physics(select(dataset(write(tmp_path / "a.root", branches, [1000]))), clean)


def test_delphes(select, clean, tmp_path):
    nano = events()
    names = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "hadronFlavour": "Flavor"}
    branches = {f"Jet.{new}": nano[f"Jet_{old}"] for old, new in names.items()}
    branches |= {"Electron.PT": nano["Electron_pt"], "Muon.PT": nano["Muon_pt"]}
    singles = {
        "MissingET.MET": "MET_pt",
        "MissingET.Phi": "MET_phi",
        "Event.Weight": "genWeight",
        "Event.Number": "event",
    }
    branches |= {new: ak.unflatten(nano[old], np.ones(400, int)) for new, old in singles.items()}
    outcome = select(dataset(write(tmp_path / "a.root", branches, tree="Delphes"), sumw=1000))
    assert_same_physics(outcome, clean)
    assert outcome.table.event.equals(clean.table.event)


def test_a_cartesian_tree_in_mev(select, clean, tmp_path):
    nano = {name: ak.values_astype(array, float) for name, array in events().items()}
    branches = {"flav": nano["Jet_hadronFlavour"], "w": nano["genWeight"]}
    for old, new in {"Jet": "j", "MET": "m", "Electron": "e", "Muon": "mu"}.items():
        pt, phi = 1000 * nano[f"{old}_pt"], nano[f"{old}_phi"]
        branches |= {f"{new}x": pt * np.cos(phi), f"{new}y": pt * np.sin(phi)}
    branches["jz"] = 1000 * nano["Jet_pt"] * np.sinh(nano["Jet_eta"])
    branches["jE"] = 1000 * np.hypot(nano["Jet_pt"] * np.cosh(nano["Jet_eta"]), nano["Jet_mass"])
    inputs = {"jets": {"px": "jx", "py": "jy", "pz": "jz", "energy": "jE", "flavour": "flav"}, "weight": "w"}
    for key, name in {"met": "m", "electrons": "e", "muons": "mu"}.items():
        inputs[key] = {"px": f"{name}x", "py": f"{name}y"}
    fileset = dataset(write(tmp_path / "a.root", branches, tree="dir/nominal"), sumw=1000)
    with pytest.raises(InputError, match=r"a\.root: the median jet pT .* MeV"):
        select(fileset, input=inputs)
    # The sample's values are rounded, so many lie exactly on a cut, where the last bit would decide.
    cuts = {
        "jet_pt": 20,
        "forward_jet_pt": 30,
        "met": 150,
        "leading_b_pt": 45,
        "ht_2jet": 120,
        "ht_3jet": 150,
    }
    cuts = {key: value + 1e-6 for key, value in (cuts | {"lepton_pt": 7}).items()} | {"jet_eta": 2.5 - 1e-6}
    outcome = select(fileset, input=inputs | {"units": "MeV"}, selection=cuts)
    assert outcome.cutflow == clean.cutflow
    columns = ["mbb", "met", "ht", "weight", "dphi_met_bb"]
    np.testing.assert_allclose(outcome.table[columns], clean.table[columns], rtol=1e-8)


@pytest.mark.parametrize("scaled", [MOMENTA, ("MET_pt",), ("Muon_pt",), ("Jet_mass",)])
def test_mev_is_never_read_as_gev(select, tmp_path, scaled):
    branches = {name: array * 1000 if name in scaled else array for name, array in events().items()}
    with pytest.raises(InputError, match="must be in MeV"):
        select(dataset(write(tmp_path / "a.root", branches, [1000])))


def test_nor_gev_as_mev(select, tmp_path):
    with pytest.raises(InputError, match=r"Check input\.units"):
        select(dataset(write(tmp_path / "a.root", events(), [1000])), input={"units": "MeV"})


@pytest.mark.parametrize(
    ("changes", "inputs", "message"),
    [
        ({"Jet_eta": None, "Muon_pt": None}, {}, "no branch 'Jet_eta', 'Muon_pt'"),
        ({"genWeight": None}, {}, "no branch 'genWeight'. For collision data set isMC"),
        ({}, {"met": {"pt": "MET_Pt"}}, "Did you mean 'MET_pt'"),
        ({}, {"met": {"pt": "Jet_pt"}}, r"Pick an item, as in Jet_pt\[0\]"),
        ({}, {"jets": {"pt": "MET_pt"}}, "where a list is needed"),
        ({}, {"jets": {"eta": "Muon_eta"}}, "differ in length"),
        ({}, {"tree": "Event"}, "Did you mean 'Events'"),
        ({}, {"weight_factors": ["puWeight"]}, "no branch 'puWeight'"),
    ],
)
def test_a_wrong_branch_is_named_with_its_file(select, tmp_path, changes, inputs, message):
    path = write(tmp_path / "second.root", events(**changes), [1000])
    with pytest.raises(InputError, match=f"second.root: .*{message}"):
        select(dataset(path), input=inputs)


def test_a_misspelt_cut(select):
    with pytest.raises(ConfigError, match="Did you mean 'leading_b_pt'"):
        select(dataset("a.root"), selection={"leading_bpt": 50})


def test_non_finite_values_are_left_out_and_counted(select, clean, tmp_path):
    branches = events()
    spoilt = np.flatnonzero(np.isin(branches["event"].to_numpy(), clean.table.event))[:4]
    for row, (name, value) in zip(
        spoilt,
        {"MET_pt": np.inf, "Jet_eta": np.nan, "Jet_mass": np.nan, "genWeight": np.nan}.items(),
        strict=True,
    ):
        branches[name] = branches[name] * np.where(np.arange(400) == row, value, 1).astype(np.float32)
    outcome = select(dataset(write(tmp_path / "a.root", branches, [1000])), input={"chunksize": 150})
    assert outcome.table.equals(clean.table[4:].reset_index(drop=True))
    assert outcome.cutflow == {key: count - 4 * (key != "all") for key, count in clean.cutflow.items()}
    assert "4 events had a non-finite value" in outcome.notes


def test_object_requirements_and_further_columns(select, clean, tmp_path):
    branches = events(nPV=np.arange(400))
    for name in [name for name in branches if name.startswith("Jet_")]:  # every jet gets a fake twin
        branches[name] = ak.concatenate([branches[name], branches[name]], axis=1)
    branches["Jet_id"] = ak.local_index(branches["Jet_pt"]) >= ak.num(branches["Jet_pt"]) // 2
    inputs = {"jets": {"require": "Jet_id"}, "columns": {"npv": "nPV", "balance": "pt_b2 / pt_b1"}}
    table = select(dataset(write(tmp_path / "a.root", branches, [1000])), input=inputs).table
    assert table.drop(columns=["npv", "balance"]).equals(clean.table)
    assert table.npv.tolist() == np.flatnonzero(np.isin(branches["event"].to_numpy(), table.event)).tolist()
    assert table.balance.equals(table.pt_b2 / table.pt_b1)
    with pytest.raises(ConfigError, match="has its own 'mbb'"):
        select(dataset(tmp_path / "a.root"), input={"columns": {"mbb": "nPV"}})
