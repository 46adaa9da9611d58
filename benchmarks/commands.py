"""A default `run` on the reference sample, against an earlier release.

The release comes from this repository's history, or from the source folder that $VHBB_RELEASE names. It
shares all other packages with today's.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.resources import files
from pathlib import Path

from benchmarks.timing import Ratio, interleave, time_share

RELEASE = "aec360b"
_FILESET = files("vhbb_decorr") / "sample" / "fileset.json"


def install_release(folder: Path) -> Path:
    """A folder for PYTHONPATH, where the release's packages and entry points hide the installed ones."""
    source, target = folder / "source", folder / "release"
    if given := os.environ.get("VHBB_RELEASE"):
        shutil.copytree(given, source)
    else:
        archive = ["git", "archive", "--output", folder / "source.zip", RELEASE]
        subprocess.run(archive, check=True, cwd=Path(__file__).parent.parent)
        shutil.unpack_archive(folder / "source.zip", source)
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--compile", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return target


def _run(out: Path, *options: object, path: Path | None = None) -> None:
    shutil.rmtree(out, ignore_errors=True)
    words = [sys.executable, "-m", "vhbb_decorr", "run", _FILESET, "--out", out, *options]
    environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, cwd=out.parent, env=environment
    )
    if done.returncode:
        raise RuntimeError(done.stderr)


def _training(out: Path) -> list[object]:
    """What decides a training's cost."""
    model = json.loads((out / "models/mind+quantile/model.json").read_text())
    return [model["inputs"], [history["schedule"] for history in model["info"]["history"]]]


def measure(scale: float) -> list[Ratio]:
    """A scale above 1 repeats the runs, and one below shortens their training."""
    short = ["--steps", max(round(2000 * scale), 2)] if scale < 1 else []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = {
            "release": partial(_run, folder / "theirs", path=install_release(folder)),
            "today": partial(_run, folder / "ours"),
        }
        # Python and numba fill their caches in a first run.
        (folder / "brief.yml").write_text("training: {tuned: false, trees: 1, steps: 2}")
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda run: run("--config", folder / "brief.yml"), commands.values()))
        times = interleave(
            {name: partial(run, *short) for name, run in commands.items()}, max(round(scale), 1)
        )
        if _training(folder / "theirs") != _training(folder / "ours"):
            raise AssertionError("The release trained with other settings.")
    return [time_share("a default `run`", RELEASE, times["today"], times["release"], 1.2)]
