"""Interleaved timing, peak memory, and the record of one comparison."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


class Seconds(float):
    """Wall time. `cpu` is the time on all cores of this process and of those that it started."""

    cpu: float


@dataclass(frozen=True)
class Ratio:
    """One figure against its baseline."""

    what: str
    baseline: str
    value: float
    target: float | None
    higher_is_better: bool = True
    detail: str = ""
    by_cpu: float | None = None

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.value >= self.target if self.higher_is_better else self.value <= self.target


def speed_up(what: str, baseline: str, ours: Seconds, theirs: Seconds, target: float | None = None) -> Ratio:
    detail = f"{ours:.3g} s against {theirs:.3g} s"
    return Ratio(f"{what}, speed", baseline, theirs / ours, target, True, detail, theirs.cpu / ours.cpu)


def time_share(
    what: str, baseline: str, ours: Seconds, theirs: Seconds, target: float | None = None
) -> Ratio:
    detail = f"{ours:.3g} s against {theirs:.3g} s"
    return Ratio(f"{what}, time", baseline, ours / theirs, target, False, detail, ours.cpu / theirs.cpu)


def interleave(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, Seconds]:
    """Median seconds of each contender. They take turns, because a machine's speed drifts."""
    taken: dict[str, list[tuple[float, float]]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            others, cpu, wall = _cpu_of_children(), time.process_time(), time.perf_counter()
            work()
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            taken[name].append((wall, cpu + _cpu_of_children() - others))
    medians = {}
    for name, pairs in taken.items():
        wall, cpu = map(statistics.median, zip(*pairs, strict=True))
        medians[name] = Seconds(wall)
        medians[name].cpu = cpu
    return medians


def _cpu_of_children() -> float:
    """Of those that have ended, and of those that still run, such as dask's workers."""
    total = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += sum(child.cpu_times()[:4])
    return total


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would start at the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
