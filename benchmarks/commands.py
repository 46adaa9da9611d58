"""A whole `run` on the reference sample, and the same command again, against the first release.

The release comes from this repository's history, or from the source folder that $VHBB_RELEASE names. pip
fetches the four packages that only the release needs, and all others are shared.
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

RELEASE = "b3e5dc9"
_ITS_OWN = ("tensorflow-probability==0.25.*", "tf-keras==2.22.*", "dm-tree", "decorator")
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
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source, *_ITS_OWN], check=True)
    return target


def _run(out: Path, *options: object, path: Path | None = None) -> None:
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
    return [
        model["inputs"],
        model["info"]["options"]["mind"],
        [own["schedule"] for own in model["info"]["history"]],
    ]


def measure(scale: float) -> list[Ratio]:
    """A scale above 1 repeats the runs, and one below shortens their training."""
    short = ["--steps", max(round(2000 * scale), 2)] if scale < 1 else []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "same.yml").write_text("training: {tuned: false}")
        commands = {
            "release": partial(_run, folder / "theirs", path=install_release(folder)),
            "same": partial(_run, folder / "same", "--config", folder / "same.yml"),
            "default": partial(_run, folder / "default"),
        }

        def afresh(name: str, *options: object) -> None:
            shutil.rmtree(commands[name].args[0], ignore_errors=True)
            commands[name](*options)

        # Python and numba fill their caches in a first run.
        (folder / "brief.yml").write_text("training: {tuned: false, trees: 1}")
        with ThreadPoolExecutor() as pool:
            theirs = pool.submit(afresh, "release", "--steps", 2)
            afresh("default", "--steps", 2, "--config", folder / "brief.yml")
            theirs.result()
        first = interleave({name: partial(afresh, name, *short) for name in commands}, max(round(scale), 1))
        if _training(folder / "theirs") != _training(folder / "same"):
            raise AssertionError("The release trained with other settings.")
        again = interleave({name: partial(commands[name], *short) for name in ("release", "default")}, 3)
    return [
        time_share("`run` at the release's settings", RELEASE, first["same"], first["release"], 0.6),
        time_share("`run` at today's default", f"{RELEASE} at its own", first["default"], first["release"]),
        time_share("`run` when all is up to date", RELEASE, again["default"], again["release"], 0.25),
    ]
