"""A boosted Higgs boson as the leading large-radius jet of NanoAOD files, fitted in its soft-drop mass."""

import awkward as ak
import numpy as np

from vhbb_processors import TableProcessor


class Boosted(TableProcessor):
    keep = ()  # none of NanoAOD's flat branches is needed
    defaults = {  # noqa: RUF012
        "training": {"protect": ["msd"], "inputs": ["msd", "pt", "abs_eta", "tau21", "tau32"]},
        "fit": {
            "binning": {"bins": 16, "range": [40, 200]},
            "blind": [110, 140],
            "cuts": {"all": "inclusive"},
        },
        "columns": {"msd": {"label": "$m_{SD}$", "unit": "GeV"}, "pt": {"label": "$p_T$", "unit": "GeV"}},
    }

    def derive(self, events):
        jets = ak.zip(
            {key: events[f"FatJet_{key}"] for key in ("pt", "eta", "msoftdrop", "tau1", "tau2", "tau3")}
        )
        jets = jets[(abs(jets.eta) < 2.5) & (jets.tau2 > 0)]
        jet = ak.firsts(jets[ak.argsort(jets.pt, ascending=False)])  # None without a jet, which fails a cut
        cuts = {"jet_pt": jet.pt > 450, "jet_mass": (jet.msoftdrop > 40) & (jet.msoftdrop < 200)}
        columns = {"msd": jet.msoftdrop, "pt": jet.pt, "abs_eta": np.abs(jet.eta)}
        return cuts, columns | {"tau21": jet.tau2 / jet.tau1, "tau32": jet.tau3 / jet.tau2}
