import awkward as ak
import numpy as np
import pytest

from vhbb_decorr.config.simulation_settings import DetectorSettings
from vhbb_decorr.simulation.detector import reconstruct


def measure(jets=(), leptons=(), events=20_000, **detector):
    """Many copies of one event, with 200 GeV of neutrinos along y."""
    jet = {"pt": 100.0, "eta": 0.0, "phi": 0.0, "mass": 10.0, "hadronFlavour": 5}
    lepton = {"pt": 40.0, "eta": 0.0, "phi": 3.0, "pdgId": 11}
    one = {
        "GenJet": ak.Array([[jet | changes for changes in jets], [jet]]),
        "GenLepton": ak.Array([[lepton | changes for changes in leptons], [lepton]]),
        "GenMET": ak.Array([{"pt": 200.0, "phi": np.pi / 2}] * 2),
    }
    truth = ak.to_packed(ak.Array(one)[np.zeros(events, int)])
    return reconstruct(truth, DetectorSettings(**detector), np.random.default_rng(1))


def test_jet_resolution_scale_and_tails():
    width = 100 * np.sqrt(0.03**2 + 0.6 / 100 + 0.04**2)
    jets = measure([{}])["Jet"][:, 0]
    assert (ak.mean(jets.pt), ak.std(jets.pt)) == pytest.approx((100, width), rel=0.015)
    assert ak.all(np.isclose(jets.mass, jets.pt / 10))
    jets = ak.flatten(measure([{}], jet_scale=0.9, jet_tail_fraction=0.2, jet_tail_width=2)["Jet"])
    assert (ak.mean(jets.pt), ak.std(jets.pt)) == pytest.approx((90, 0.9 * width * 1.6**0.5), rel=0.02)


def test_met_balances_the_jets_mismeasurement():
    event = measure([{}], met_noise=0, events=50)
    met = event["MET"]
    assert (met.pt * np.cos(met.phi)).tolist() == pytest.approx(
        (100 - event["Jet"].pt[:, 0]).tolist(), abs=1e-3
    )
    met = measure(met_noise=15)["MET"]
    assert ak.std(met.pt * np.cos(met.phi)) == pytest.approx(15, rel=0.02)
    assert ak.mean(met.pt * np.sin(met.phi)) == pytest.approx(200, abs=0.4)


def test_a_lepton_is_found_or_else_is_a_jet():
    event = measure([{"phi": -3.1}], [{"phi": 3.1}])
    assert ak.mean(ak.num(event["Electron"])) == pytest.approx(0.93, abs=0.006)
    assert ak.all(ak.num(event["Electron"]) + ak.num(event["Jet"]) == 1)


def test_acceptance_and_order():
    leptons = [{"eta": 2.6}, {"eta": -2.6, "pdgId": -13}, {"pt": 4.0, "pdgId": 13}]
    event = measure([{"pt": 1.0}, {"pt": 60.0}, {"pt": 600.0}], leptons, events=1, lepton_efficiency=1)
    assert event["Electron"].tolist() == [[]]
    assert event["Muon"].charge.tolist() == [[1]]
    assert event["Jet"].genJetIdx.tolist() == [[2, 1]]
