import shutil
import warnings

import pytest

from tests.conftest import ROOT
from vhbb_decorr import Analysis, AnalysisWarning, load_config
from vhbb_decorr.foundation.documents import read_document

FIT = {"limit": True, "bootstrap": 20}


def fitted(folder, fileset, config, further=(), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        analysis = Analysis(folder / "out", config, workers=1)
        analysis.run(fileset, name="net", tuned=False, steps=300, report=False, **options)
        for background in ("data", "pooled", *further):
            analysis.fit("net", background=background, unblind=options.get("unblind", False))


@pytest.fixture(scope="session")
def four_leptons(once, real_file):
    """H → 4ℓ in CMS's collisions, unblinded."""
    files = real_file("cms_h4l")

    def make(folder):
        shutil.copy(ROOT / "examples/cms_h4l/fileset.yml", folder)
        (folder / "cms_h4l").symlink_to(files)
        config = read_document(ROOT / "examples/cms_h4l/config.yml")
        config["fit"] |= FIT
        fitted(folder, folder / "fileset.yml", load_config(config), ["smooth"], unblind=True)

    return once("handover_four_leptons", make) / "out"


@pytest.fixture(scope="session")
def reference_fits(once, reference):
    """The demo's sample and regions, with a short training and a systematic of each kind. It has no data."""
    systematics = [
        {"name": "jes", "type": "jet_scale", "size": 0.02},
        {"name": "tilt", "type": "weight", "processes": ["Zjets"], "up": "1 + 0.1 * tanh((mbb - 100) / 100)"},
        {"name": "lumi", "type": "normalisation", "up": 0.017},
    ]
    config = {"systematics": systematics, "fit": FIT | {"cuts": {}}}
    return (
        once("handover_reference", lambda folder: fitted(folder, reference / "fileset.json", config)) / "out"
    )
