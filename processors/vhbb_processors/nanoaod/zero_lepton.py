"""The 0-lepton channel of VH(bb), as in arXiv:1907.02098."""

import math
from importlib import resources

import numpy as np
import yaml
from pydantic import Field

from vhbb_processors.nanoaod import kernels
from vhbb_processors.nanoaod.jet_processor import JetProcessor
from vhbb_processors.nanoaod.objects import JetSettings, Objects

_DEFAULTS = resources.files("vhbb_decorr.fit_configs") / "zero_lepton_defaults.yml"


class ZeroLeptonSettings(JetSettings):
    """The cuts, in GeV and degrees."""

    lepton_pt: float = Field(7.0, ge=0, description="Veto events with an electron or muon above this pT.")
    met: float = Field(150.0, ge=0, description="Least missing transverse momentum.")
    leading_b_pt: float = Field(45.0, ge=0, description="Least pT of the leading b-jet.")
    max_jets: int = Field(3, ge=2, le=100, description="Most jets, the two b-jets included.")
    ht_2jet: float = Field(120.0, ge=0, description="Least scalar sum of jet pT with two jets.")
    ht_3jet: float = Field(150.0, ge=0, description="Least scalar sum of jet pT with more.")
    dphi_met_jets_degrees: float = Field(30.0, ge=0, le=180, description="Least Δφ from MET to any jet.")
    dphi_met_bb_degrees: float = Field(
        120.0, ge=0, le=180, description="Least Δφ from MET to the b-jet pair."
    )
    dphi_bb_degrees: float = Field(140.0, ge=0, le=180, description="Greatest Δφ between the b-jets.")


class ZeroLepton(JetProcessor):
    """Two b-jets, large MET and no lepton.

    Beside the paper's eight inputs it gives those of ATLAS's BDT: `pt_j3`, the leading other jet's
    pT (0 without one); `mbbj`, the mass with that jet (`mbb` without one); and `meff`, `ht` + `met`.
    """

    Settings = ZeroLeptonSettings
    defaults = yaml.safe_load(_DEFAULTS.read_text(encoding="utf-8"))
    cuts = (
        "lepton_veto",
        "met",
        "two_b_jets",
        "leading_b_pt",
        "jet_count",
        "ht",
        "dphi_met_jets",
        "dphi_met_bb",
        "dphi_bb",
    )

    def apply_cuts(self, objects: Objects) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        cuts, jets = self.settings, objects.jets
        vetoed = np.zeros(len(objects), bool)
        for leptons in (objects.electrons, objects.muons):
            kernels.mark_any_above(leptons.offsets, leptons.pt, cuts.lepton_pt, vetoed)
        limits = kernels.Limits(
            cuts.met,
            cuts.leading_b_pt,
            float(cuts.max_jets),
            cuts.ht_2jet,
            cuts.ht_3jet,
            *map(math.radians, (cuts.dphi_met_jets_degrees, cuts.dphi_met_bb_degrees, cuts.dphi_bb_degrees)),
        )
        # One type for all, so that the kernel is compiled twice at most.
        arrays = (jets.pt, jets.eta, jets.phi, jets.mass, objects.met, objects.met_phi)
        pt, eta, phi, mass, met, met_phi = (a.astype(np.result_type(*arrays), copy=False) for a in arrays)
        offsets = np.require(jets.offsets, np.int64, ["C", "W"])
        passed, rows = kernels.zero_lepton(
            vetoed, offsets, jets.kind, pt, eta, phi, mass, met, met_phi, limits
        )
        return passed, dict(zip(kernels.COLUMNS, np.ascontiguousarray(rows.T), strict=True))
