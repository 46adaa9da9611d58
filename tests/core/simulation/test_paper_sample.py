"""The scripts in examples/paper_sample. Their own runs take hours, so these try their logic."""

import importlib
import json
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
from scipy.optimize import minimize

import vhbb_decorr
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.simulation.madgraph.process_card import read_process_card
from vhbb_decorr.simulation.production import simulate

YIELDS, SECONDS = pd.Series([15.0, 2.0, 12.0]), pd.Series([0.06, 0.3, 0.8])


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples" / "paper_sample")
    return importlib.import_module


def test_no_other_sharing_of_the_time_gives_more_effective_events(script):
    numbers = script("make").shared_out(YIELDS, SECONDS, events=100, budget=12)
    limits = [
        {"type": "eq", "fun": lambda n: n.sum() - 100},
        {"type": "ineq", "fun": lambda n: 12 - n @ SECONDS},
    ]
    best = minimize(
        lambda n: (YIELDS**2 / n).sum(), [90, 5, 5], bounds=[(0.1, 100)] * 3, constraints=limits, tol=1e-10
    )
    assert numbers.to_numpy() == pytest.approx(best.x, rel=0.01)
    with pytest.raises(SystemExit, match="more --core-hours"):
        script("make").shared_out(YIELDS, SECONDS, events=100, budget=5)


def test_it_generates_until_the_sample_is_large_enough_and_packs_it(script, monkeypatch, tmp_path):
    """With the quick back end in place of MadGraph, and a sample of a hundred events."""
    make = script("make")

    def quickly(out, processes, events, **_):
        return simulate(
            out, processes=processes, events=events, settings=SimulationSettings(events_per_job=150)
        )

    monkeypatch.setattr(vhbb_decorr, "simulate", quickly)
    small = {"JOB": 150, "SELECTED": {"signal": 60, "background": 40}, "SIGNAL": ["ZH"]}
    for name, value in (small | {"COST": {name: make.COST[name] for name in ("ZH", "ZZ")}}).items():
        monkeypatch.setattr(make, name, value)
    monkeypatch.setattr(sys, "argv", ["make.py", str(tmp_path), "--workers", "1"])
    make.main()
    assert list(json.loads((tmp_path / "sample/fileset.json").read_text())) == ["ZH", "ZZ"]
    for name, least in (("ZH", 60), ("ZZ", 40)):
        with uproot.open(tmp_path / f"sample/{name}.root") as file:
            assert least <= file["Events"].num_entries < 2 * least
            assert file["Runs/genEventCount"].array()[0] > 150


def test_the_loose_cards_keep_all_that_the_cards_keep(script, tmp_path):
    validate = script("validate")
    for name in validate.EVENTS:
        loose = validate.LOOSE_TOP if name == "ttbar" else validate.LOOSE
        for key, value in validate.cuts_of(name).items():
            upper_limit = key.startswith(("most_", "jet_pt", "jet_dr", "etab"))
            assert loose[key] >= value if upper_limit else loose[key] <= value, (name, key)
        card = read_process_card(validate.loose_card(name, tmp_path))
        assert card.digest != read_process_card(validate.CARDS / f"{name}.mg5").digest


def test_a_top_pair_passes_by_a_lost_lepton_but_not_with_four_jets(script):
    def event(neutrino_pt, lepton_pt, second_quark_pt):
        rows = [(5, 80, 0, 3.0), (-5, 50, 1, 2.5), (12, neutrino_pt, 0, 0), (-11, lepton_pt, 0, 0.2)]
        rows += [(1, 60, -1, -2.0), (-2, second_quark_pt, -2, 1.5)]
        return [{"pdgId": code, "pt": pt, "eta": eta, "phi": phi, "mass": 0.0} for code, pt, eta, phi in rows]

    validate = script("validate")
    events = ak.Array([event(150, 10, 20), event(60, 100, 20), event(60, 40, 20), event(150, 10, 70)])
    assert np.array_equal(validate.passes(events, validate.cuts_of("ttbar")), [True, True, False, False])
