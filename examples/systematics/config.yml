# Systematics of a plausible size for the reference sample. They are illustrations, not measurements.
systematics:
  # Detector. Jet variations pass through the selection and the classifier again.
  - {name: jet_scale, type: jet_scale, size: 0.02}
  - {name: jet_resolution, type: jet_resolution, size: 0.04}
  - {name: b_tagging, type: weight, up: "1 + 0.03 * log(pt_b1 / 60) + 0.03 * log(pt_b2 / 60)"}
  - {name: luminosity, type: normalisation, up: 0.017}

  # Background modelling: a tilt in the mass and in MET, and the share of 3-jet events.
  - {name: vjets_mass, type: weight, processes: [Zjets, Wjets], up: "1 + 0.1 * tanh((mbb - 100) / 100)"}
  - {name: vjets_met, type: weight, processes: [Zjets, Wjets], up: "1 + 0.1 * tanh((met - 200) / 200)"}
  - {name: vjets_3jet, type: weight, processes: [Zjets, Wjets], up: "where(n_jets == 3, 1.1, 1)"}
  - {name: ttbar_mass, type: weight, processes: [ttbar], up: "1 + 0.1 * tanh((mbb - 150) / 100)"}
  - {name: ttbar_met, type: weight, processes: [ttbar], up: "1 + 0.1 * tanh((met - 200) / 200)"}
  - {name: ttbar_3jet, type: weight, processes: [ttbar], up: "where(n_jets == 3, 1.1, 1)"}

  - {name: signal_theory, type: normalisation, processes: [VH], up: 0.08}

fit:
  cuts: {cuts_paper: cuts_paper}
