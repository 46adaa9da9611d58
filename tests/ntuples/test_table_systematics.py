"""Variations that ntuples store as other weights, branches and trees."""

import numpy as np
import pytest

from tests.ntuples.flat_files import fileset, rows, write
from tests.runs import undertrained
from vhbb_decorr import AnalysisWarning, VhbbError

pytestmark = undertrained
INPUT = {"weight": "w", "event": "evt"}
NUMBERS = ["run", "luminosityBlock", "event"]


def test_weights_are_varied_by_factors_and_by_replacement(table, tmp_path):
    pileup = np.where(np.arange(300) < 5, 0, 0.9)
    own = rows(pu=pileup, pu_up=pileup + 0.2, f=np.full(300, 1.1), whole=np.full(300, 3.0))
    events = table(
        fileset(tmp_path, sig=own, bkg=rows(seed=1, pu=pileup), data=rows(seed=2, w=None)),
        input=INPUT | {"weight": "w * pu"},
        systematics=[
            {"name": "a", "type": "weight", "up": "f", "processes": ["sig"]},
            {"name": "b", "type": "replacement_weight", "up": "whole", "down": "w / 2", "processes": ["sig"]},
            {
                "name": "c",
                "type": "replacement_weight",
                "up": "pu_up",
                "replaces": "pu",
                "processes": ["sig"],
            },
        ],
    ).nominal
    w, signal, rest = own["w"], events.query("process == 'sig'"), events.query("process != 'sig'")
    expected = {
        "a": (w * pileup * 1.1, w * pileup * 0.9),
        "b": (3, w / 2),
        "c": (w * (pileup + 0.2), w * (pileup - 0.2)),
    }
    for name, pair in expected.items():
        for way, weights in zip(("up", "down"), pair, strict=True):
            np.testing.assert_allclose(signal[f"weight_{name}_{way}"], weights)
            assert rest[f"weight_{name}_{way}"].equals(rest["weight"])


@pytest.mark.parametrize(
    ("nominal", "varied", "keys"),
    [
        ("m", "m_JESUp", {"up": "_JESUp"}),
        ("m", "JESUp_m", {"up": "JESUp_{}"}),
        ("m_NOSYS", "m_JES__1up", {"up": "_JES__1up", "nominal": "_NOSYS"}),
        ("m", "other", {"up": {"m": "other"}}),
        ("m", "other", {"up": {"m": "m + 10"}}),
    ],
)
def test_varied_branches_are_selected_anew_and_keep_their_numbers(table, tmp_path, nominal, varied, keys):
    mass = rows()["mass"].astype(float)
    own = rows(evt=None, mass=None, **{nominal: mass, varied: mass + 10})
    events = table(
        fileset(tmp_path, bkg=own),
        input={
            "weight": "w",
            "filter": "twice > 200",
            "columns": {"twice": f"2 * {nominal}"},
            "chunksize": 170,
        },
        systematics=[{"name": "jes", "type": "branches", **keys}],
    )
    (up,) = events.variations.values()
    assert sorted(up[nominal]) == sorted(mass[mass > 90] + 10) and len(up) > len(events.nominal)
    both = events.nominal.merge(up, on=NUMBERS)
    assert len(both) == len(events.nominal) and (both["twice_y"] - both["twice_x"]).round(6).eq(20).all()
    assert (varied in up) == ("m + 10" in str(keys))


def with_trees(path, seed, size=300, **changes):
    """The varied trees have other events than the nominal one, in another order, and lack a branch."""
    whole = rows(size, seed, signal=path.stem == "sig", **changes)
    trees = {
        name: {key: values[part] for key, values in (whole | {"mass": whole["mass"] + shift}).items()}
        for name, part, shift in (("JES__1up", np.s_[:20:-1], 3), ("JES__1down", np.s_[:2], -3))
    }
    nominal = {key: values[:-50] for key, values in whole.items()} | {"extra": np.ones(size - 50)}
    return write(path, nominal, **trees)


TREES = [{"name": "jes", "type": "tree", "up": "JES__1up", "down": "JES__1down"}]


@pytest.mark.parametrize(
    ("changes", "stored"),
    [({}, "differences"), ({"evt": np.arange(300)}, "whole")],
    ids=["distinct", "numbered afresh"],
)
def test_varied_trees_are_read_whole_and_keep_their_numbers(table, tmp_path, changes, stored):
    files = {"bkg": [with_trees(tmp_path / f"{seed}.root", seed, **changes) for seed in (1, 2)]}
    events = table(
        files, input=INPUT | {"tree": "nominal", "chunksize": 60, "variations": stored}, systematics=TREES
    )
    up, down = (events.variations[f"jes_{way}"] for way in ("up", "down"))
    assert (len(events.nominal), len(up), len(down)) == (500, 2 * 279, 4)
    both = events.nominal.merge(up, on=NUMBERS)
    assert len(both) == 2 * 229 and both["x_x"].equals(both["x_y"])


