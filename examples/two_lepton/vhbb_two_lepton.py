"""Z(ll)H(bb) as a processor plugin. Choose it with `processor: vh2l` in the config.

File formats, normalisation, b-tagging and systematics all come from JetProcessor.
"""

import awkward as ak
import numpy as np
import vector
from pydantic import Field

from vhbb_processors import JetProcessor


def four_vectors(particles, **more):
    """A list of four-vectors for each event, from the flat arrays."""
    fields = {name: getattr(particles, name).astype(float) for name in ("pt", "eta", "phi", "mass")}
    return ak.unflatten(vector.zip(fields | more), np.diff(particles.offsets))


class TwoLepton(JetProcessor):
    """Two like-flavour leptons of opposite charge near the Z mass, and two b-jets."""

    class Settings(JetProcessor.Settings):
        lepton_pt: float = Field(7.0, description="Least pT of a lepton.")
        z_window: tuple[float, float] = Field((81.0, 101.0), description="Range of the leptons' mass.")
        pt_z: float = Field(150.0, description="Least pT of the lepton pair.")

    cuts = ("two_leptons", "z_mass", "pt_z", "two_b_jets", "jet_count")

    def apply_cuts(self, objects):
        settings = self.settings
        # Opposite charges of one flavour are the only pairs whose codes add up to zero.
        flavours = ((11, objects.electrons), (13, objects.muons))
        leptons = ak.concatenate([four_vectors(p, code=code * p.charge) for code, p in flavours], axis=1)
        leptons = leptons[leptons.pt > settings.lepton_pt]
        pair = ak.pad_none(leptons, 2)
        z = pair[:, 0] + pair[:, 1]
        jets = four_vectors(objects.jets, kind=objects.jets.kind)
        jets = jets[jets.kind > 0]
        b = jets[jets.kind == 2]
        masks = [
            (ak.num(leptons) == 2) & (ak.sum(leptons.code, axis=1) == 0),
            (z.mass > settings.z_window[0]) & (z.mass < settings.z_window[1]),
            z.pt > settings.pt_z,
            ak.num(b) == 2,
            ak.num(jets) <= 3,
        ]
        in_a_row = np.logical_and.accumulate([ak.to_numpy(ak.fill_none(mask, False)) for mask in masks])
        z, jets, b = z[in_a_row[-1]], jets[in_a_row[-1]], b[in_a_row[-1]]
        b = b[ak.argsort(b.pt, ascending=False)]
        bb = b[:, 0] + b[:, 1]
        # The Z takes the place of MET, so the built-in regions and default inputs apply as they are.
        columns = {
            "n_jets": ak.num(jets),
            "mbb": bb.mass,
            "dr_bb": b[:, 0].deltaR(b[:, 1]),
            "deta_bb": abs(b[:, 0].eta - b[:, 1].eta),
            "met": z.pt,
            "pt_b1": b[:, 0].pt,
            "pt_b2": b[:, 1].pt,
            "ht": ak.sum(jets.pt, axis=1),
            "dphi_met_bb": abs(bb.deltaphi(z)),
            "mll": z.mass,
        }
        return in_a_row.sum(axis=0), {name: ak.to_numpy(values) for name, values in columns.items()}
