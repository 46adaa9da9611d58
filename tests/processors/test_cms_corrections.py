"""CMS's own correction files on real events, against loops that follow CMS's recipes."""

import gzip
import math
import shutil
from pathlib import Path

import awkward as ak
import correctionlib
import numpy as np
import pytest
import uproot
import yaml

from tests.core.selection.toys import dataset, events, write
from tests.processors.test_objects import objects_of
from tests.processors.test_real_files import OPEN, by
from vhbb_decorr import ConfigError, InputError, load_config
from vhbb_processors import ZeroLepton

EXAMPLE = Path(__file__).parents[2] / "examples/cms_2018/config.yml"
FILES = ("puWeights.json.gz", "jet_jerc.json.gz", "btagging.json.gz")
CUT = 0.01  # so loose that some of the twenty events have two tags
TAGGED = by("Jet_btagDeepFlavB", CUT)


@pytest.fixture(scope="module")
def declared(real_file):
    """The example's systematics by name, with the files where they are."""
    text = EXAMPLE.read_text(encoding="utf-8")
    for name in FILES:
        text = text.replace(f"file: {name}", f"file: {real_file(name)}")
    return {item["name"]: item for item in yaml.safe_load(text)["systematics"]}


@pytest.fixture(scope="module")
def cms(real_file):
    sets = [
        correctionlib.CorrectionSet.from_string(gzip.decompress(real_file(n).read_bytes()).decode())
        for n in FILES
    ]
    return lambda name, *inputs: next(found[name] for found in sets if name in set(found)).evaluate(*inputs)


@pytest.fixture(scope="module")
def sample(real_file):
    """The fileset, and each event by its number with the indices of its standard jets."""
    path = real_file("nano_genmodel.root")
    with uproot.open(path) as file:
        rows = file["Events"].arrays(
            filter_name="/^(Jet_|GenJet_(pt|eta|phi)|MET_p|event$|Pileup_nT|fixedGridRhoFastjetAll)/"
        )
    kept = objects_of(path)["jets"].tolist()
    rows = {
        row["event"]: row | {"kept": [row["Jet_pt"].index(pt) for pt in pts]}
        for row, pts in zip(rows.tolist(), kept, strict=True)
    }
    return dataset(path), rows


def test_the_example(select, real_file, cms, tmp_path):
    for source in (EXAMPLE, *map(real_file, FILES)):
        shutil.copy(source, tmp_path)
    config = load_config(tmp_path / "config.yml").model_dump(exclude_unset=True)
    assert config["selection"]["working_point"] == pytest.approx(cms("deepJet_wp_values", "M"))
    fileset = dataset(real_file("nano_genmodel.root"))
    with uproot.open(real_file("nano_dy.root")) as file:  # the sample with b-jets has no trigger bits
        assert all(trigger in file["Events"] for trigger in config["input"].pop("triggers"))
    config["selection"] |= OPEN
    outcome = select(fileset, **config)
    assert len(outcome.variations) == 4 and len(outcome.table) > 1
    assert (outcome.table.weight_btag_heavy_up != outcome.table.weight).all()
    assert "it has no weights for isr" in outcome.notes and "are for a cut at" not in outcome.notes
    assert "signal models, which all get one cross section" in outcome.notes


def test_pileup_and_b_tagging(select, declared, cms, sample):
    fileset, rows = sample
    again = declared["btag_heavy"] | {"name": "again", "up": "up_correlated", "down": "down_correlated"}
    again["inputs"] = again["inputs"] | {"pt": "minimum(Jet_pt, 9999)", "abseta": "abs(Jet_eta)"}
    systematics = [declared["pileup"], declared["btag_heavy"], declared["btag_light"], again]
    outcome, plain = (select(fileset, selection=TAGGED, systematics=s) for s in (systematics, []))

    def factor(row, pileup="nominal", heavy="central", light="central"):
        product = cms("Collisions18_UltraLegacy_goldenJSON", row["Pileup_nTrueInt"], pileup)
        for j in row["kept"]:
            pt, eta, flavour = row["Jet_pt"][j], abs(row["Jet_eta"][j]), row["Jet_hadronFlavour"][j]
            if pt > 20 and eta < 2.5:
                sf = cms(
                    *(("deepJet_comb", heavy) if flavour else ("deepJet_incl", light)), "M", flavour, eta, pt
                )
                efficiency = {5: 0.8, 4: 0.15, 0: 0.01}[flavour]
                product *= (
                    sf if row["Jet_btagDeepFlavB"][j] > CUT else (1 - sf * efficiency) / (1 - efficiency)
                )
        return product

    assert len(plain.table) > 3 and "no scale factor covers" not in outcome.notes
    assert "are for a cut at 0.2783, but selection.working_point is 0.01" in outcome.notes
    columns = {"": {}, "_pileup_up": {"pileup": "up"}, "_btag_heavy_down": {"heavy": "down"}}
    columns |= {"_btag_light_up": {"light": "up"}, "_again_up": {"heavy": "up_correlated"}}
    for name, words in columns.items():
        expected = [factor(rows[number], **words) for number in plain.table.event]
        np.testing.assert_allclose(outcome.table[f"weight{name}"] / plain.table.weight, expected, rtol=1e-9)


