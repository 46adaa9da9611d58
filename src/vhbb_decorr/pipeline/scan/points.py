"""The stored points of a scan, one folder for each model, and the table of them all."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.directory.rundir import FORMAT_VERSION, RunDirectory
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date, read_stamp, stamped
from vhbb_decorr.pipeline.run import Run

_FIGURES = ("asimov_significance", "binned_significance", "tight_inverse_jsd")


@dataclass(frozen=True)
class Point:
    """One model of a scan. `settings` is JSON with those that differ from the defaults."""

    method: str
    lam: float
    seed: int
    settings: str

    @property
    def name(self) -> str:
        method = re.sub(r"[^\w+-]", "_", self.method)[:60]
        return f"{method}_lam{self.lam:g}_seed{self.seed}_{digest(vars(self))[:8]}"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of a point: a model with its `quick_figures`, or an error."""

    error: str = ""
    model: Model | None = None
    categories: Categories | None = None
    figures: dict[str, Any] | None = None
    seconds: float | None = None


def save(run: Run, point: Point, stamp: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
    """Store a point, whole or not at all, and return its row."""
    folder = run.directory.point(point.name)
    row: dict[str, Any] = vars(point) | {
        "status": "failed" if outcome.error else "ok",
        "error": outcome.error,
    }
    row |= {"warnings": "", "seconds": outcome.seconds, "model": None}
    with stamped(folder, basis=run.basis, row=row, **stamp) as (scratch, _):
        if outcome.model:
            if "identity" in run.record:  # the events are a table's rows
                outcome.model.info["identity"] = run.record["identity"]
            outcome.model.save(scratch)
            info = outcome.model.info
            row |= {
                "steps": info["steps"],
                "schedule": info["schedule"],
                "warnings": " ".join(info["warnings"]),
            }
            row["model"] = folder.relative_to(run.directory.root).as_posix()
        if outcome.categories and outcome.figures:
            outcome.categories.save(scratch)
            row |= _columns(outcome.figures)
            tight = outcome.figures["tight_regions"]
            write_json(scratch / "templates.json", outcome.figures["templates"] | {"tight_regions": tight})
    return row


def _columns(figures: dict[str, Any]) -> dict[str, Any]:
    flatness = figures["inverse_jsd"]
    return {
        "asimov_significance": figures["asimov_significance"],
        "binned_significance": figures["binned_significance"],
        "tight_inverse_jsd": min((flatness[name] for name in figures["tight_regions"]), default=None),
        **{f"inverse_jsd_{name}": value for name, value in flatness.items()},
        **{f"binned_significance_{name}": value for name, value in figures["region_significance"].items()},
    }


def stored(run: Run) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and stamp of each point that was trained on the events selected now."""
    for name in run.directory.names("scan"):
        if is_up_to_date(folder := run.directory.point(name), basis=run.basis):
            yield name, read_stamp(folder)


def table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    figures = [name for name in frame if name.startswith(("inverse_jsd_", "binned_significance_"))]
    front = ["method", "lam", "seed", *_FIGURES, "status", "error", "warnings", "steps", "schedule"]
    frame = frame.reindex(columns=[*front, "settings", "seconds", "model", *sorted(figures)])
    frame = frame.astype(dict.fromkeys([*_FIGURES, *figures, "lam", "seconds"], float))
    frame.attrs["format_version"] = FORMAT_VERSION
    return frame.sort_values(["method", "settings", "lam", "seed"], ignore_index=True)


def write_table(run: Run, rows: list[dict[str, Any]]) -> None:
    with atomic_file(run.directory.scan_table) as scratch, scratch.open("wb") as stream:
        table(rows).to_parquet(stream, index=False)


def read_table(directory: RunDirectory) -> pd.DataFrame | None:
    if not directory.scan_table.exists():
        return None
    with directory.scan_table.open("rb") as stream:
        return pd.read_parquet(stream)


def publish(run: Run) -> None:
    """Make scan.parquet from the stored points, and move those of other events aside."""
    rows = {name: stamp["row"] for name, stamp in stored(run)}
    if rows:
        write_table(run, list(rows.values()))
    else:
        run.directory.retire(run.directory.scan_table)
    for name in set(run.directory.names("scan")) - rows.keys():
        run.directory.retire(run.directory.point(name))
