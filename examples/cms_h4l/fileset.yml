# H → ZZ → 2e2μ in CMS Open Data. Put the six files in a folder cms_h4l/ beside this one, or link to theirs.
# No dataset has an xsec, so the branch Weight holds the expected events as it stands.
Higgs:
  files: [cms_h4l/SMHiggsToZZTo4LTwoMuonsTwoElectronsSkim.root]
  metadata: {process: Higgs, signal: true}
ZZ:
  files: [cms_h4l/ZZTo2e2muTwoMuonsTwoElectronsSkim.root]
  metadata: {process: ZZ}
DoubleMuParked:
  files: ["cms_h4l/Run2012?_DoubleMuParked*.root"]
  metadata: {isMC: false}
DoubleElectron:
  files: ["cms_h4l/Run2012?_DoubleElectron*.root"]
  metadata: {isMC: false}
