import importlib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

STUDY = Path(__file__).parents[3] / "examples" / "gain_study"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(STUDY)
    return importlib.import_module


def event(*jets):
    fields = ("pt", "eta", "phi", "mass", "hadronFlavour")
    return {
        "Jet": ak.Array([[dict(zip(fields, jet, strict=True)) for jet in jets], []]),
        "MET": ak.Array([{"pt": 200.0, "phi": 3.0}] * 2),
    }


def imbalance(event):
    def vector(objects):
        return objects.pt * np.exp(1j * objects.phi)

    return (vector(event["MET"]) + ak.sum(vector(event["Jet"]), axis=1)).tolist()


def test_smearing_moves_met_with_the_jets(script):
    before = event((100.0, 0.0, 0.0, 5.0, 5), (80.0, 1.0, 1.0, 5.0, 5))
    after = script("variants").coarser_jets(before, np.random.default_rng(0))
    assert ak.all(after["Jet"].pt != before["Jet"].pt)
    assert imbalance(after) == pytest.approx(imbalance(before))


def test_near_jets_merge_and_keep_their_momentum(script):
    before = event((100.0, 0.0, 3.0, 5.0, 0), (50.0, 0.0, -2.8, 5.0, 5), (30.0, 0.7, 3.0, 5.0, 0))
    after = script("variants").wider_jets(before, None)
    assert after["Jet"].hadronFlavour.tolist() == [[5, 0], []]
    assert imbalance(after) == pytest.approx(imbalance(before))


def test_the_scripts_run_on_the_reference_sample(script, reference_events, expected):
    gain = script("gain")
    row = gain.study(reference_events, gain.VARIANTS["tenth"], seeds=1, steps=20)
    assert float(row["cuts, σ"]) > expected["cuts_paper"]["asimov_significance"]
    assert row["signal's mbb"] == "113 ± 16"
    zh = script("fresh").shapes(reference_events[reference_events.dataset == "ZH"])
    assert zh["selected"] == expected["cutflow"]["ZH"]["dphi_bb"]
