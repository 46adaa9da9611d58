"""The selection's speed on slim files: against awkward and bare reading, and on two workers."""

import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from coffea.processor import DaskExecutor, ProcessorABC, Runner
from distributed import Client

from benchmarks.selection_baselines import EarlyCuts, PackedCuts, Schema, read_branches, write_file
from benchmarks.timing import Ratio, interleave, speed_up, time_share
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


def _read(paths: list[str], libdeflate: bool, client: Client) -> int:
    return client.submit(read_branches, paths, CHUNKSIZE, libdeflate, pure=False).result()


def measure(scale: float) -> list[Ratio]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        one, two = (stack.enter_context(connect(ClusterSettings(workers=n))) for n in (1, 2))
        paths, each = write_files(EVENTS * scale, folder, two)

        def contenders(paths: list[str]) -> dict[str, partial]:
            return {
                "ours": partial(select, paths, folder, one),
                "two workers": partial(select, paths, folder, two),
                "packed": partial(with_coffea, paths, PackedCuts(), one),
                "early": partial(with_coffea, paths, EarlyCuts(), one),
                "reading": partial(_read, paths, False, one),
                "libdeflate": partial(_read, paths, True, one),
            }

        # Start-up apart: imports and compiled kernels are loaded here.
        warm = {name: work() for name, work in contenders(paths[:1]).items()}
        if not warm["ours"] == warm["two workers"] == warm["packed"] == warm["early"]:
            raise AssertionError(f"The contenders select different events: {warm}")
        took = interleave(contenders(paths), 3 if scale >= 0.1 else 1)
    what = f"selection of {each * len(paths) / 1e6:.3g}M events, {warm['ours']['dphi_bb'] / each:.1%} passing"
    return [
        speed_up(what, "awkward that drops events early", took["ours"], took["early"], 3),
        speed_up("the same", "awkward with PackedSelection", took["ours"], took["packed"], 3),
        time_share("the same", "reading with uproot", took["ours"], took["reading"], 1.3),
        time_share("the same", "reading with uproot and libdeflate", took["ours"], took["libdeflate"]),
        speed_up("the same on 2 workers", "1 worker", took["two workers"], took["ours"], 1.7),
    ]
