"""A stored fit, for the programs and the archive of a collaboration."""

FORMATS = {
    "combine": "datacard.txt",
    "histfactory": "FitConfig.xml",
    "hs3": "workspace.json",
    "hepdata": "submission.yaml",
}
"""Each format's main file."""