def test_a_mistagged_jet_never_gets_the_factor_of_a_b_jet(select, declared, cms, tmp_path):
    nano = events()
    is_b = nano["Jet_hadronFlavour"] == 5
    branches = events(tag=is_b * 1.0, Jet_hadronFlavour=nano["Jet_hadronFlavour"] * 0)
    fileset = dataset(write(tmp_path / "a.root", branches, [1000]))
    selection = {"tagging": "discriminant", "discriminant": "tag", "working_point": 0.5}
    heavy, light = (declared[name] | {"efficiency": None} for name in ("btag_heavy", "btag_light"))
    heavy["inputs"] = heavy["inputs"] | {"flavor": 5}
    plain, partly, both = (
        select(fileset, selection=selection, systematics=s) for s in ([], [heavy], [heavy, light])
    )
    assert partly.table.weight.equals(plain.table.weight)
    assert f"{len(plain.table)} events had a tagged light jet that no scale factor covers" in partly.notes
    pts = (plain.table[name].to_numpy() for name in ("pt_b1", "pt_b2"))
    expected = math.prod(cms("deepJet_incl", "central", "M", 0, 1.0, pt) for pt in pts)
    np.testing.assert_allclose(both.table.weight / plain.table.weight, expected)


def test_a_shape_uncertainty_of_charm_leaves_other_flavours_nominal(select, declared, sample):
    shape = declared["btag_heavy"] | {"correction": "deepJet_shape", "per": "jet", "efficiency": None}
    inputs = {
        "flavor": "Jet_hadronFlavour",
        "abseta": "abs(eta)",
        "pt": "pt",
        "discriminant": "Jet_btagDeepFlavB",
    }
    shape |= {"inputs": inputs, "up": "up_cferr1", "down": "down_cferr1"}
    with pytest.raises(InputError, match=r"where: abs\(eta\) < 2\.5"):
        select(sample[0], selection=TAGGED | {"forward_jet_pt": 20}, systematics=[shape])
    table = select(sample[0], selection=TAGGED, systematics=[shape | {"where": "abs(eta) < 2.5"}]).table
    varied = table.event[table.weight != table.weight_btag_heavy_up]
    assert 0 < len(varied) < len(table)
    assert all(4 in sample[1][number]["Jet_hadronFlavour"] for number in varied)


def moved(row, factor):
    """The sum of jet pT, and the type-1 MET, with each stored jet's pT times `factor(j)`."""
    x, y = (row["MET_pt"] * f(row["MET_phi"]) for f in (math.cos, math.sin))
    ht = 0
    for j, (pt, eta, phi) in enumerate(zip(row["Jet_pt"], row["Jet_eta"], row["Jet_phi"], strict=True)):
        hadronic = pt * (1 - row["Jet_muonSubtrFactor"][j])
        if hadronic > 15 and row["Jet_neEmEF"][j] + row["Jet_chEmEF"][j] < 0.9:
            x, y = (
                x - (factor(j) - 1) * hadronic * math.cos(phi),
                y - (factor(j) - 1) * hadronic * math.sin(phi),
            )
        if j in row["kept"] and abs(eta) < 4.5 and pt * factor(j) > (20 if abs(eta) < 2.5 else 30):
            ht += pt * factor(j)
    return ht, math.hypot(x, y)


@pytest.mark.parametrize("smeared", [False, True])
def test_jet_scale_and_resolution(select, declared, cms, sample, smeared):
    fileset, rows = sample
    resolution = declared["jet_resolution"] | {"smear_nominal": smeared, "resolution": None}
    systematics = [declared["jet_scale"], resolution, resolution | {"name": "again"}]
    outcome = select(fileset, selection=TAGGED, systematics=systematics)

    def factor(row, j, word="nom", sign=0):
        pt, eta, match = row["Jet_pt"][j], row["Jet_eta"][j], row["Jet_genJetIdx"][j]
        name = "Summer19UL18_JRV2_MC_ScaleFactor_AK4PFchs"
        sf = cms(name, eta, word) / (1 if smeared else cms(name, eta, "nom"))
        error = 0
        if 0 <= match < len(row["GenJet_pt"]):
            turn = math.remainder(row["GenJet_phi"][match] - row["Jet_phi"][j], 2 * math.pi)
            error = (1 - row["GenJet_pt"][match] / pt) * (
                math.hypot(row["GenJet_eta"][match] - eta, turn) < 0.2
            )
        return (1 + (sf - 1) * error) * (1 + sign * cms("Summer19UL18_V5_MC_Total_AK4PFchs", eta, pt))

    tables = {None: outcome.table, **outcome.variations}
    ways = {
        None: {},
        "jet_scale_down": {"sign": -1},
        "jet_resolution_up": {"word": "up"},
        "again_down": {"word": "down"},
    }
    for name, way in ways.items():
        expected = [
            moved(rows[n], lambda j, n=n, way=way: factor(rows[n], j, **way)) for n in tables[name].event
        ]
        np.testing.assert_allclose(tables[name][["ht", "met"]], expected, rtol=1e-5)


