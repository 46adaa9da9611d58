# The 0-lepton selection on CMS's 2018 Ultra Legacy NanoAOD (v9), with pileup, jet and b-tagging corrections.
#
# Copy these three files of CMS's jsonpog-integration next to this one:
#   POG/LUM/2018_UL/puWeights.json.gz   POG/JME/2018_UL/jet_jerc.json.gz   POG/BTV/2018_UL/btagging.json.gz
# Before you quote a result, replace the tagging efficiencies below and add a trigger scale factor.

luminosity: 59.8

selection:
  tagging: discriminant
  discriminant: Jet_btagDeepFlavB
  working_point: 0.2783  # medium, from deepJet_wp_values. It must match working_point: M below.

input:
  objects: standard  # identified, isolated leptons, and tight jets away from them
  jets:
    require: (pt > 50) | (Jet_puId >= 4)  # loose pileup identification, which is for jets below 50 GeV
  triggers: [HLT_PFMET120_PFMHT120_IDTight, HLT_PFMETNoMu120_PFMHTNoMu120_IDTight]
  flags:
    - Flag_goodVertices
    - Flag_globalSuperTightHalo2016Filter
    - Flag_HBHENoiseFilter
    - Flag_HBHENoiseIsoFilter
    - Flag_EcalDeadCellTriggerPrimitiveFilter
    - Flag_BadPFMuonFilter
    - Flag_BadPFMuonDzFilter
    - Flag_eeBadScFilter
    - Flag_ecalBadCalibFilter
  # With collision data, name the golden JSON:
  # lumi_mask: Cert_314472-325175_13TeV_Legacy2018_Collisions18_JSON.txt

systematics:
  - {name: luminosity, type: normalisation, up: 0.025}

  # A correction's nominal value multiplies the weight, so it needs no entry in input.weight_factors.
  - name: pileup
    type: correction
    file: puWeights.json.gz
    correction: Collisions18_UltraLegacy_goldenJSON
    inputs: {NumTrueInteractions: Pileup_nTrueInt}

  # NanoAOD's jets are already corrected for the energy scale. This looks up the total relative uncertainty.
  - name: jet_scale
    type: jet_scale
    lookup:
      file: jet_jerc.json.gz
      correction: Summer19UL18_V5_MC_Total_AK4PFchs
      inputs: {JetEta: eta, JetPt: pt}

  # They are not yet smeared to the resolution of data. This does so by CMS's hybrid method, and varies it.
  - name: jet_resolution
    type: jet_resolution
    smear_nominal: true
    truth_pt: GenJet_pt[Jet_genJetIdx]
    lookup:  # the input 'systematic' is left out, so it takes nom, up and down
      file: jet_jerc.json.gz
      correction: Summer19UL18_JRV2_MC_ScaleFactor_AK4PFchs
      inputs: {JetEta: eta}
    resolution:
      file: jet_jerc.json.gz
      correction: Summer19UL18_JRV2_MC_PtResolution_AK4PFchs
      inputs: {JetEta: eta, JetPt: pt, Rho: fixedGridRhoFastjetAll}

  # Each correction acts on the flavours that it has: deepJet_comb on b and c jets, deepJet_incl on the rest.
  # Tagged jets get SF, and untagged central jets (1 - SF * efficiency) / (1 - efficiency).
  # The efficiencies are round PLACEHOLDERS. Measure them in your own simulation: an expression of pt and
  # eta will do, or a correctionlib map, as {file: ..., correction: ..., inputs: ...}.
  - name: btag_heavy
    type: correction
    file: btagging.json.gz
    correction: deepJet_comb
    per: b_jet
    nominal: central
    inputs: {working_point: M, flavor: Jet_hadronFlavour, abseta: abs(eta), pt: pt}
    efficiency: where(Jet_hadronFlavour == 5, 0.8, 0.15)
  - name: btag_light
    type: correction
    file: btagging.json.gz
    correction: deepJet_incl
    per: b_jet
    nominal: central
    inputs: {working_point: M, flavor: Jet_hadronFlavour, abseta: abs(eta), pt: pt}
    efficiency: 0.01

  # Each file's own description says which of its stored weights these are.
  - {name: isr, type: generator_scale, scale: isr}
  - {name: fsr, type: generator_scale, scale: fsr}
