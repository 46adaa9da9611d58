# The most sensitive setting that we know for the 0-lepton analysis. See docs/methods.md.
input:
  columns:
    pt_bb: sqrt(pt_b1**2 + pt_b2**2 + 2 * pt_b1 * pt_b2 * cos(sqrt(abs(dr_bb**2 - deta_bb**2))))
    balance: met / pt_bb
    asymmetry: pt_b2 / pt_b1
    # These take the jets in the order of the file, which NanoAOD sorts by pT.
    boost: abs(Jet_eta[0] + Jet_eta[1])
    mass_j1: Jet_mass[0]
    mass_j2: Jet_mass[1]
    dr_j1_j3: where(nJet > 2, sqrt((Jet_eta[0] - Jet_eta[2])**2 + 2 - 2 * cos(Jet_phi[0] - Jet_phi[2])), 0)
    dr_j2_j3: where(nJet > 2, sqrt((Jet_eta[1] - Jet_eta[2])**2 + 2 - 2 * cos(Jet_phi[1] - Jet_phi[2])), 0)
    cos_met_j2: cos(Jet_phi[1] - MET_phi)
    cos_met_j3: where(nJet > 2, cos(Jet_phi[2] - MET_phi), 0)
training:
  further_inputs:
    [pt_j3, mbbj, meff, pt_bb, balance, asymmetry, boost, mass_j1, mass_j2, dr_j1_j3, dr_j2_j3, cos_met_j2, cos_met_j3]
categories:
  count: 12
