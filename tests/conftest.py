import json
import os
from importlib.resources import files
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from tests.peers import combine, root  # noqa: F401

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent

# The cheapest files of every layer, and the last release's program, which goes from files to a fit.
QUICK = {
    ".": "layout",
    "core": "atomic config documents expressions registry",
    "core/cluster": "gpus",
    "core/export": "stage",
    "core/fit": "data_checks nuisances uncertainties",
    "core/handover": "export",
    "core/methods": "recipe",
    "core/model": "arrays identity model",
    "core/selection": "chunks fileset normalisation",
    "core/simulation": "detector",
    "core/statistics": "asimov dependence errors placeholders",
    "core/tables": "delimited reading roles",
    "core/templates": "config templates",
    "core/training": "trees",
    "methods": "penalties quantile",
    "processors": "collision_data formats kernels systematics",
    "released": "directories pickles released",
}
QUICK_FILES = {ROOT / f"tests/{folder}/test_{name}.py" for folder in QUICK for name in QUICK[folder].split()}

# These run first, so that no core idles at the end while another works through them.
LONG = (
    "tests/end_to_end/",
    "tests/test_docs.py",
    "tests/core/handover/",
    "tests/core/report/",
    "tests/core/training/",
    "tests/ntuples/",
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONG))


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Run only the quick tier: see tests/conftest.py.")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and collection_path.match("test_*.py"):
        return collection_path not in QUICK_FILES
    return None


@pytest.fixture(scope="session")
def reference():
    return Path(str(files("vhbb_decorr") / "sample"))


@pytest.fixture(scope="session")
def expected(reference):
    return json.loads((reference / "expected.json").read_text())


@pytest.fixture(scope="session")
def real_file():
    """Other people's files, which are not ours to ship."""
    folder = Path(os.environ.get("VHBB_REAL_FILES", ROOT.parent / "shared" / "data" / "real"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}")
        return folder / name

    return find


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` is a folder that `make` fills once for all of pytest's workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name, make):
        with FileLock(base / f"{name}.lock"):
            if not (base / f"{name}.done").exists():
                (base / name).mkdir(exist_ok=True)
                make(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return folder


@pytest.fixture(scope="session")
def reference_events(reference, once):
    from vhbb_decorr.cluster.session import connect
    from vhbb_decorr.config.analysis_config import Config
    from vhbb_decorr.config.cluster_settings import ClusterSettings
    from vhbb_decorr.selection.fileset.loading import load_fileset
    from vhbb_decorr.selection.selector import select_events
    from vhbb_decorr.selection.store.event_store import read_events

    def select(folder):
        with connect(ClusterSettings(workers=1)) as client:
            select_events(load_fileset(reference / "fileset.json"), Config(), folder, client)

    return read_events(once("reference_events", select)).nominal
