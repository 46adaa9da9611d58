"""A repeated `run` is answered from its receipt, and only while nothing has changed."""

import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import pytest

from tests.runs import QUICK, command, small_fileset
from vhbb_decorr.cli.main import main
from vhbb_decorr.pipeline.directory.receipt import receipt_for

HEAVY = "{'tensorflow', 'pandas', 'pyarrow', 'numba', 'scipy', 'coffea', 'dask', 'matplotlib'}"
OUTPUT = [["say", "Done."]]


def test_the_same_command_prints_the_same_without_heavy_imports(finished, reference, tmp_path):
    (tmp_path / "fileset.json").write_text(json.dumps(small_fileset(reference)))
    (tmp_path / "config.json").write_text(json.dumps(QUICK))
    words = ["run", "fileset.json", "--out", finished.directory, "--config", "config.json"]
    prelude = f"import atexit, sys; atexit.register(lambda: print({HEAVY} & set(sys.modules)))"
    first, second = (command(*words, prelude=prelude, cwd=tmp_path) for _ in range(2))
    assert second.stdout.splitlines() == [*first.stdout.splitlines()[:-1], "set()"]
    held = [[line for line in done.stderr.splitlines() if "WARNING" in line] for done in (first, second)]
    assert held[0] and held[0] == held[1]


def receipt(*more):
    words = ["fileset.json", "--out", "run", "--config", "config.json", "--model", "model", *more]
    given = main.commands["run"].make_context("run", words).params
    return receipt_for(given.pop("out"), given.pop("fileset"), given)


def touch_unseen(path):
    """Change a byte, and put the size and the time back."""
    before, content = Path(path).stat(), Path(path).read_bytes()
    Path(path).write_bytes(content[:-1] + b"~")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def issued(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("data/a.root", "regions.yml", "model/model.json", "plugin/code.py"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("content")
    Path("fileset.json").write_text(json.dumps({"VH": {"files": "data/*.root", "metadata": {"xsec": 1}}}))
    Path("config.json").write_text(json.dumps({"fit": {"classifier": "regions.yml"}}))
    monkeypatch.setitem(sys.modules, "plugin", plugin := ModuleType("plugin"))
    plugin.__file__ = str(tmp_path / "plugin/code.py")
    receipt().issue(finished.results(), OUTPUT)
    assert receipt().redeem() is None  # the plugin is so new that it may have changed during the command
    later = replace(receipt(), begun=receipt().begun + 3 * 10**9)
    later.issue(finished.results() | {"warnings": ["another command's"]}, OUTPUT)
    assert receipt().redeem() is None
    later.issue(finished.results(), OUTPUT)
    assert receipt().redeem() == OUTPUT


CHANGES = {
    "an input file": lambda: touch_unseen("data/a.root"),
    "a new match of a glob": lambda: shutil.copy("data/a.root", "data/b.root"),
    "the fileset": lambda: Path("fileset.json").write_text(
        Path("fileset.json").read_text().replace("1", "2")
    ),
    "the config": lambda: Path("config.json").write_text(
        '{"fit": {"classifier": "regions.yml", "limit": true}}'
    ),
    "a file that the config names": lambda: touch_unseen("regions.yml"),
    "the saved model": lambda: touch_unseen("model/model.json"),
    "loaded code": lambda: touch_unseen("plugin/code.py"),
    "a result": lambda: touch_unseen("run/models/mind/model.json"),
    "a lost result": lambda: shutil.rmtree("run/fits/mind"),
    "the stored output": lambda: Path("run/.receipt.json").write_text(
        Path("run/.receipt.json").read_text().replace("Done.", "Gone.")
    ),
    "a damaged receipt": lambda: Path("run/.receipt.json").write_text("[]"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_voids_the_receipt(issued, change):
    CHANGES[change]()
    assert receipt().redeem() is None


def test_other_options_void_it_and_some_get_none(issued):
    assert receipt("--unblind").redeem() is None
    assert receipt("--device", "gpu") is None and receipt("--method", "own.py:Own") is None
    Path("fileset.json").write_text(json.dumps({"VH": ["root://127.0.0.1//a.root"]}))
    assert receipt() is None
