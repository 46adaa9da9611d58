import gzip
import json

import awkward as ak
import numpy as np
import pytest
from scipy import stats

from tests.core.selection.toys import KINEMATICS, dataset, events, write
from vhbb_decorr import ConfigError, InputError, load_config
from vhbb_processors import ZeroLepton
from vhbb_processors.nanoaod.jet_variations import jet_normals


@pytest.fixture(scope="module")
def fileset(tmp_path_factory):
    plain = events()
    branches = events(
        pu=np.full(400, 2.0),
        puUp=np.full(400, 2.5),
        PSWeight=ak.Array([[0.5, 1.5]] * 400),
        GenJet_pt=plain["Jet_pt"][:, ::-1] * 0.75,
        Jet_genJetIdx=ak.local_index(plain["Jet_pt"])[:, ::-1],
    )
    return dataset(write(tmp_path_factory.mktemp("systematics") / "a.root", branches, [1000]))


@pytest.fixture
def corrections(tmp_path):
    def formula(text):
        return {"nodetype": "formula", "expression": text, "parser": "TFormula", "variables": ["pt"]}

    def correction(name, inputs, data):
        inputs = [{"name": name, "type": kind} for name, kind in inputs.items()]
        return {
            "name": name,
            "version": 1,
            "inputs": inputs,
            "output": {"name": "x", "type": "real"},
            "data": data,
        }

    values = {"central": formula("x / 100"), "up": formula("x / 50"), "down": 0.5, "up2": 3.0}
    ways = {
        "nodetype": "category",
        "input": "way",
        "content": [{"key": k, "value": v} for k, v in values.items()],
    }
    bins = {"nodetype": "binning", "input": "pt", "edges": [0.0, 1e4], "content": [0.25], "flow": "error"}
    listed = [correction("sf", {"way": "string", "wp": "string", "flavor": "int", "pt": "real"}, ways)]
    listed += [correction("jes", {"pt": "real"}, bins)]
    path = tmp_path / "corrections.json.gz"
    path.write_bytes(gzip.compress(json.dumps({"schema_version": 2, "corrections": listed}).encode()))
    return path


def test_weights_from_branches_and_columns(select, clean, fileset):
    systematics = [
        {"type": "weight", "name": "pileup", "up": "puUp / pu"},
        {"type": "weight", "name": "isr", "up": "PSWeight[1]", "down": "PSWeight[0]"},
        {"type": "weight", "name": "shape", "up": "1 + mbb / 1000", "down": 1},
    ]
    table = select(fileset, systematics=systematics, input={"weight_factors": ["pu"]}).table
    np.testing.assert_allclose(table.weight, 2 * clean.table.weight)
    factors = {"pileup_up": 1.25, "pileup_down": 0.75, "isr_up": 1.5, "isr_down": 0.5}
    for name, factor in (factors | {"shape_up": 1 + table.mbb / 1000, "shape_down": 1}).items():
        np.testing.assert_allclose(table[f"weight_{name}"], table.weight * factor)


def test_a_varied_weight_that_is_not_finite_is_reported(select, fileset):
    outcome = select(
        fileset, systematics=[{"type": "weight", "name": "w", "up": "1 / (n_jets - 2)", "down": 1}]
    )
    assert outcome.table.weight_w_up.equals(outcome.table.weight)
    assert f"{(outcome.table.n_jets == 2).sum()} events had no finite weight for w up" in outcome.notes


def test_a_whole_weight_in_place_of_a_factor_is_reported(select, fileset):
    outcome = select(fileset, systematics=[{"type": "weight", "name": "w", "up": "puUp * 1e5"}])
    assert "not a whole weight" in outcome.notes


def scale_factor(path, **changes):
    inputs = {"wp": "M", "flavor": "Jet_hadronFlavour", "pt": "pt"}
    declared = {"type": "correction", "name": "btag", "file": path, "correction": "sf", "nominal": "central"}
    return declared | {"per": "b_jet", "inputs": inputs} | changes


def test_a_scale_factor_enters_once_however_often_it_is_varied(select, clean, fileset, corrections):
    systematics = [scale_factor(corrections), scale_factor(corrections, name="other", up="up2")]
    table, base = select(fileset, systematics=systematics).table, clean.table.weight
    product = table.pt_b1 * table.pt_b2
    factors = {"": product / 100**2, "_btag_up": product / 50**2, "_btag_down": 0.25, "_other_up": 9}
    for name, factor in factors.items():
        np.testing.assert_allclose(table[f"weight{name}"], base * factor)


