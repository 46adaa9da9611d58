"""From Pythia's event records to what a perfect detector would see, and then to what ours does."""

import awkward as ak
import numpy as np

from vhbb_decorr.config.simulation_settings import DetectorSettings
from vhbb_decorr.simulation.processes import NEUTRINOS

_FIRST_HADRON_STATUS = 81  # Pythia's codes below this belong to the hard process and the showers
_MIN_HADRON_PT = 5.0
_MIN_LEPTON_PT = 3.0
_OVERLAP = 0.2  # a jet this near to a found lepton is that lepton


def _delta_r(one: ak.Array, other: ak.Array) -> ak.Array:
    """ΔR of every object in `one` (second axis) to every object in `other` (third axis)."""
    a, b = ak.unzip(ak.cartesian([one, other], nested=True))
    return np.hypot(a.eta - b.eta, (a.phi - b.phi + np.pi) % (2 * np.pi) - np.pi)


def _holds_quark(ids: np.ndarray, quark: int) -> np.ndarray:
    is_hadron = (ids > 100) & (ids // 10 % 10 > 0)  # diquarks have a zero there
    return is_hadron & (np.maximum(ids // 100 % 10, ids // 1000 % 10) == quark)


def truth_of(particles: ak.Array, jets: ak.Array, radius: float) -> ak.Array:
    """Records of `GenJet` (`jets` with their flavour), `GenLepton` (prompt e and μ) and `GenMET`."""
    counts = ak.to_numpy(ak.num(particles))
    event = np.repeat(np.arange(len(counts)), counts)
    start = (np.cumsum(counts) - counts)[event]
    pdg, status, mother, daughter = (
        ak.to_numpy(ak.flatten(particles[name])) for name in ("id", "status", "mother1", "daughter1")
    )
    px, py, pz = (ak.to_numpy(ak.flatten(particles["p", name])) for name in ("px", "py", "pz"))
    ids = np.abs(pdg)

    def objects(chosen: np.ndarray, min_pt: float) -> ak.Array:
        rows = np.flatnonzero(chosen)
        rows = rows[np.hypot(px[rows], py[rows]) > min_pt]
        pt = np.hypot(px[rows], py[rows])
        fields = {"pt": pt, "eta": np.arcsinh(pz[rows] / pt), "phi": np.arctan2(py[rows], px[rows])}
        flat = ak.zip(
            {name: values.astype(np.float32) for name, values in fields.items()} | {"pdgId": pdg[rows]}
        )
        return ak.unflatten(flat, np.bincount(event[rows], minlength=len(counts)))

    flavour = ak.zeros_like(jets.pt, dtype=np.uint8)
    for quark in (4, 5):
        heavy = _holds_quark(ids, quark)
        hadrons = objects(heavy & ~heavy[start + daughter], _MIN_HADRON_PT)  # the last of a decay chain
        flavour = ak.where(_is_nearest(jets, hadrons, radius), np.uint8(quark), flavour)

    prompt = np.abs(status) < _FIRST_HADRON_STATUS
    from_prompt_tau = (prompt & (ids == 15))[start + mother]
    leptons = objects((status > 0) & np.isin(ids, (11, 13)) & (prompt | from_prompt_tau), _MIN_LEPTON_PT)

    unseen = (status > 0) & np.isin(ids, NEUTRINOS)
    x, y = (np.bincount(event[unseen], p[unseen], len(counts)) for p in (px, py))
    return ak.Array(
        {
            "GenJet": ak.with_field(jets, ak.values_astype(flavour, np.uint8), "hadronFlavour"),
            "GenLepton": leptons,
            "GenMET": ak.zip({"pt": np.float32(np.hypot(x, y)), "phi": np.float32(np.arctan2(y, x))}),
        }
    )


def _is_nearest(jets: ak.Array, hadrons: ak.Array, radius: float) -> ak.Array:
    """For each jet, whether it is some hadron's nearest: one hadron never labels two jets."""
    distance = _delta_r(hadrons, jets)
    nearest = ak.drop_none(ak.argmin(distance, axis=2)[ak.any(distance < radius, axis=2)])
    jet, labelled = ak.unzip(ak.cartesian([ak.local_index(jets), nearest], nested=True))
    return ak.any(jet == labelled, axis=2)


def reconstruct(truth: ak.Array, detector: DetectorSettings, rng: np.random.Generator) -> dict[str, ak.Array]:
    """The collections `Jet`, `Electron`, `Muon` and `MET` of events with `GenJet`, `GenLepton`, `GenMET`.

    The number of random draws does not depend on the settings, so two detectors given the same
    generator state see the same fluctuations.
    """
    leptons = _found_leptons(truth.GenLepton, detector, rng)
    true = ak.with_field(truth.GenJet, ak.values_astype(ak.local_index(truth.GenJet), np.int16), "genJetIdx")
    response = ak.unflatten(_response(ak.to_numpy(ak.flatten(true.pt)), detector, rng), ak.num(true))
    is_jet = ~ak.any(_delta_r(true, leptons) < _OVERLAP, axis=2)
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
