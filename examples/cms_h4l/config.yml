processor: table
luminosity: 11.58  # only a label here: the weights include it
input:
  weight: Weight
  # An event with two muons and two electrons can fire both triggers, and the files have no event numbers.
  distinct: [run, Higgs_mass, Z1_mass, Z2_mass]
training:
  protect: [Higgs_mass]
  inputs: [Higgs_mass, Z1_mass, Z2_mass, Higgs_pt, theta_star, theta1, theta2, Phi, Phi1]
fit:
  # The last bin takes all events above it, which fix the ZZ normalisation.
  binning: {bins: 37, range: [70, 181]}
  blind: [115, 136]
  cuts: {inclusive: inclusive}
columns:
  Higgs_mass: {label: "$m_{4\\ell}$", unit: GeV}