@pytest.mark.parametrize(
    ("systematic", "changes", "message"),
    [
        (TREES[0], {"evt": None}, "no numbers that tell them apart"),
        (TREES[0], {"evt": np.zeros(300)}, "no numbers that tell them apart"),
        ({"type": "tree", "up": "JER"}, {}, "no tree 'JER'"),
        ({"type": "branches", "up": "_up"}, {}, "replaces no branch"),
        ({"type": "branches", "up": {"m": "mass"}}, {}, "no branch 'm'"),
        ({"type": "replacement_weight", "up": "y", "replaces": "x"}, {}, "changes nothing"),
    ],
)
def test_a_variation_that_would_be_wrong_is_refused(table, tmp_path, systematic, changes, message):
    inputs = {"weight": "w", "tree": "nominal", "event": None if changes.get("evt", 1) is None else "evt"}
    with pytest.raises(VhbbError, match=message):
        table(
            {"bkg": [with_trees(tmp_path / "a.root", 1, **changes)]},
            input=inputs,
            systematics=[{"name": "a"} | systematic],
        )


def test_stored_variations_reach_the_fit(analysis, tmp_path):
    files = {
        name: [with_trees(tmp_path / f"{name}.root", seed, 1500)] for seed, name in enumerate(("sig", "bkg"))
    }
    config = {
        "processor": "table",
        "input": INPUT | {"tree": "nominal"},
        "training": {"protect": "mass", "inputs": ["x", "y"], "method": "plain", "steps": 30},
        "fit": {"binning": [50, 110, 125, 140, 200], "bootstrap": 20},
        "systematics": [
            {"name": "jes", "type": "tree", "up": "JES__1up"},
            {"name": "bow", "type": "replacement_weight", "up": "w * (1 + 0.5 * (abs(mass - 125) < 15))"},
        ],
    }
    (entry,) = analysis(config).run(files, report=False)["analyses"].values()
    assert 0 < entry["asimov_significance_systematics"] < 0.9 * entry["asimov_significance_mcstat"]


@pytest.mark.parametrize(
    ("kind", "up", "other"),
    [("weight", "w", "replacement_weight"), ("replacement_weight", "1 + x / 99", "weight")],
)
def test_a_whole_weight_is_not_taken_for_a_factor_in_silence(table, tmp_path, kind, up, other):
    with pytest.warns(AnalysisWarning, match=f"300 events changed weight .* its type is {other}"):
        table(
            fileset(tmp_path, sig=rows(signal=True)),
            input=INPUT,
            systematics=[{"name": "a", "type": kind, "up": up}],
        )


def test_a_branch_that_is_varied_one_way_only_is_told_of(table, tmp_path):
    own = rows(**dict.fromkeys(["x_up", "x_dn", "y_up", "y_down"], np.ones(300)))
    with pytest.warns(AnalysisWarning, match="'a' varies y in only one direction"):
        table(
            fileset(tmp_path, sig=own),
            input=INPUT,
            systematics=[{"name": "a", "type": "branches", "up": "_up", "down": "_dn"}],
        )


def test_varied_text_moves_events_between_regions(table, tmp_path):
    own = rows(region=["SR", "CR"] * 150, region_up=["SR", "SR", "CR"] * 100, mass_up=rows()["mass"])
    events = table(
        fileset(tmp_path, a=own),
        input=INPUT | {"filter": "region == 'SR'"},
        systematics=[{"name": "jes", "type": "branches", "up": "_up"}],
    )
    assert len(events.nominal) == 150 and events.variations["jes_up"]["region"].tolist() == ["SR"] * 200


def test_trees_named_after_merged_samples(table, tmp_path):
    own, files = rows(evt=np.arange(300) % 200), {}
    for name in ("tt", "wj"):
        trees = {f"{name}_NoSys": own, f"{name}_JER__1up": own | {"mass": own["mass"] + 3}}
        files[name] = {"files": {write(tmp_path / f"{name}.root", own, **trees): f"{name}_NoSys"}}
    systematic = {"name": "jer", "type": "tree", "up": "_JER__1up", "nominal": "_NoSys"}
    events = table(files, input=INPUT | {"chunksize": 130}, systematics=[systematic])
    assert events.variations["jer_up"][NUMBERS].equals(events.nominal[NUMBERS])  # and so the folds
    assert (events.variations["jer_up"]["mass"] - events.nominal["mass"]).tolist() == pytest.approx(
        [3] * 600, 1e-4
    )


@pytest.mark.parametrize(("lost", "inputs"), [("weight", {}), ("fired", {"triggers": "fired"})])
def test_a_varied_tree_needs_the_weight_and_the_triggers(table, tmp_path, lost, inputs):
    own = rows(weight=rows()["w"], fired=np.ones(300, bool))
    path = write(tmp_path / "a.root", own, up={name: own[name] for name in own if name != lost})
    with pytest.raises(VhbbError, match=f"'up' has no branch '{lost}'"):
        table(
            {"a": [path]},
            input={"event": "evt", "tree": "nominal"} | inputs,
            systematics=[{"name": "a", "type": "tree", "up": "up"}],
        )