def test_scale_factors_for_each_event_and_each_jet(select, clean, fileset, corrections):
    once = scale_factor(corrections, per="event", inputs={"wp": "M", "flavor": 0, "pt": "met"})
    table = select(
        fileset, systematics=[once, scale_factor(corrections, name="jets", per="jet", up="up2")]
    ).table
    np.testing.assert_allclose(table.weight_jets_up, clean.table.weight * table.met / 100 * 3.0**table.n_jets)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"file": "none.json"}, ConfigError, "none.json: not a readable correctionlib file"),
        ({"correction": "SF"}, ConfigError, "has no 'SF', only sf, jes"),
        ({"inputs": {"pt": "pt"}}, ConfigError, "takes way, wp, flavor, pt"),
        ({"nominal": "nominal"}, InputError, "the lookup fails for 'nominal'"),
        ({"processes": ["vh"]}, ConfigError, "Did you mean 'VH'"),
    ],
)
def test_mistakes_in_a_correction(select, fileset, corrections, changes, error, message):
    with pytest.raises(error, match=f"Systematic 'btag'.*{message}"):
        select(fileset, systematics=[scale_factor(corrections, **changes)])


def test_an_index_beyond_every_list(select, fileset):
    with pytest.raises(InputError, match=r"'PSWeight' has 2 item\(s\), so no \[2\]"):
        select(fileset, systematics=[{"type": "weight", "name": "fsr", "up": "PSWeight[2]"}])


def moved_by_hand(path, factor):
    old = {name: ak.values_astype(array, float) for name, array in events().items()}
    x, y = (
        old["MET_pt"] * f(old["MET_phi"]) - ak.sum((factor - 1) * old["Jet_pt"] * f(old["Jet_phi"]), axis=1)
        for f in (np.cos, np.sin)
    )
    changes = {"Jet_pt": old["Jet_pt"] * factor, "Jet_mass": old["Jet_mass"] * factor}
    return dataset(write(path, events(**changes, MET_pt=np.hypot(x, y), MET_phi=np.arctan2(y, x)), [1000]))


def test_a_jet_variation_is_the_selection_of_moved_jets(select, clean, fileset, corrections, tmp_path):
    lookup = {"file": corrections, "correction": "jes", "inputs": {"pt": "pt"}}
    systematics = [
        {"type": "jet_scale", "name": "number", "size": 0.25},
        {"type": "jet_scale", "name": "formula", "size": "where(abs(eta) < 9, 0.25, 0)"},
        {"type": "jet_scale", "name": "lookup", "lookup": lookup},
        {"type": "jet_resolution", "name": "truth", "size": 1, "truth_pt": "GenJet_pt[Jet_genJetIdx]"},
    ]
    outcome = select(fileset, systematics=systematics, input={"chunksize": 250})
    assert outcome.table.equals(clean.table)
    variations, columns = outcome.variations, ["event", "weight", *KINEMATICS]
    for way, factor in (("up", 1.25), ("down", 0.75)):
        expected = select(moved_by_hand(tmp_path / f"{way}.root", factor)).table
        assert set(expected.event) != set(clean.table.event)
        for item in systematics:
            np.testing.assert_allclose(variations[f"{item['name']}_{way}"][columns], expected[columns], 1e-9)


def test_a_true_jet_counts_only_within_the_radius(select, clean, fileset, tmp_path):
    jets = events()
    # Across the seam in φ, and at ΔR = 0.18 in even events and 0.22 in odd ones.
    truth = {
        "GenJet_pt": jets["Jet_pt"] * 0.9,
        "GenJet_eta": jets["Jet_eta"] + np.where(jets["event"] % 2, 0.196, 0.15),
        "GenJet_phi": jets["Jet_phi"] + 0.1 - 2 * np.pi,
        "Jet_genJetIdx": ak.local_index(jets["Jet_pt"]),
    }
    smearing = {"type": "jet_resolution", "name": "jer", "size": 0.5, "truth_pt": "GenJet_pt[Jet_genJetIdx]"}
    systematics = [smearing, smearing | {"name": "wide", "match_radius": 0.4}]
    outcome = select(dataset(write(tmp_path / "a.root", jets | truth, [1000])), systematics=systematics)
    for name, odd in ("jer_up", 1), ("wide_up", 1.05):
        both = outcome.variations[name].merge(clean.table, on="event")
        np.testing.assert_allclose(
            both.pt_b1_x / both.pt_b1_y, np.where(both.event % 2, odd, 1.05), rtol=1e-6
        )
    assert not outcome.notes
    assert "NOT limited to ΔR < 0.2" in select(fileset, systematics=[smearing]).notes


def test_smearing_belongs_to_the_event(select, clean, fileset):
    systematics = [{"type": "jet_resolution", "name": "jer", "size": 0.03}]
    first, second = (
        select(fileset, systematics=systematics, input={"chunksize": n}).variations for n in (90, 400)
    )
    assert list(first) == ["jer_up"]
    assert first["jer_up"].equals(second["jer_up"])
    both = first["jer_up"].merge(clean.table, on="event")
    assert np.std(both.pt_b1_x / both.pt_b1_y) == pytest.approx(0.03, rel=0.25)


