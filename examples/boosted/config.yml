# The processor's defaults say what the analysis is. Any of them can be overridden here.
processor: boosted.py:Boosted
luminosity: 140
systematics:
  - name: mass_scale
    type: branches
    processes: [Higgs]
    up: {FatJet_msoftdrop: FatJet_msoftdrop * 1.01}
    down: {FatJet_msoftdrop: FatJet_msoftdrop * 0.99}
