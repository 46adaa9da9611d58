"""Peak memory of a scan of the paper's size against one of ten models, report included."""

import json
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

from benchmarks.timing import Ratio, peak_memory
from vhbb_decorr import Analysis, AnalysisWarning
from vhbb_decorr.api.starter import SAMPLE
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.cluster_settings import ClusterSettings

MODELS = 1500
LAMS = (0, 1, 2, 5, 10)


def measure(scale: float) -> list[Ratio]:
    repeats = max(round(MODELS * scale / len(LAMS)), 2)
    peaks = []
    for own in (2, repeats):  # a peak never falls, so each size gets new processes
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peaks.append(pool.submit(_peaks, own).result())
    few, many = peaks
    detail = ", ".join(f"{who} {few[who]:.2f} to {many[who]:.2f} GB" for who in few)
    growth = max(many[who] / few[who] for who in few)
    return [
        Ratio(
            f"peak memory of a scan of {repeats * len(LAMS)} models", "10 models", growth, None, False, detail
        )
    ]


def _peaks(repeats: int) -> dict[str, float]:
    """Few events and two steps: the memory that one more model needs depends on neither."""
    whole = json.loads((SAMPLE / "fileset.json").read_text())
    fileset = {name: whole[name] | {"files": [str(SAMPLE / f"{name}_1.root")]} for name in ("WH", "WZ")}
    warnings.simplefilter("ignore", AnalysisWarning)
    with tempfile.TemporaryDirectory() as folder, connect(ClusterSettings(workers=2)) as client:
        analysis = Analysis(folder, scheduler=client.scheduler.address)
        analysis.select(fileset)
        analysis.scan(["mind"], LAMS, repeats=repeats, steps=2)
        return {"worker": max(client.run(peak_memory).values()), "driver": peak_memory()}
