"""The parametrised detector: from generator-level objects to jets, leptons and MET."""

import awkward as ak
import numpy as np

from vhbb_decorr.config.simulation_settings import DetectorSettings
from vhbb_decorr.simulation.truth import delta_r

_OVERLAP = 0.2  # a jet this near to a found lepton is that lepton


def reconstruct(truth: ak.Array, detector: DetectorSettings, rng: np.random.Generator) -> dict[str, ak.Array]:
    """The collections `Jet`, `Electron`, `Muon` and `MET` of events with `GenJet`, `GenLepton`, `GenMET`.

    The number of random draws does not depend on the settings, so two detectors given the same
    generator state see the same fluctuations.
    """
    leptons = _found_leptons(truth.GenLepton, detector, rng)
    true = ak.with_field(truth.GenJet, ak.values_astype(ak.local_index(truth.GenJet), np.int16), "genJetIdx")
    response = ak.unflatten(_response(ak.to_numpy(ak.flatten(true.pt)), detector, rng), ak.num(true))
    is_jet = ~ak.any(delta_r(true, leptons) < _OVERLAP, axis=2)
    true, response = true[is_jet], response[is_jet]

    excess = true.pt * (response - 1)
    x, y = (
        ak.to_numpy(truth.GenMET.pt * along(truth.GenMET.phi) - ak.sum(excess * along(true.phi), axis=1))
        + detector.met_noise * rng.standard_normal(len(truth))
        for along in (np.cos, np.sin)
    )

    jets = ak.with_field(ak.with_field(true, true.pt * response, "pt"), true.mass * response, "mass")
    return {
        "Jet": _by_falling_pt(jets[jets.pt > detector.jet_min_pt]),
        "Electron": _lepton_collection(leptons, 11, mass=0.000511),
        "Muon": _lepton_collection(leptons, 13, mass=0.10566),
        "MET": ak.zip({"pt": np.float32(np.hypot(x, y)), "phi": np.float32(np.arctan2(y, x))}),
    }


def _response(pt: np.ndarray, detector: DetectorSettings, rng: np.random.Generator) -> np.ndarray:
    width = np.sqrt((detector.jet_noise / pt) ** 2 + detector.jet_stochastic / pt + detector.jet_constant**2)
    width *= np.where(rng.random(len(pt)) < detector.jet_tail_fraction, detector.jet_tail_width, 1)
    return np.maximum(detector.jet_scale * (1 + width * rng.standard_normal(len(pt))), 0).astype(np.float32)


def _found_leptons(leptons: ak.Array, detector: DetectorSettings, rng: np.random.Generator) -> ak.Array:
    counts = ak.num(leptons)
    lucky = ak.unflatten(rng.random(int(ak.sum(counts))) < detector.lepton_efficiency, counts)
    max_eta = ak.where(abs(leptons.pdgId) == 11, detector.electron_max_eta, detector.muon_max_eta)
    return leptons[lucky & (leptons.pt > detector.lepton_min_pt) & (abs(leptons.eta) < max_eta)]


def _lepton_collection(leptons: ak.Array, pdg: int, mass: float) -> ak.Array:
    found = _by_falling_pt(leptons[abs(leptons.pdgId) == pdg])
    found = ak.with_field(found, ak.full_like(found.pt, mass), "mass")
    return ak.with_field(found, -np.sign(found.pdgId), "charge")


def _by_falling_pt(objects: ak.Array) -> ak.Array:
    return objects[ak.argsort(objects.pt, axis=1, ascending=False, stable=True)]
