"""The selection's speed on slim files: against RDataFrame, awkward and bare reading, and on two workers."""

import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from coffea.processor import DaskExecutor, ProcessorABC, Runner
from distributed import Client

from benchmarks.selection_baselines import (
    EarlyCuts,
    PackedCuts,
    Schema,
    rdataframe,
    read_with_uproot,
    write_file,
)
from benchmarks.timing import Ratio, Seconds, interleave, speed_up, time_share
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.selection.fileset.loading import Fileset, load_fileset
from vhbb_decorr.selection.selector import select_events

EVENTS = 4_000_000
FILE_EVENTS = 1_000_000
CHUNKSIZE = Config().input.chunksize


def write_files(events: float, folder: Path, client: Client) -> tuple[list[str], int]:
    """Their paths, and the events in each."""
    files = max(round(events / FILE_EVENTS), 2)
    paths, each = [str(folder / f"{index}.root") for index in range(files)], max(round(events / files), 1000)
    client.gather(client.map(write_file, paths, [each] * files, range(files)))
    return paths, each


def fileset_of(paths: list[str]) -> Fileset:
    return load_fileset({"mixed": {"files": paths, "metadata": {"process": "mixed", "xsec": 1}}})


def select(paths: list[str], folder: Path, client: Client, **inputs: object) -> dict[str, int]:
    with tempfile.TemporaryDirectory(dir=folder) as out:
        config = Config(input=inputs)
        return select_events(fileset_of(paths), config, Path(out), client).cutflow["mixed"]


def with_coffea(paths: list[str], processor: ProcessorABC, client: Client) -> dict[str, int]:
    runner = Runner(
        DaskExecutor(client=client, status=False), schema=Schema, chunksize=CHUNKSIZE, metadata_cache={}
    )
    return runner({"mixed": paths}, processor, treename="Events")["cutflow"]


def on_worker(client: Client, read: Callable[[list[str], int], None], paths: list[str]) -> None:
    client.submit(read, paths, CHUNKSIZE, pure=False).result()


def require_same_cutflows(contenders: Mapping[str, Callable[[], object]]) -> dict[str, int]:
    """Run each once, which also loads imports and compiled kernels. Those that only read give None."""
    cutflows = {name: cutflow for name, work in contenders.items() if (cutflow := work())}
    if any(cutflow != cutflows["ours"] for cutflow in cutflows.values()):
        raise AssertionError(f"The contenders select different events: {cutflows}")
    return cutflows["ours"]


def against_rdataframe(took: Mapping[str, Seconds]) -> list[Ratio]:
    return (
        [speed_up("the same", "compiled RDataFrame", took["ours"], took["ROOT"], 1)] if "ROOT" in took else []
    )


def measure(scale: float) -> list[Ratio]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        one, two = (stack.enter_context(connect(ClusterSettings(workers=n))) for n in (1, 2))
        paths, each = write_files(EVENTS * scale, folder, two)
        with_root = stack.enter_context(rdataframe(folder))

        def contenders(paths: list[str]) -> dict[str, partial]:
            return {
                "ours": partial(select, paths, folder, one),
                "two workers": partial(select, paths, folder, two),
                "packed": partial(with_coffea, paths, PackedCuts(), one),
                "early": partial(with_coffea, paths, EarlyCuts(), one),
                "reading": partial(on_worker, one, read_with_uproot, paths),
            } | ({"ROOT": partial(with_root, paths)} if with_root else {})

        cutflow = require_same_cutflows(contenders(paths[:1]))
        took = interleave(contenders(paths), 3 if scale >= 0.1 else 1)
    what = f"selection of {each * len(paths) / 1e6:.3g}M events, {cutflow['dphi_bb'] / each:.1%} passing"
    return [
        speed_up(what, "awkward that drops events early", took["ours"], took["early"], 3),
        speed_up("the same", "awkward with PackedSelection", took["ours"], took["packed"], 3),
        time_share("the same", "reading with uproot", took["ours"], took["reading"], 1.3),
        *against_rdataframe(took),
        speed_up("the same on 2 workers", "1 worker", took["two workers"], took["ours"], 1.7),
    ]
