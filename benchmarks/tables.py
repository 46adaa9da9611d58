"""Reading a CSV file of two million rows, against pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.timing import Ratio, interleave, speed_up
from vhbb_decorr.readers.tables import read_table

ROWS = 2_000_000
COLUMNS = 10


def write(path: Path, rows: int, named: bool) -> None:
    rng = np.random.default_rng(0)
    label = rng.integers(2, size=rows)
    columns = {f"x{index}": rng.normal(100, 30, rows).astype(np.float32) for index in range(COLUMNS - 1)}
    with path.open("wb") as stream:
        stream.write(",".join([*columns, "label"]).encode() + b"\n")
        table = pa.table(columns | {"label": np.array(["background", "signal"])[label] if named else label})
        csv.write_csv(table, stream, csv.WriteOptions(include_header=False, quoting_style="none"))


def measure(scale: float) -> list[Ratio]:
    rows, ratios = max(round(ROWS * scale), 1000), []
    for named, kind in (False, "numbers"), (True, "numbers and a label in words"):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "table.csv", rows, named)
            ways = {"ours": lambda p=path: read_table(p, ["label"]), "pandas": lambda p=path: pd.read_csv(p)}
            seconds = interleave(ways, rounds=3)
        what = f"reading a CSV of {rows:,} rows of {kind}"
        ratios.append(speed_up(what, "pandas.read_csv", seconds["ours"], seconds["pandas"], 1))
    return ratios
