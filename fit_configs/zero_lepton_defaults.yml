# What the 0-lepton analysis is. These are keys of the analysis config, which overrides each of them.
columns:
  mbb: {label: "$m_{bb}$", unit: GeV}
  n_jets: {label: jets, value_name: "{}jet", levels: [2, 3]}
  met: {label: MET, unit: GeV}
  dr_bb: {label: "$\\Delta R_{bb}$"}
processes:
  Zjets: {label: Z+jets, colour: "#0072B2"}
  Wjets: {label: W+jets, colour: "#009E73"}
  ttbar: {label: "$t\\bar{t}$", colour: "#F0E442"}
  diboson: {colour: "#999999"}
training:
  inputs: [mbb, dr_bb, deta_bb, met, pt_b1, pt_b2, ht, dphi_met_bb]  # the paper's
  further_inputs: [pt_j3, mbbj, meff]  # those of ATLAS's BDT
  protect: [mbb]
  group: n_jets
categories:
  like: [low_met, high_met]
cut_search:
  met: {keep: slices, range: [150, 400], range_for_two: [150, 250], digits: 0}
  dr_bb: {keep: below, range: [0.5, 5.0], log: true, digits: 2, name: dr}
fit:
  blind: [80, 150]
  classifier: classifier
  cuts: {cuts_atlas: cuts_atlas, cuts_paper: cuts_paper}
  baseline: cuts_paper