def test_the_draws_are_independent_normals():
    numbers, offsets = {"run": np.ones(20_000, int), "event": np.arange(20_000)}, np.arange(0, 40_001, 2)
    draws = jet_normals(numbers, offsets, "jer")
    assert stats.kstest(draws, "norm").pvalue > 0.01
    for other in (np.roll(draws, 1), np.roll(draws, 2), jet_normals(numbers, offsets, "jer2")):
        assert abs(np.corrcoef(draws, other)[0, 1]) < 0.02


def test_other_processes_keep_their_nominal_rows(select, fileset, tmp_path):
    other = dataset(write(tmp_path / "b.root", events(400, 800), [1000]), process="top")
    systematics = [
        {"type": "jet_scale", "name": "jes", "size": 0.1, "processes": ["VH"]},
        {"type": "weight", "name": "pileup", "up": "puUp", "processes": ["VH"]},
    ]
    outcome = select({"a": fileset, "b": other}, systematics=systematics)
    nominal, varied = (
        t[t.process == "top"].reset_index(drop=True) for t in (outcome.table, outcome.variations["jes_up"])
    )
    assert len(nominal) > 50
    assert varied.equals(nominal)
    assert nominal.weight_pileup_up.equals(nominal.weight)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"type": "normalisation", "up": 1.1, "down": 0.9}, "opposite sign"),
        ({"type": "jet_scale"}, "either size or lookup"),
        ({"type": "jet_scale", "size": 0.1, "name": "../x"}, "name"),
        ({"type": "weight", "upp": "1"}, "Did you mean 'up'"),
    ],
)
def test_mistakes_in_a_declaration(declared, message):
    with pytest.raises(ConfigError, match=message):
        load_config({"systematics": [{"name": "s"} | declared]})


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"type": "jet_scale", "size": 1.02}, "a size of 1.02 is a variation of 102%"),
        ({"type": "jet_resolution", "size": 1.15, "truth_pt": "x"}, "115%"),
        ({"type": "weight", "up": 0.02}, "Write 1.02 for ±2%"),
        ({"type": "normalisation", "up": 1.02}, r"\+102%"),
        ({"type": "normalisation", "up": "2%"}, r"^(?!.*down).*up: "),
    ],
)
def test_factors_and_changes_are_not_confused(declared, message):
    with pytest.raises(ConfigError, match=message):
        ZeroLepton({"systematics": [{"name": "s"} | declared]})


def test_a_quoted_normalisation():
    (item,) = load_config({"systematics": [{"name": "s", "type": "normalisation", "up": "0.02"}]}).systematics
    assert (item.up, item.down) == (0.02, -0.02)


def test_one_factor_of_an_event_enters_once_and_two_factors_twice(select, clean, fileset, corrections):
    def once(name, pt, **changes):
        return (
            scale_factor(corrections, name=name, per="event", inputs={"wp": "M", "flavor": 0, "pt": pt})
            | changes
        )

    systematics = [once("a", "met"), once("b", "MET_pt", up="up2"), once("c", "minimum(met, 200)")]
    table = select(fileset, systematics=[*systematics, once("d", "pt_b1", where="n_jets == 3")]).table
    base = clean.table.weight * np.where(table.n_jets == 3, table.pt_b1 / 100, 1)
    np.testing.assert_allclose(table.weight, base * table.met / 100)
    np.testing.assert_allclose(table.weight_b_up, base * 3)


def test_formulas_follow_a_jet_variation(select, fileset, tmp_path):
    inputs = {
        "jets": {"require": "(Jet_pt > 40) | (abs(eta) < 1)"},
        "columns": {"lead": "Jet_pt[0]", "heavy": "Jet_mass[0]", "x": "MET_pt * cos(MET_phi)"},
        "weight_factors": ["MET_pt / 200"],
        "flags": ["MET_pt > 170"],
        "filter": "(Jet_pt[0] > 90) & (mbb < 200)",
    }
    slope = {"type": "weight", "name": "slope", "up": "1 + Jet_pt[1] / 1000"}
    outcome = select(
        fileset, input=inputs, systematics=[slope, {"type": "jet_scale", "name": "jes", "size": 0.125}]
    )
    expected = select(moved_by_hand(tmp_path / "a.root", 1.125), input=inputs, systematics=[slope]).table
    assert 10 < outcome.cutflow["filter"] == len(outcome.table) < outcome.cutflow["dphi_bb"]
    columns = expected.columns.drop(["dataset", "process"])
    np.testing.assert_allclose(outcome.variations["jes_up"][columns], expected[columns], 1e-9)


def test_a_branch_that_cannot_follow_is_reported(select, tmp_path):
    fileset = dataset(write(tmp_path / "a.root", events(MET_significance=np.ones(400)), [1000]))
    systematics = [{"type": "jet_scale", "name": "jes", "size": 0.1, "where": "abs(eta) > 9"}]
    outcome = select(fileset, input={"columns": {"s": "MET_significance"}}, systematics=systematics)
    assert "MET_significance keeps its nominal value" in outcome.notes
    assert outcome.variations["jes_up"].equals(outcome.table)
