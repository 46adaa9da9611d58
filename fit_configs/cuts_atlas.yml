# The cut-based regions with ATLAS's values, as quoted in arXiv:1907.02098.
# Filters name columns of the event table. Underflow and overflow go into the end bins (see fit.overflow).
General:
  Measurement: cuts_atlas
  POI: mu
  InputPath: "inputs/{SamplePath}.root"
  HistogramFolder: histograms

Regions:
  - Name: 2jet_low_met
    Filter: "(n_jets == 2) & (met <= 200) & (dr_bb < 1.8)"
    Variable: mbb
    Binning: &mbb [30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 130, 140, 150, 160, 170, 180, 190, 200, 210]
  - Name: 2jet_high_met
    Filter: "(n_jets == 2) & (met > 200) & (dr_bb < 1.2)"
    Variable: mbb
    Binning: *mbb
  - Name: 3jet_low_met
    Filter: "(n_jets == 3) & (met <= 200) & (dr_bb < 1.8)"
    Variable: mbb
    Binning: *mbb
  - Name: 3jet_high_met
    Filter: "(n_jets == 3) & (met > 200) & (dr_bb < 1.2)"
    Variable: mbb
    Binning: *mbb

# Left as they are here, or left out, Samples and NormFactors follow the fileset:
# a sample and a free normalisation for each of its processes.
Samples:
  - {Name: Data, Data: true, Tree: nominal, SamplePath: Data}
  - {Name: VH, Tree: nominal, SamplePath: VH, Weight: weight}
  - {Name: Zjets, Tree: nominal, SamplePath: Zjets, Weight: weight}
  - {Name: Wjets, Tree: nominal, SamplePath: Wjets, Weight: weight}
  - {Name: ttbar, Tree: nominal, SamplePath: ttbar, Weight: weight}
  - {Name: diboson, Tree: nominal, SamplePath: diboson, Weight: weight}

NormFactors:
  - {Name: mu, Samples: VH}
  - {Name: norm_Zjets, Samples: Zjets}
  - {Name: norm_Wjets, Samples: Wjets}
  - {Name: norm_ttbar, Samples: ttbar}
  - {Name: norm_diboson, Samples: diboson}
