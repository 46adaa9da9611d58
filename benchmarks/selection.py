"""Selection: against awkward and bare reading, on two workers, its memory, and dask's cost per task."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import uproot
from coffea.processor import DaskExecutor, ProcessorABC, Runner
from distributed import Client

from benchmarks.selection_baselines import EarlyCuts, PackedCuts, Schema, read_branches, write_file
from benchmarks.timing import Ratio, interleave, peak_memory
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.selection.chunks import StreamingExecutor, run_chunks, work_items
from vhbb_decorr.selection.fileset import Fileset, load_fileset
from vhbb_decorr.selection.selector import select_events
from vhbb_decorr.selection.survey import in_this_process, survey
from vhbb_processors import ZeroLepton

EVENTS = 20_000_000
FILE_EVENTS = 1_000_000
SMALL_CHUNKS = 10_000
CHUNKSIZE = Config().input.chunksize


def measure(scale: float) -> list[Ratio]:
    files = max(round(EVENTS * scale / FILE_EVENTS), 2)
    each = max(round(EVENTS * scale / files), 1000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths = [str(folder / f"{index}.root") for index in range(files)]
        with ExitStack() as stack:
            one, two = (stack.enter_context(connect(ClusterSettings(workers=n))) for n in (1, 2))
            two.gather(two.map(write_file, paths, [each] * files, range(files)))
            ratios, seconds = _speed(paths, folder, one, two, rounds=3 if scale >= 0.1 else 1)
            chunk_seconds = seconds * CHUNKSIZE / (each * files)
            ratios.append(_task_cost(folder, two, max(round(SMALL_CHUNKS * scale), 20), chunk_seconds))
        return ratios + _memory(paths, each, folder)


def _fileset(paths: list[str]) -> Fileset:
    return load_fileset({"mixed": {"files": paths, "metadata": {"process": "mixed", "xsec": 1}}})


def _select(paths: list[str], folder: Path, client: Client, **inputs: object) -> dict[str, int]:
    with tempfile.TemporaryDirectory(dir=folder) as out:
        config = Config(input=inputs)
        return select_events(_fileset(paths), config, Path(out), client).cutflow["mixed"]


def _awkward(paths: list[str], processor: ProcessorABC, client: Client) -> dict[str, int]:
    runner = Runner(
        DaskExecutor(client=client, status=False), schema=Schema, chunksize=CHUNKSIZE, metadata_cache={}
    )
    return runner({"mixed": paths}, processor, treename="Events")["cutflow"]


def _read(paths: list[str], libdeflate: bool, client: Client) -> int:
    return client.submit(read_branches, paths, CHUNKSIZE, libdeflate, pure=False).result()


def _speed(
    paths: list[str], folder: Path, one: Client, two: Client, rounds: int
) -> tuple[list[Ratio], float]:
    def contenders(paths: list[str], some: list[str]) -> dict[str, partial]:
        return {
            "ours": partial(_select, paths, folder, one),
            "two workers": partial(_select, paths, folder, two),
            "packed": partial(_awkward, some, PackedCuts(), one),
            "early": partial(_awkward, some, EarlyCuts(), one),
            "reading": partial(_read, some, False, one),
            "libdeflate": partial(_read, some, True, one),
        }

    # Start-up apart: imports and compiled kernels are loaded here.
    warm = {name: work() for name, work in contenders(paths[:2], paths[:2]).items()}
    if not warm["ours"] == warm["two workers"] == warm["packed"] == warm["early"]:
        raise AssertionError(f"The contenders select different events: {warm}")
    # The baselines would take minutes, so they run on a quarter of the equal files and are scaled up.
    some = paths[: max(len(paths) // 4, 2)]
    took = interleave(contenders(paths, some), rounds)
    for name in ("packed", "early", "reading", "libdeflate"):
        took[name] *= len(paths) / len(some)
    events = warm["reading"] * len(paths) // 2
    what = f"selection of {events / 1e6:.3g}M events, {warm['ours']['dphi_bb'] / warm['reading']:.1%} passing"

    def against(name: str) -> str:
        return f"{took['ours']:.1f} s against {took[name]:.1f} s (from {len(some)} of {len(paths)} files)"

    return [
        Ratio(
            f"{what}, speed",
            "awkward with PackedSelection",
            took["packed"] / took["ours"],
            3,
            True,
            against("packed"),
        ),
        Ratio(
            "the same",
            "awkward that drops events early",
            took["early"] / took["ours"],
            None,
            True,
            against("early"),
        ),
        Ratio(
            "the same, time",
            "reading with uproot",
            took["ours"] / took["reading"],
            1.3,
            False,
            against("reading"),
        ),
        Ratio(
            "the same, time",
            "reading with uproot and our libdeflate",
            took["ours"] / took["libdeflate"],
            None,
            False,
            against("libdeflate"),
        ),
        Ratio(
            "the same on 2 workers, speed",
            "1 worker",
            took["ours"] / took["two workers"],
            1.7,
            True,
            f"{took['two workers']:.1f} s against {took['ours']:.1f} s",
        ),
    ], took["ours"]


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
    _select([str(path)], folder, client, chunksize=1, electrons=absent, muons=absent)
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
    what = "peak memory of selection and histogramming"
    growth = max(large[who] / small[who] for who in small)
    return [
        Ratio(
            f"{what}, {each * len(paths) / 1e6:.3g}M events", "a tenth of them", growth, 1.2, False, detail
        ),
        Ratio("the same, largest process", "1 GB", max(large.values()), 1.5, False),
    ]


def _peaks(paths: list[str], folder: Path) -> dict[str, float]:
    with connect(ClusterSettings(workers=2)) as client:
        _select(paths, folder, client)
        processor = ZeroLepton(fit_config=load_fit_config("cuts_paper"))
        (plan,) = survey(_fileset(paths), processor, in_this_process).plans()
        run_chunks(list(work_items(plan, CHUNKSIZE, "")), processor, StreamingExecutor(client=client))
        return {"worker": max(client.run(peak_memory).values()), "driver": peak_memory()}