def test_jets_without_a_match_are_smeared_by_the_missing_width(select, declared, cms, tmp_path):
    branches = events(0, 4000)
    branches["Jet_eta"] = branches["Jet_eta"] * 0 + 0.1
    fileset = dataset(write(tmp_path / "a.root", branches, [1000]))
    smearing = declared["jet_resolution"] | {"truth_pt": None, "resolution": 0.1}
    inputs = {"columns": {"first": "Jet_pt[0]"}}
    plain, outcome = (select(fileset, input=inputs, selection=OPEN, systematics=s) for s in ([], [smearing]))
    for word, table in {"nom": outcome.table, "up": outcome.variations["jet_resolution_up"]}.items():
        both = table.merge(plain.table, on="event")
        width = 0.1 * math.sqrt(cms("Summer19UL18_JRV2_MC_ScaleFactor_AK4PFchs", 0.1, word) ** 2 - 1)
        assert np.std(both.first_x / both.first_y) == pytest.approx(width, rel=0.07)


def test_a_scale_factor_is_not_taken_for_a_size(select, declared, sample):
    lookup = declared["jet_resolution"]["lookup"]
    bare = {"type": "jet_resolution", "name": "jer", "lookup": lookup}
    with pytest.raises(ConfigError, match="Add truth_pt"):
        ZeroLepton({"systematics": [bare]})
    fixed = bare | {"lookup": lookup | {"inputs": {"JetEta": "eta", "systematic": "up"}}}
    for truth in (None, "GenJet_pt[Jet_genJetIdx]"):
        with pytest.raises(InputError, match=r"variation of 1\d\d%.*up over nominal"):
            select(sample[0], systematics=[fixed | {"truth_pt": truth}])


def test_generator_scales_follow_the_title(select, real_file):
    path, scales = real_file("nano_dy.root"), {"isr": (2, 0), "fsr": (3, 1), "muR": (7, 1), "muR_muF": (8, 0)}
    systematics = [{"type": "generator_scale", "name": name, "scale": name} for name in scales]
    systematics += [{"type": "weight", "name": "old", "up": "PSWeight[0]", "down": "PSWeight[2]"}]
    outcome = select(dataset(path), selection=by("Jet_btagDeepFlavB", 0.01), systematics=systematics)
    with uproot.open(path) as file:
        stored = {
            row["event"]: row
            for row in file["Events"].arrays(["event", "PSWeight", "LHEScaleWeight"]).tolist()
        }
    table = outcome.table
    assert len(table) > 1
    for name, indices in scales.items():
        for way, index in zip(("up", "down"), indices, strict=True):
            lists = np.array(
                [stored[n]["LHEScaleWeight" if "mu" in name else "PSWeight"] for n in table.event]
            )
            expected = lists[:, index] / (lists[:, 4] if "mu" in name else 1)
            np.testing.assert_allclose(table[f"weight_{name}_{way}"] / table.weight, expected)
    assert "takes PSWeight[0] as up, which here multiplies ISR and FSR by 0.5 and 1" in outcome.notes


@pytest.mark.parametrize(
    "title",
    [
        "PS weights;   [0] is ISR=2 FSR=1; [1] is ISR=1 FSR=2[2] is ISR=0.5 FSR=1; [3] is ISR=1 FSR=0.5;",
        "PS weights [0] isr.murfac=2.0; [1] fsr.murfac=2.0; [2] isr.murfac=0.5; [3] fsr.murfac=0.5;",
        "",
    ],
)
def test_later_orders_of_the_shower_weights(select, tmp_path, title):
    branches = events(PSWeight=ak.Array([[1.1, 1.2, 0.9, 0.8]] * 400))
    with uproot.recreate(tmp_path / "a.root") as file:
        tree = file.mktree("Events", {name: array.type.content for name, array in branches.items()})
        (branch,) = (found for found in tree._cascading._branch_data if found.get("fName") == "PSWeight")
        branch["fTitle"] = title  # uproot has no public way to set it
        tree._cascading.write_anew(file.file.sink)
        tree.extend(branches)
    fileset = dataset(tmp_path / "a.root", sumw=1000)
    systematics = [{"type": "generator_scale", "name": "fsr", "scale": "fsr"}]
    if not title:
        with pytest.raises(InputError, match="does not say which items vary fsr"):
            select(fileset, systematics=systematics)
        return
    table = select(fileset, systematics=systematics).table
    np.testing.assert_allclose(
        table[["weight_fsr_up", "weight_fsr_down"]], np.outer(table.weight, [1.2, 0.8])
    )
