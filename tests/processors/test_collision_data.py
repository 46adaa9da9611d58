import json

import awkward as ak
import numpy as np
import pytest

from tests.core.selection.toys import KINEMATICS, collisions, dataset, events, write
from vhbb_decorr import ConfigError, InputError
from vhbb_processors.quality import LuminosityMask

TAGGER = {"tagging": "discriminant", "discriminant": "Jet_btag", "working_point": 0.5}
ENTRY = np.arange(400)


def recorded(**changes):
    """The toy events with a perfect tagger in place of the truth."""
    tag = ak.where(events()["Jet_hadronFlavour"] == 5, 0.9, 0.1)
    return events(**{"Jet_btag": tag, "Jet_hadronFlavour": None, "genWeight": None} | changes)


def test_data_weighs_one_and_has_no_variations(select, clean, tmp_path):
    simulated = write(tmp_path / "mc.root", recorded(genWeight=np.ones(400), pu=np.full(400, 3.0)), [1000])
    fileset = {"mc": dataset(simulated), "run": collisions(write(tmp_path / "data.root", recorded()))}
    systematics = [
        {"type": "jet_scale", "name": "jes", "size": 0.1},
        {"type": "weight", "name": "w", "up": "pu"},
    ]
    outcome = select(fileset, selection=TAGGER, systematics=systematics, input={"weight_factors": ["pu"]})
    data, mc = (outcome.table.query("process == @name").reset_index() for name in ("data", "VH"))
    assert data[KINEMATICS].equals(clean.table[KINEMATICS])
    assert set(data.weight) == set(data.weight_w_up) == {1}
    assert set(mc.weight) == {3 * 2.0 * 140_000 / 1000}  # no tagging efficiency
    assert set(outcome.variations["jes_up"].process) == {"VH"}
    assert outcome.selection.collision_datasets == ["run"]
    assert outcome.notes == "The config gives no luminosity, so cross sections are multiplied by 140 fb⁻¹."


def test_mask_triggers_and_flags(select, clean, tmp_path):
    numbers = {"run": 100 + ENTRY // 200, "luminosityBlock": ENTRY % 10}
    branches = recorded(**numbers, A=ENTRY % 2 == 0, B=ENTRY % 3 == 0, ok=ENTRY % 7 != 0, n=ENTRY)
    mask = tmp_path / "golden.json"
    mask.write_text('{"100": [[0, 3], [8, 8]],\r\n "101": [[1, 9]]}', encoding="utf-16")
    inputs = {"lumi_mask": mask, "triggers": ["A", "B", "C"], "flags": ["ok", "n > 10"]}
    simulated = write(tmp_path / "mc.root", branches | {"genWeight": ak.Array(np.ones(400))}, [1])
    fileset = {"run": collisions(write(tmp_path / "data.root", branches)), "mc": dataset(simulated)}
    outcome = select(fileset, selection=TAGGER, input=inputs)
    good = np.where(ENTRY < 200, np.isin(ENTRY % 10, [0, 1, 2, 3, 8]), ENTRY % 10 > 0)
    cuts = np.logical_and.accumulate(
        [good, (ENTRY % 2 == 0) | (ENTRY % 3 == 0), (ENTRY % 7 != 0) & (ENTRY > 10)]
    )
    counts = list(outcome.selection.cutflow["run"].items())[:4]
    assert counts == list(
        zip(("all", "lumi_mask", "trigger", "flags"), (400, *cuts.sum(axis=1)), strict=True)
    )
    assert outcome.selection.cutflow["mc"]["lumi_mask"] == 400
    kept = set(branches["event"][cuts[-1]].tolist()) & set(clean.table.event)
    assert set(outcome.table.query("process == 'data'").event) == kept
    assert "the trigger C is not in every file" in outcome.notes
    for wrong in ({"triggers": ["C"]}, {"flags": ["ok", "C"]}):
        with pytest.raises(InputError, match="no branch 'C'"):
            select(fileset, selection=TAGGER, input=wrong)
    mask.write_text('{"7": [[0, 9]]}')
    assert "'run': input.lumi_mask removes ALL" in select(fileset, selection=TAGGER, input=inputs).notes


def test_data_that_is_doubled_or_incomplete_is_reported(select, tmp_path):
    first, second = (write(tmp_path / f"{name}.root", recorded()) for name in "ab")
    assert "counted twice" in select(collisions(first, second), selection=TAGGER).notes
    assert (
        "counted twice" in select({"a": collisions(first), "b": collisions(second)}, selection=TAGGER).notes
    )
    assert "falls short" in select(collisions(first, second), selection=TAGGER, input={"max_files": 1}).notes


def test_data_cannot_be_tagged_by_truth(select, tmp_path):
    with pytest.raises(InputError, match="collision data has no truth flavour"):
        select(collisions(write(tmp_path / "a.root", events())))
    with pytest.raises(ConfigError, match="need 'tagging: discriminant'"):
        select(dataset(tmp_path / "a.root"), selection={"discriminant": "Jet_btag", "working_point": 0.5})


def test_the_mask_equals_its_twin(tmp_path):
    rng, (run, block) = np.random.default_rng(0), np.divmod(np.arange(66), 11)
    for _ in range(100):
        listed = rng.permutation(5)[: rng.integers(1, 6)].tolist()
        runs = {number: np.sort(rng.integers(10, size=(rng.integers(1, 4), 2))).tolist() for number in listed}
        (tmp_path / "mask.json").write_text(json.dumps(runs))
        slow = [any(a <= b <= c for a, c in runs.get(r, ())) for r, b in zip(run, block, strict=True)]
        assert LuminosityMask(tmp_path / "mask.json")(run, block).tolist() == slow


@pytest.mark.parametrize("text", ["", "{}", "[1]", '{"1": [1, 2]}', '{"1": [[5, 2]]}', '{"x": [[1, 2]]}'])
def test_a_broken_mask(tmp_path, text):
    (tmp_path / "mask.json").write_text(text)
    with pytest.raises(ConfigError, match=r"mask\.json: not a readable luminosity mask"):
        LuminosityMask(tmp_path / "mask.json")
