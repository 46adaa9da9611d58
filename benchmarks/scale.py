"""Memory and time of `run` with ten jet systematics, on the reference sample and on 10 and 100 times its events."""

import json
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import awkward as ak
import psutil
import uproot

from benchmarks.timing import Ratio
from vhbb_decorr.api.starter import SAMPLE

SYSTEMATICS = [{"name": f"jes{n}", "type": "jet_scale", "size": 0.002 * (n + 1)} for n in range(10)]
COPIES_IN_A_FILE = 10


class Usage(NamedTuple):
    command: float
    worker: float
    """Peaks, in GB."""
    seconds: float
    cpu_seconds: float


def measure(scale: float) -> list[Ratio]:
    sizes = sorted({size for size in (10, round(100 * scale)) if 1 < size <= 100 * scale}) or [2]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config.json").write_text(json.dumps({"systematics": SYSTEMATICS}))
        filesets = {size: enlarged(folder / f"files{size}", size) for size in (1, *sizes)}
        trained = {
            size: usage("run", filesets[size], "--out", folder / f"trained{size}") for size in (1, sizes[0])
        }
        ratios = _compared("a default `run`", trained)
        options = "--model", folder / "trained1/models/mind+quantile", "--config", folder / "config.json"
        applied = {
            size: usage("run", own, "--out", folder / f"{size}", *options) for size, own in filesets.items()
        }
        ratios += _compared("`run --model` with ten jet systematics", applied)
        nominal, varied = (_bytes(folder / f"{sizes[-1]}" / table) for table in ("events", "variations"))
    detail = f"{varied / 1e9:.2f} against {nominal / 1e9:.2f} GB"
    return [
        *ratios,
        Ratio("20 variations on disk", "the nominal table", varied / nominal, None, False, detail),
    ]


def _compared(what: str, found: dict[int, Usage]) -> list[Ratio]:
    base, ratios = found.pop(1), []
    for size, own in found.items():
        where, baseline = f"{what}, {size} times the events", "the reference sample"
        for who in ("command", "worker"):
            before, after = getattr(base, who), getattr(own, who)
            detail = f"{before:.2f} to {after:.2f} GB"
            ratios.append(
                Ratio(f"{where}: memory of the {who}", baseline, after / before, 1.3, False, detail)
            )
        for clock, key in (("time", "seconds"), ("CPU time", "cpu_seconds")):
            before, after = getattr(base, key), getattr(own, key)
            detail = f"{before:.0f} to {after:.0f} s"
            ratios.append(Ratio(f"{where}: {clock}", baseline, after / before, size, False, detail))
    return ratios


def enlarged(folder: Path, copies: int) -> Path:
    """The reference sample so many times over, under new event numbers. It is good for no physics."""
    folder.mkdir()
    fileset = json.loads((SAMPLE / "fileset.json").read_text())
    for dataset in fileset.values():
        sources, dataset["files"] = dataset["files"], []
        for source in sources:
            with uproot.open(SAMPLE / source) as file:
                trees = {name: _zipped(file[name].arrays(how=dict)) for name in ("Events", "Runs")}
            for first in range(0, copies, COPIES_IN_A_FILE):
                dataset["files"].append(f"{first}_{source}")
                with uproot.recreate(folder / dataset["files"][-1], compression=uproot.ZSTD(1)) as file:
                    for name, branches in trees.items():
                        tree = file.mktree(name, {key: own.type.content for key, own in branches.items()})
                        for copy in range(first, min(first + COPIES_IN_A_FILE, copies)):
                            tree.extend(
                                branches | {"run": ak.values_astype(branches["run"] + 1000 * copy, "uint32")}
                            )
    (folder / "fileset.json").write_text(json.dumps(fileset))
    return folder / "fileset.json"


def _zipped(branches: dict[str, ak.Array]) -> dict[str, ak.Array]:
    """uproot writes the counter of a collection itself."""
    for name in [key[1:] for key in branches if key[0] == "n" and key[1].isupper()]:
        del branches[f"n{name}"]
        own = [key for key in branches if key.startswith(f"{name}_")]
        branches[name] = ak.zip({key.removeprefix(f"{name}_"): branches.pop(key) for key in own})
    return branches


def usage(*words: object) -> Usage:
    """Of a command on two workers. Linux keeps each process's peak, which is read while it lives."""
    start, peaks, cpu = time.perf_counter(), {}, {}
    arguments = [sys.executable, "-m", "vhbb_decorr", *map(str, words), "--workers", "2"]
    with tempfile.TemporaryFile("w+") as log, psutil.Popen(arguments, stdout=log, stderr=log) as command:
        while command.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for process in (command, *command.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
                    cpu[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.5)
        if command.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
    return Usage(
        peaks.pop(command.pid),
        max(peaks.values(), default=0.0),
        time.perf_counter() - start,
        sum(cpu.values()),
    )


def _bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.parquet"))
