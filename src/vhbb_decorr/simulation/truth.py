"""From a batch of Pythia's event records to what a perfect detector would see."""

import awkward as ak
import numpy as np

from vhbb_decorr.simulation.processes import NEUTRINOS

_FIRST_HADRON_STATUS = 81  # Pythia's codes below this belong to the hard process and the showers
_MIN_HADRON_PT = 5.0
_MIN_LEPTON_PT = 3.0


def delta_r(one: ak.Array, other: ak.Array) -> ak.Array:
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
    distance = delta_r(hadrons, jets)
    nearest = ak.drop_none(ak.argmin(distance, axis=2)[ak.any(distance < radius, axis=2)])
    jet, labelled = ak.unzip(ak.cartesian([ak.local_index(jets), nearest], nested=True))
    return ak.any(jet == labelled, axis=2)
