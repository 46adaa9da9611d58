"""Small run directories and real clusters for the tests of whole commands."""

import json
import shutil
import subprocess
import sys
import warnings

import pytest
from click.testing import CliRunner

from vhbb_decorr import Analysis, AnalysisWarning
from vhbb_decorr.cli.main import main

QUICK = {"training": {"method": "mind", "steps": 40}, "fit": {"bootstrap": 20}}
# Forty steps on 7000 events fail the checks on held-out events, as they should.
undertrained = pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")


def small_fileset(reference, **processes):
    """Three of the reference datasets, as a mapping."""
    whole = json.loads((reference / "fileset.json").read_text())
    return {
        name: {
            "files": [str(reference / file) for file in whole[name]["files"]],
            "metadata": whole[name]["metadata"] | ({"process": processes[name]} if name in processes else {}),
        }
        for name in ("WH", "Wbb", "WZ")
    }


@pytest.fixture
def finished(reference, once, client, tmp_path):
    """An Analysis on a copy of a run of the small fileset with `QUICK`, without a report."""

    def make(folder):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)
            Analysis(folder, QUICK, scheduler=client.scheduler.address).run(
                small_fileset(reference), report=False
            )

    shutil.copytree(once("small_run", make), tmp_path / "run")
    return Analysis(tmp_path / "run", QUICK, scheduler=client.scheduler.address)


def cli(*words):
    """A command in this process. An error that is not ours is raised."""
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


def command(*words, prelude="", **options):
    """A command in a process of its own, after the Python in `prelude`."""
    script = f"{prelude}\nfrom vhbb_decorr.cli.main import main\nmain()"
    arguments = [sys.executable, "-c", script, *map(str, words)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=600, **options)


def snapshot(folder, *patterns):
    """Each file's identity: a file that is written again gets another."""
    paths = [path for pattern in patterns for path in folder.glob(pattern) if path.is_file()]
    assert paths
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}
