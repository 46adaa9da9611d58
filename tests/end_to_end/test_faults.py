"""Killed drivers, full disks and rival commands, with workers in processes of their own."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.runs import QUICK, command, small_fileset, snapshot, undertrained
from vhbb_decorr import Analysis
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.pipeline.directory.rundir import RunDirectory

pytestmark = undertrained
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    """The example method, installed by pip where this process and its children find it."""
    folder = tmp_path_factory.mktemp("plugin")
    shutil.copytree(EXAMPLES / "method_plugin", folder / "source")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", folder / "site", folder / "source"], check=True, capture_output=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder / "site")
        patch.setenv("PYTHONPATH", str(folder / "site"), prepend=os.pathsep)
        yield


@pytest.fixture(scope="module")
def scheduler(plugin):
    with connect(ClusterSettings(workers=1)) as client:
        yield client.scheduler.address


def killed_at(target, count=1):
    """Python that kills its own process as it is about to rename something to `target`."""
    return f"""
import fnmatch, os, signal, sys
seen = []
def hook(event, arguments):
    if event == "os.rename" and fnmatch.fnmatch(os.fspath(arguments[1]), {target!r}):
        seen.append(1)
        if len(seen) == {count}:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
"""


def killed_once_there_is(folder, pattern):
    """Python that kills its own process when a worker has written such a file."""
    return f"""
import glob, os, signal, threading, time
def watch():
    while not glob.glob({pattern!r}, root_dir={str(folder)!r}):
        time.sleep(0.002)
    os.kill(os.getpid(), signal.SIGKILL)
threading.Thread(target=watch, daemon=True).start()
"""


def test_a_driver_killed_at_every_stage_ends_with_the_same_result(finished, reference, scheduler, tmp_path):
    (tmp_path / "fileset.json").write_text(json.dumps(small_fileset(reference)))
    (tmp_path / "config.yml").write_text(json.dumps(QUICK))
    out = tmp_path / "killed"
    given = [
        tmp_path / "fileset.json",
        "--out",
        out,
        "--config",
        tmp_path / "config.yml",
        "--scheduler",
        scheduler,
    ]
    stages = [
        (
            ["select", *given, "--chunksize", 1000],
            killed_once_there_is(out, ".selecting-*/chunks/events/*.parquet"),
        ),
        (["select", *given, "--chunksize", 9000], killed_at("*/killed/cutflow.json")),
        (["train", out, "--method", "plain", "--name", "mind"], killed_at("*/models/mind")),
    ]
    for words, prelude in stages:
        assert command(*words, prelude=prelude).returncode == -signal.SIGKILL
    Analysis(out).train()
    for target in ("*/scores/mind.parquet", "*/fits/mind", "*/figures/*.pdf"):
        assert command("run", *given, prelude=killed_at(target)).returncode == -signal.SIGKILL

    kept = snapshot(out, "events/*", "models/*/*", "fits/*/*")
    resumed = Analysis(out, QUICK, scheduler=scheduler)
    assert resumed.run(tmp_path / "fileset.json", report=False) == finished.results()
    pd.testing.assert_frame_equal(resumed.events(), finished.events())
    assert snapshot(out, "events/*", "models/*/*", "fits/*/*") == kept
    assert not list(out.rglob(".unfinished*"))


def test_a_third_party_method_in_run_and_in_a_scan_that_is_killed(finished, reference, scheduler):
    analysis = Analysis(finished.directory, QUICK, scheduler=scheduler)
    entry = analysis.run(small_fileset(reference), method="hsic", lam=2, report=False)["analyses"]["hsic"]

    words = [
        "scan",
        finished.directory,
        "--method",
        "hsic",
        "--lam",
        2,
        "--repeats",
        3,
        "--scheduler",
        scheduler,
    ]
    assert command(*words, prelude=killed_at("*/scan/hsic_*[0-9a-f]", 3)).returncode == -signal.SIGKILL
    landed = snapshot(finished.directory, "scan/hsic*/*")
    assert len({path.parent for path in landed}) == 2
    table = analysis.scan(["hsic"], [2], repeats=3, report=False)
    assert landed.items() < snapshot(finished.directory, "scan/hsic*/*").items()
    assert table["seed"].tolist() == [0, 1, 2] and table["asimov_significance"].nunique() == 3
    assert table["asimov_significance"][0] == pytest.approx(entry["asimov_significance"], rel=1e-3)


def test_a_full_disk_leaves_earlier_results_whole(finished):
    outputs = ("*.json", "events/*", "models/*/*", "scores/*", "fits/**/*")
    before = snapshot(finished.directory, *outputs)
    # Python would keep the truncated bytecode of what it imports.
    full = "import resource, sys; sys.dont_write_bytecode = True; "
    full += "resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    for words in (["fit", finished.directory, "--pulls"], ["score", finished.directory, "--categories", 3]):
        done = command(*words, prelude=full)
        assert done.returncode == 1
        assert "cannot be written" in done.stderr and "Traceback" not in done.stderr
        assert snapshot(finished.directory, *outputs) == before


def test_a_second_command_is_turned_away(finished):
    before = snapshot(finished.directory, "*.json", "fits/*/*")
    with RunDirectory(finished.directory).locked():
        done = command("fit", finished.directory, "--pulls")
    assert done.returncode == 1 and "another command is working here" in done.stderr
    assert snapshot(finished.directory, "*.json", "fits/*/*") == before
