"""What bounds a large selection: dask's cost for each task, and memory."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import uproot
from distributed import Client

from benchmarks.selection import CHUNKSIZE, select, write_files
from benchmarks.selection_baselines import write_file
from benchmarks.timing import Ratio, interleave, peak_memory
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.cluster_settings import ClusterSettings

EVENTS = 20_000_000
SMALL_CHUNKS = 10_000


def measure(scale: float) -> list[Ratio]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with connect(ClusterSettings(workers=2)) as client:
            paths, each = write_files(EVENTS * scale, folder, client)
            select(paths[:2], folder, client)
            busy = interleave({"all": partial(select, paths, folder, client)}, 1)["all"].cpu
            chunks = max(round(SMALL_CHUNKS * scale), 20)
            cost = _task_cost(folder, client, chunks, busy * CHUNKSIZE / (each * len(paths)))
        return [cost, *_memory(paths, each, folder)]


def _task_cost(folder: Path, client: Client, chunks: int, chunk_seconds: float) -> Ratio:
    """The scheduler lives in this process, so its CPU time is the work that no further worker can share."""
    path = folder / "small.root"
    write_file(path, chunks, 0)
    with uproot.open(path) as file:  # a worker's time for so small a chunk goes into the list of branches
        arrays = file["Events"].arrays(filter_name=["Jet_*", "MET_*", "event", "genWeight"], how="zip")
    with uproot.recreate(path) as file:
        file.mktree("Events", {name: arrays[name] for name in arrays.fields})
    absent = {"absent": True}
    start = time.process_time()
    select([str(path)], folder, client, chunksize=1, electrons=absent, muons=absent)
    cost = (time.process_time() - start) / chunks
    detail = f"{chunk_seconds:.2f} s against {cost * 1e3:.2f} ms of driver and scheduler ({chunks:,} chunks)"
    return Ratio(
        "a worker's time for a default chunk",
        "the serial cost of a chunk",
        chunk_seconds / cost,
        None,
        True,
        detail,
    )


def _memory(paths: list[str], each: int, folder: Path) -> list[Ratio]:
    tenth = paths[: len(paths) // 10]
    if not tenth or len(paths) % 10:
        tenth = [str(folder / "tenth.root")]
        write_file(Path(tenth[0]), each * len(paths) // 10, 0)
    peaks = []
    for chosen in (tenth, paths):  # a peak never falls, so each size gets new processes
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peaks.append(pool.submit(_peaks, chosen, folder).result())
    small, large = peaks
    detail = ", ".join(f"{who} {small[who]:.2f} to {large[who]:.2f} GB" for who in small)
    what = "peak memory of the selection"
    growth = max(large[who] / small[who] for who in small)
    return [
        Ratio(
            f"{what}, {each * len(paths) / 1e6:.3g}M events", "a tenth of them", growth, 1.2, False, detail
        ),
        Ratio("the same, largest process", "1 GB", max(large.values()), 1.5, False),
    ]


def _peaks(paths: list[str], folder: Path) -> dict[str, float]:
    with connect(ClusterSettings(workers=2)) as client:
        select(paths, folder, client)
        return {"worker": max(client.run(peak_memory).values()), "driver": peak_memory()}
